"""Tells an odometry file that holds a camera's poses, as KITTI's do, and converts it."""

import logging

import numpy as np

from catslam_ros.arrays import Pose
from catslam_ros.geometry import poses
from catslam_ros.odometry.track import OdometryTrack
from catslam_ros.sensors.frames import Mount

log = logging.getLogger(__name__)

SAMPLES = 500
"""The path is thinned to about this many poses, so that its steps are longer than their jitter."""
MAX_STEADINESS = 0.93
"""An axis whose mean direction is shorter than this has turned by over 75°, which no slope does."""
LEVEL, ROLLED = 0.3, 0.5
"""Sines of the roll: 17° and 30°."""
AHEAD = 0.7
"""The share of a vehicle's travel that is along its x axis."""


def of_base(track: OdometryTrack, mount: Mount, file_frame: str) -> OdometryTrack:
    """The poses of the base. `mount` is the first camera's, and `file_frame` the setting."""
    if file_frame == "base":
        return track
    stamps_ns, rows = zip(*track.samples(), strict=True)
    given, base_from_camera = poses.from_xyz_quat(rows), poses.from_xyz_quat(mount)
    if file_frame == "auto":
        if not _is_of_camera(given[:: 1 + len(given) // SAMPLES], base_from_camera):
            return track
        log.warning(
            "the odometry moves as a camera's optical axes do (z ahead, y down), so it is taken as "
            "the camera's and converted; set odometry.file_frame to camera or base to decide this"
        )
    path = given @ poses.invert(base_from_camera)
    # KITTI's world is the first camera's frame too, but that of motion capture has z up already.
    path = max(path, base_from_camera @ path, key=lambda each: each[:, 2, 2].mean())
    converted = OdometryTrack()
    for stamp_ns, row in zip(stamps_ns, poses.to_xyz_quat(path).tolist(), strict=True):
        converted.add(stamp_ns, row)
    return converted


def _is_of_camera(path: Pose, base_from_camera: Pose) -> bool:
    """A base turns about its z axis, with little roll. One that hardly turns travels along x."""
    to_base = base_from_camera[:3, :3]
    _, steadiness, axes = np.linalg.svd(path[:, :3, :3].mean(axis=0))
    if steadiness[1] < MAX_STEADINESS:
        vertical = axes[0]
        return bool(abs(vertical[1]) > ROLLED and abs((to_base @ vertical)[1]) < LEVEL)
    steps = (poses.invert(path[:-1]) @ path[1:])[:, :3, 3]
    travel = steps.sum(axis=0)
    least_m = AHEAD * np.linalg.norm(steps, axis=1).sum()
    return bool(abs(travel[2]) > least_m and (to_base @ travel)[0] > least_m)
