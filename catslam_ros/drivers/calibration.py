"""A folder of camera_info YAML files, read whole so that a driver can pass them on unchanged."""

from collections.abc import Iterable
from pathlib import Path

from catslam_ros.errors import CatslamError
from catslam_ros.formats.calibration import read_info
from catslam_ros.formats.drafts import user_path
from catslam_ros.geometry.stereo_info import CameraInfo, camera_from_info


def read_folder(folder: str, names: Iterable[str]) -> list[CameraInfo]:
    """NAME.yaml for each name; nothing if no folder is given."""
    if not folder:
        return []
    return [_read(user_path(folder) / f"{name}.yaml") for name in names]


def check_size(infos: Iterable[CameraInfo], size: tuple[int, int]) -> None:
    for info in infos:
        if (info.width, info.height) != size:
            raise CatslamError(
                f"the calibration is for images of {info.width}x{info.height}, not "
                f"{size[0]}x{size[1]}; calibrate on the images that this driver publishes"
            )


def _read(path: Path) -> CameraInfo:
    info = read_info(path)
    camera_from_info(info, str(path))  # It refuses what no lens has.
    for key, matrix, count in ("rectification", info.r, 9), ("projection", info.p, 12):
        if len(matrix) != count:
            raise CatslamError(f"{path}: {key}_matrix is wrong: it needs {count} numbers")
    return info
