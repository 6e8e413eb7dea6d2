"""A folder of images from one camera."""

import logging
from pathlib import Path

from catslam_ros.errors import CatslamError
from catslam_ros.geometry.camera import Camera
from catslam_ros.sources.calibration import read_camera_info, read_kitti_calibration
from catslam_ros.sources.image_files import (
    ImageFiles,
    entries,
    find,
    first_size,
    folder_times,
    list_images,
)
from catslam_ros.sources.text import MAX_YAML_BYTES, read_text

log = logging.getLogger(__name__)


def open_image_folder(path: Path) -> ImageFiles:
    files = list_images(path)
    camera = _camera(path, *first_size(path, files))
    return ImageFiles("images", path, (camera,), [files], folder_times(path, len(files)))


def _camera(folder: Path, width: int, height: int) -> Camera:
    found = [path for path in entries(folder) if _is_camera_info(path)]
    if calib := find(folder, "calib.txt"):
        found.append(calib)
    if len(found) > 1:
        names = ", ".join(path.name for path in found)
        raise CatslamError(f"{folder} has several calibrations ({names}); keep one")
    if calib:
        return read_kitti_calibration(calib, "P0", width, height)
    if found:
        return read_camera_info(found[0], width, height)
    parent = folder.resolve().parent
    if (parent / "calib.txt").is_file() or (parent / "rig.yaml").is_file():
        log.warning("%s is read uncalibrated; give %s to use the calibration there", folder, parent)
    return Camera(width, height)


def _is_camera_info(path: Path) -> bool:
    if path.suffix.lower() not in (".yaml", ".yml") or not path.is_file():
        return False
    if path.stat().st_size <= MAX_YAML_BYTES and "camera_matrix" in read_text(path).lower():
        return True
    log.warning("%s is ignored: it is not a ROS camera_info file", path)
    return False
