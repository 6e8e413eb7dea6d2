"""The New College Vision and Laser data set: any of its Ladybug images, stereo pairs and log."""

import logging
import re
from collections import defaultdict
from decimal import Decimal
from pathlib import Path

import numpy as np

from catslam_ros.arrays import Pose
from catslam_ros.errors import CatslamError
from catslam_ros.formats.image_files import ImageFiles, entries, first_size
from catslam_ros.formats.text import SECOND_NS
from catslam_ros.geometry import poses
from catslam_ros.geometry.camera import LOOKING_FORWARD, Camera
from catslam_ros.sensors.pairing import TRIGGERED, group_stamps
from catslam_ros.sources.datasets.folder import Folder
from catslam_ros.sources.datasets.moos_log import read_moos_log

log = logging.getLogger(__name__)

_IMAGE = re.compile(
    r"(?:StereoImage__|ladybug_)([0-9]{1,10}\.[0-9]+)-(left|right|[0-4])"
    r"\.(?i:pnm|pgm|png|jpg)"
)
_SIDES, _RING = ("left", "right"), tuple("01234")
_SIZE, _FOCAL_PX, _CENTRE_PX = (512, 384), (389.956085,) * 2, (254.903519, 201.899490)
_BASELINE_M, _PITCH_RAD = 0.120005, np.radians(13)


def is_new_college(path: Path) -> bool:
    return any(
        _is_log(entry) or entry.name == "StereoImages" or _IMAGE.fullmatch(entry.name)
        for entry in path.iterdir()
    )


def _is_log(path: Path) -> bool:
    return path.suffix.lower() == ".alog"


def open_new_college(path: Path) -> Folder:
    logs = list(filter(_is_log, entries(path)))
    if len(logs) > 1:
        raise CatslamError(f"{path} has {len(logs)} .alog files; join them into one, or keep one")
    images = _images(path)
    if not images:
        raise CatslamError(
            f"{path} has no ladybug_TIME-N.jpg or StereoImage__TIME-left.pnm; unpack them into it"
        )
    cameras = pairs = None
    if ring := [name for name in _RING if name in images]:
        files, stamps_ns = _grouped([images[name] for name in ring], "the Ladybug's cameras")
        mounts = (_mount(poses.from_planar(0, 0, -0.4 * np.pi * int(name))) for name in ring)
        sizes = (first_size(path, paths) for paths in files)
        rig = tuple(Camera(*size, mount=mount) for size, mount in zip(sizes, mounts, strict=True))
        cameras = ImageFiles(rig, files, stamps_ns)
    if any(side in images for side in _SIDES):
        files, stamps_ns = _grouped([images[s] for s in _SIDES], "the left and right cameras")
        if (size := first_size(path, files[0])) != _SIZE:
            raise CatslamError(
                f"{files[0][0]} is {size[0]}x{size[1]}, but New College's calibration is for "
                f"{_SIZE[0]}x{_SIZE[1]}; use images of that size, or describe them in a rig.yaml"
            )
        log.warning("New College's stereo images are taken as rectified; see docs/inputs.md")
        sides = (poses.from_motion((0, -x_m, 0, 0, _PITCH_RAD, 0)) for x_m in (0, _BASELINE_M))
        rig = tuple(Camera(*_SIZE, "pinhole", _FOCAL_PX, _CENTRE_PX, (), _mount(e)) for e in sides)
        pairs = ImageFiles(rig, files, stamps_ns)
    odometry, lasers = read_moos_log(logs[0]) if logs else (None, [])
    return Folder("new_college", path, cameras, pairs, lasers, odometry=odometry)


def _images(path: Path) -> dict[str, dict[int, Path]]:
    """Each camera's files by stamp, from anywhere under the folder."""
    found: dict[str, dict[int, Path]] = defaultdict(dict)
    for top in entries(path):
        for file in top.rglob("*") if top.is_dir() else [top]:
            if name := _IMAGE.fullmatch(file.name):
                stamp_ns = round(Decimal(name[1]) * SECOND_NS)
                if (other := found[name[2]].setdefault(stamp_ns, file)) != file:
                    raise CatslamError(f"{file} and {other} are one image; keep one set of them")
    return found


def _grouped(cameras: list[dict[int, Path]], what: str) -> tuple[list[list[Path]], list[int]]:
    stamps_ns = [sorted(camera) for camera in cameras]
    groups = group_stamps(stamps_ns, TRIGGERED, what)
    files = [
        [camera[stamps[index]] for index in group]
        for camera, stamps, group in zip(cameras, stamps_ns, groups, strict=True)
    ]
    return files, [stamps_ns[0][index] for index in groups[0]]


def _mount(base_from_housing: Pose) -> tuple[float, ...]:
    return tuple(
        poses.to_xyz_quat(base_from_housing @ poses.from_xyz_quat(LOOKING_FORWARD)).tolist()
    )
