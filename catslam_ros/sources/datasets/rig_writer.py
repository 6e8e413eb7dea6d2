"""Writes the layout that rig_folder.py reads."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import PIL.Image
import yaml

from catslam_ros.arrays import Image, Pose
from catslam_ros.formats import imu_file
from catslam_ros.formats.drafts import drafted_folder
from catslam_ros.formats.scan_files import POINTS_FILE, SCANS_FILE, pack_scan
from catslam_ros.formats.tum import format_stamp, write_tum
from catslam_ros.geometry import poses
from catslam_ros.geometry.camera import Camera
from catslam_ros.geometry.clouds import Scan
from catslam_ros.geometry.depth import DepthCamera
from catslam_ros.records.events import (
    DepthFrame,
    Event,
    Frame,
    ImuSample,
    Sensors,
)
from catslam_ros.sensors.depth_units import in_millimetres
from catslam_ros.sensors.kinds.cameras import DEPTH, RIG, STEREO
from catslam_ros.sensors.kinds.imu import IMU
from catslam_ros.sensors.kinds.lasers import LASER
from catslam_ros.sensors.kinds.odometry import ODOMETRY
from catslam_ros.sensors.kinds.table import kind_of
from catslam_ros.sources.datasets.rig_folder import RIG_FILE

JPEG_QUALITY = 92
_SIDES, _TIMES, _STEREO_TIMES = ("left", "right"), "times.txt", "stereo_times.txt"
_DEPTH = "depth"


def write_rig_folder(path: Path, sensors: Sensors, events: Iterable[Event]) -> None:
    """Save a recording, with an odometry.tum if there are samples or else frames with poses."""
    with drafted_folder(path, RIG_FILE) as draft:
        draft.mkdir()
        _write(draft, sensors, events)


def _write(path: Path, sensors: Sensors, events: Iterable[Event]) -> None:
    depth = sensors.stereo if isinstance(sensors.stereo, DepthCamera) else None
    count = 0 if sensors.left_is_rig and not depth else len(sensors.rig)
    cameras = [f"camera_{number}" for number in range(count)]
    lasers = {laser.name: f"laser_{number}" for number, laser in enumerate(sensors.lasers)}
    imus = {imu.name: f"imu_{number}.csv" for number, imu in enumerate(sensors.imus)}
    pair = [_DEPTH] if depth else _SIDES if sensors.stereo else ()
    for folder in *cameras, *lasers.values(), *pair:
        (path / folder).mkdir(parents=True)
    lines: dict[str, list[str]] = defaultdict(list)
    samples: dict[int, Pose] = {}
    frame_poses: dict[int, Pose] = {}
    mounts: dict[str, list[float]] = {}

    def save(folders: Sequence[str], images: Iterable[Image], times: str, stamp_ns: int) -> None:
        for folder, image in zip(folders, images, strict=True):
            file = path / folder / f"{len(lines[times]):06d}.jpg"
            PIL.Image.fromarray(image).save(file, quality=JPEG_QUALITY)
        lines[times].append(format_stamp(stamp_ns))

    def save_frame(frame: Frame) -> None:
        if cameras:
            save(cameras, frame.images, _TIMES, frame.stamp_ns)
        if frame.odom_from_base is not None:
            frame_poses[frame.stamp_ns] = frame.odom_from_base

    def save_depth(frame: DepthFrame) -> None:
        file = path / _DEPTH / f"{len(lines[_TIMES]):06d}.png"
        PIL.Image.fromarray(in_millimetres(frame.depth_m)).save(file, compress_level=1)

    def save_scan(scan: Scan) -> None:
        folder = lasers[scan.sensor]
        mounts[folder] = list(map(float, scan.mount))
        with (path / folder / POINTS_FILE).open("ab") as points:
            points.write(pack_scan(scan))
        lines[f"{folder}/{SCANS_FILE}"].append(f"{format_stamp(scan.stamp_ns)} {len(scan.points)}")

    def save_imu(sample: ImuSample) -> None:
        if (file := imus[sample.sensor]) not in mounts:
            mounts[file] = list(map(float, sample.mount))
            lines[file].append(imu_file.HEADER)
        values = *sample.angular_velocity, *sample.acceleration
        lines[file].append(imu_file.format_row(sample.stamp_ns, *values))

    savers: dict[object, Callable[[Any], None]] = {
        ODOMETRY: lambda s: samples.update({s.stamp_ns: poses.from_xyz_quat(s.xyz_quat)}),
        RIG: save_frame,
        STEREO: lambda pair: save(_SIDES, (pair.left, pair.right), _STEREO_TIMES, pair.stamp_ns),
        DEPTH: save_depth,
        LASER: save_scan,
        IMU: save_imu,
    }
    for event in events:
        savers[kind_of(event)](event)
    for name, rows in lines.items():
        (path / name).write_text("\n".join(rows) + "\n", encoding="utf-8")
    if odometry := samples or frame_poses:
        write_tum(path / "odometry.tum", odometry.keys(), odometry.values())

    content: dict[str, object] = {}
    if cameras:
        content["cameras"] = list(map(_describe, sensors.rig, cameras))
    if depth:
        content["depth"] = _describe(depth.right, _DEPTH)
    elif stereo := sensors.stereo:
        left, right = map(_describe, (stereo.left, stereo.right), _SIDES)
        content["stereo"] = {"left": left, "right": right, "times": _STEREO_TIMES}
    for key, place, names in ("lasers", "folder", lasers), ("imu", "file", imus):
        if heard := [name for name in names.values() if name in mounts]:
            content[key] = [{place: name, "mount": mounts[name]} for name in heard]
    text = yaml.safe_dump(content, sort_keys=False, default_flow_style=None)
    (path / RIG_FILE).write_text(text, encoding="utf-8")


def _describe(camera: Camera, folder: str) -> dict[str, object]:
    lens = () if camera.calibrated else ("focal_px", "centre_px", "distortion")
    # YAML cannot write NumPy's scalars.
    fields = {k: np.asarray(v).tolist() for k, v in asdict(camera).items() if k not in lens}
    return {"folder": folder, **fields}
