"""A folder of images from one camera, or with `left` and `right` folders from a stereo pair."""

import logging
from pathlib import Path

from catslam_ros.errors import CatslamError
from catslam_ros.formats.calibration import read_camera_info, read_info, read_kitti_calibration
from catslam_ros.formats.image_files import (
    ImageFiles,
    entries,
    find,
    first_size,
    folder_times,
    list_images,
)
from catslam_ros.formats.text import read_text
from catslam_ros.formats.yaml_files import MAX_YAML_BYTES
from catslam_ros.geometry.camera import LOOKING_FORWARD, Camera
from catslam_ros.geometry.stereo_info import stereo_from_infos
from catslam_ros.sources.datasets.folder import Folder

log = logging.getLogger(__name__)

_SIDES = "left", "right"


def open_image_folder(path: Path) -> Folder:
    files = list_images(path)
    camera = _camera(path, *first_size(path, files))
    return Folder("images", path, ImageFiles((camera,), [files], folder_times(path, len(files))))


def is_stereo_folder(path: Path) -> bool:
    return all((folder := find(path, side)) and folder.is_dir() for side in _SIDES)


def open_stereo_folder(path: Path) -> Folder:
    files, infos = [], []
    beside = [entry for entry in entries(path) if _is_camera_info(entry)]
    for side in _SIDES:
        folder = find(path, side) or path / side
        found = [entry for entry in beside if side in entry.stem.lower()]
        found += filter(_is_camera_info, entries(folder))
        if len(found) != 1:
            raise CatslamError(
                f"{path} has {len(found)} camera_info files for its {side} camera; give one, as "
                f"{side}.yaml, or give {folder} itself as a plain folder of images"
            )
        files.append(list_images(folder))
        infos.append(read_info(found[0], *first_size(folder, files[-1])))
    if len(files[0]) != len(files[1]):
        raise CatslamError(
            f"{path} has {len(files[0])} left images and {len(files[1])} right ones; "
            "give both cameras one image for each instant"
        )
    try:
        stereo = stereo_from_infos(infos[0], infos[1], LOOKING_FORWARD)
    except CatslamError as error:
        raise CatslamError(f"{path}: {error}") from None
    pairs = ImageFiles((stereo.left, stereo.right), files, folder_times(path, len(files[0])))
    return Folder("stereo", path, pairs=pairs)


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
