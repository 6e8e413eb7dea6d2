"""A sequence of the KITTI odometry benchmark: its left camera."""

from pathlib import Path

from catslam_ros.errors import CatslamError
from catslam_ros.sources.calibration import read_kitti_calibration
from catslam_ros.sources.image_files import ImageFiles, find, first_size, list_images, read_times

_LEFT_CAMERAS = {"image_0": "P0", "image_2": "P2"}


def is_kitti(path: Path) -> bool:
    return any((path / name).is_dir() for name in _LEFT_CAMERAS)


def open_kitti(path: Path) -> ImageFiles:
    folders = {
        path / name: list_images(path / name) for name in _LEFT_CAMERAS if (path / name).is_dir()
    }
    folder = max(folders, key=lambda candidate: bool(folders[candidate]))
    files = folders[folder]
    size = first_size(folder, files)
    camera = read_kitti_calibration(_beside(folder, "calib.txt"), _LEFT_CAMERAS[folder.name], *size)
    stamps_ns = _stamps_ns(_beside(folder, "times.txt"), files)
    return ImageFiles("kitti", path, (camera,), [files], stamps_ns)


def _beside(folder: Path, name: str) -> Path:
    if found := find(folder.parent, name):
        return found
    raise CatslamError(
        f"the KITTI folder {folder.parent} has no {name}; "
        f"add it, or give {folder} itself as a plain folder of images"
    )


def _stamps_ns(path: Path, files: list[Path]) -> list[int]:
    stamps_ns = read_times(path)
    numbers = [int(file.stem) for file in files if file.stem.isdecimal()]
    if len(set(numbers)) < len(numbers):
        raise CatslamError(f"{files[0].parent} has two images of one frame; keep one format")
    if len(stamps_ns) == len(files):
        return stamps_ns
    if len(numbers) == len(files) and max(numbers) < len(stamps_ns):
        return [stamps_ns[number] for number in numbers]
    raise CatslamError(
        f"{path} has {len(stamps_ns)} times for {len(files)} images, {files[0].name} to "
        f"{files[-1].name}; give one line to each image"
    )
