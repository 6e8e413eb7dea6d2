"""A EuRoC (ASL) folder. The base is at cam0, not at the IMU that the files call the body."""

import re
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from catslam_ros.arrays import Pose
from catslam_ros.errors import CatslamError
from catslam_ros.formats.calibration import rigid, validated
from catslam_ros.formats.image_files import ImageFiles, find, first_size
from catslam_ros.formats.listing import bad_row, read_listing
from catslam_ros.formats.yaml_files import read_yaml
from catslam_ros.geometry import poses
from catslam_ros.geometry.camera import Camera
from catslam_ros.geometry.stereo_info import CameraInfo, camera_from_info
from catslam_ros.records.findings import name_fault
from catslam_ros.sensors.pairing import TRIGGERED, group_stamps
from catslam_ros.sources.datasets.folder import Folder
from catslam_ros.sources.datasets.imu_files import read_imu
from catslam_ros.sources.imu_track import ImuTrack

_ROS_NAMES = {"radial-tangential": "plumb_bob", "radtan": "plumb_bob", "none": "plumb_bob"}
_LAYOUT = "'time,image' with the time in whole nanoseconds"


class _Transform(BaseModel):
    """The schema of a 4x4 transform in sensor.yaml."""

    model_config = ConfigDict(allow_inf_nan=False)
    data: tuple[float, ...] = Field(min_length=16, max_length=16)


class _Mounted(BaseModel):
    """The schema of what every sensor.yaml has."""

    T_BS: _Transform

    def body_from_sensor(self, path: Path) -> Pose:
        return rigid(np.reshape(self.T_BS.data, (4, 4)), f"{path}: T_BS")


class _Sensor(_Mounted):
    """The schema of a EuRoC camera's sensor.yaml."""

    resolution: tuple[int, int]
    camera_model: Literal["pinhole"] = "pinhole"
    intrinsics: tuple[float, float, float, float]
    distortion_model: str
    distortion_coefficients: tuple[float, ...]


def is_euroc(path: Path) -> bool:
    return (_level(path) / "cam0" / "data").is_dir()


def open_euroc(path: Path) -> Folder:
    first, second = _level(path) / "cam0", _level(path) / "cam1"
    stamps_ns, files = _listing(first)
    left, body_from_left = _camera(first, files)
    base_from_body = left.base_from_camera @ poses.invert(body_from_left)
    imus = _imu(_level(path) / "imu0", base_from_body)
    if not second.is_dir():
        return Folder("euroc", path, ImageFiles((left,), [files], stamps_ns), imus=imus)
    right_stamps_ns, right_files = _listing(second)
    right, body_from_right = _camera(second, right_files)
    pose = base_from_body @ body_from_right
    right = replace(right, mount=tuple(poses.to_xyz_quat(pose).tolist()))
    lefts, rights = group_stamps(
        [stamps_ns, right_stamps_ns], TRIGGERED, f"{first} and {second.name}"
    )
    paired = [[files[index] for index in lefts], [right_files[index] for index in rights]]
    pairs = ImageFiles((left, right), paired, [stamps_ns[index] for index in lefts])
    return Folder("euroc", path, pairs=pairs, imus=imus)


def _imu(folder: Path, base_from_body: Pose) -> list[ImuTrack]:
    """With no sensor.yaml it is the body. The cameras are of use without it."""
    if not folder.is_dir():
        return []
    try:
        pose = base_from_body
        if path := find(folder, "sensor.yaml"):
            pose = pose @ validated(_Mounted, read_yaml(path), path).body_from_sensor(path)
        mount = tuple(poses.to_xyz_quat(pose).tolist())
        return [read_imu(find(folder, "data.csv") or folder / "data.csv", folder.name, mount)]
    except CatslamError as error:
        name_fault("imu_unused", f"the IMU {folder.name} is not used: {error}")
        return []


def _level(path: Path) -> Path:
    return path / "mav0" if (path / "mav0").is_dir() else path


def _required(folder: Path, name: str) -> Path:
    if not (path := find(folder, name)):
        raise CatslamError(
            f"the EuRoC camera {folder} has no {name}; "
            f"add it, or give {folder / 'data'} itself as a plain folder of images"
        )
    return path


def _listing(folder: Path) -> tuple[list[int], list[Path]]:
    path = _required(folder, "data.csv")
    rows = []
    table = read_listing(path, _LAYOUT)
    for line, (time, name) in zip(table.lines, table.rows, strict=True):
        if not (re.fullmatch("[0-9]{1,19}", time) and int(time) < 2**62):
            raise bad_row(path, line, _LAYOUT)
        rows.append((int(time), folder / "data" / name))
    rows.sort()
    for (earlier, _), (later, _) in pairwise(rows):
        if earlier == later:
            raise CatslamError(f"{path} has the time {later} twice; remove one of the rows")
    return [stamp_ns for stamp_ns, _ in rows], [file for _, file in rows]


def _camera(folder: Path, files: list[Path]) -> tuple[Camera, Pose]:
    path = _required(folder, "sensor.yaml")
    sensor = validated(_Sensor, read_yaml(path), path)
    fx, fy, cx, cy = sensor.intrinsics
    model = _ROS_NAMES.get(sensor.distortion_model.strip().lower(), sensor.distortion_model)
    k = fx, 0, cx, 0, fy, cy, 0, 0, 1
    info = CameraInfo(*sensor.resolution, model, k, sensor.distortion_coefficients, (), ())
    info.check_size(*first_size(folder / "data", files), str(path))
    return camera_from_info(info, str(path)), sensor.body_from_sensor(path)
