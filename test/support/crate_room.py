"""A robot that weaves through a room. Only its rear depth camera sees the crate behind it."""

from contextlib import closing
from dataclasses import replace
from functools import partial

import numpy as np

from catslam_ros.geometry import poses
from catslam_ros.geometry.camera import Camera
from catslam_ros.geometry.clouds import Scan
from catslam_ros.geometry.depth import DepthCamera
from catslam_ros.geometry.stereo import StereoCamera
from catslam_ros.records.events import (
    DepthFrame,
    DepthImage,
    DepthView,
    Device,
    OdometrySample,
    Sensors,
    StereoFrame,
)
from catslam_ros.sensors.calibration import given_mounts
from catslam_ros.storage.map_reader import MapReader
from support import depth_room

MOUNTS = given_mounts(
    ["front 0.2 0 0.5 0 10 0", "right 0.2 -0.12 0.5 0 10 0", "rear -0.2 0.05 0.6 0 20 180"]
)
FRONT, RIGHT = (replace(depth_room.LENS, mount=MOUNTS[name]) for name in ("front", "right"))
REAR = Camera(160, 120, "pinhole", (110.0, 112.0), (81.0, 58.0), (0.05, 0, 0, 0, 0), MOUNTS["rear"])
LASER = Device("laser", "laser", (0.1, 0.0, 0.4, 0.0, 0.0, 0.0, 1.0))
REACH_M = np.array([3.0, 2.0, 1.0])
CRATE_M = np.array([[-2.0, -0.3, 0.0], [-1.5, 0.3, 0.25]])
"""Its corners. The laser passes over it."""
START_NS, TICK_NS = 10**18, 10**7
_ROOM = depth_room.room(reach_m=REACH_M)
_LIFT = poses.compose(np.eye(3), [0, 0, -REACH_M[2]])
"""The room's origin is at its middle, and ours on its floor."""


def pose_at(time_s):
    """It turns at up to 1 rad/s, so 50 ms would put the crate 8 cm astray."""
    return poses.from_planar(0.15 * time_s, 0.0, 0.5 * np.sin(2 * time_s))


def depths_m(lens, world_from_base):
    room_m = _ROOM.depths_m(lens, _LIFT @ world_from_base)
    pose = world_from_base @ lens.base_from_camera
    rays = lens.bearings(np.mgrid[: lens.width, : lens.height].T.reshape(-1, 2))
    planes = (CRATE_M[:, None] - pose[:3, 3]) / ((rays / rays[:, 2:]) @ pose[:3, :3].T + 1e-12)
    enters, leaves = planes.min(axis=0).max(axis=1), planes.max(axis=0).min(axis=1)
    crate_m = np.where((enters > 0) & (enters < leaves), enters, np.inf)
    return np.minimum(room_m, crate_m.reshape(room_m.shape)).astype("f4")


def ranges_m(angles_rad, world_from_base):
    x, y, yaw = poses.to_planar(world_from_base @ poses.from_xyz_quat(LASER.mount))
    rays = np.column_stack([np.cos(angles_rad + yaw), np.sin(angles_rad + yaw)]) + 1e-12
    return ((np.sign(rays) * REACH_M[:2] - (x, y)) / rays).min(axis=1)


def sensors(front):
    """`front` is what the forward camera is: depth, stereo, or bare for depth with no image."""
    bare = {"front": FRONT} if front == "bare" else {}
    depths = (Device("depth_camera", n, lens.mount) for n, lens in (bare | {"rear": REAR}).items())
    pair = {"depth": DepthCamera(FRONT, FRONT), "stereo": StereoCamera(FRONT, RIGHT)}.get(front)
    return Sensors((FRONT,) if pair else (), pair, (LASER, *depths))


def events(front, seconds=3.0, pose_at=pose_at, rear_from_s=0.0):
    """Wheels at 50 Hz, and the rest at 10 Hz. The rear camera is 50 ms out of step."""
    angles_rad = np.linspace(-np.pi, np.pi, 360, endpoint=False)
    for tick in range(round(100 * seconds) + 1):
        stamp_ns, pose = START_NS + tick * TICK_NS, pose_at(tick / 100)
        if tick % 2 == 0:
            yield OdometrySample(stamp_ns, tuple(poses.to_xyz_quat(pose).tolist()))
        if tick % 10 == 5 and tick >= 100 * rear_from_s:
            yield DepthImage(stamp_ns, "rear", partial(_view, REAR, pose))
        if tick % 10:
            continue
        beams = -np.pi, np.pi / 180, ranges_m(angles_rad, pose)
        yield Scan.from_ranges(stamp_ns, LASER.name, LASER.mount, *beams)
        if front == "bare":
            yield DepthImage(stamp_ns, "front", partial(_view, FRONT, pose))
            continue
        image = _ROOM.image(FRONT, _LIFT @ pose)
        if front == "stereo":
            yield (pair := StereoFrame(stamp_ns, image, _ROOM.image(RIGHT, _LIFT @ pose)))
        else:
            yield (pair := DepthFrame(stamp_ns, image, depths_m(FRONT, pose)))
        yield pair.left_frame()


def _view(lens, pose):
    return DepthView(lens, depths_m(lens, pose))


def off_crate_m(points):
    """How far from its faces each point is that lies behind the robot, and clear of the room."""
    x, y, z = points.T
    inner = points[(x < -0.8) & (x > 0.3 - REACH_M[0]) & (abs(y) < REACH_M[1] - 0.3) & (z > 0.06)]
    beyond = np.maximum(CRATE_M[0] - inner, inner - CRATE_M[1])
    return np.linalg.norm(np.maximum(beyond, 0), axis=1) - np.minimum(beyond.max(axis=1), 0)


def dense_clouds(map_path):
    """Each keyframe's, with its pose."""
    with closing(MapReader(map_path)) as saved:
        found = [(k.map_from_base, saved.stereo_cloud(k.index)) for k in saved.summaries()]
    return [(pose, cloud) for pose, cloud in found if cloud]


def dense_points(map_path):
    return np.vstack([poses.transform(pose, c.points) for pose, c in dense_clouds(map_path)])
