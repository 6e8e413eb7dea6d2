"""Tells a camera that looks up from one whose mount lacks the optical rotation.

Both have their z axis up in TF. Only the motion of the image against the odometry differs.
"""

import logging
from dataclasses import replace

from catslam_ros.appearance import hamming
from catslam_ros.geometry import poses
from catslam_ros.geometry.camera import LOOKING_FORWARD, Camera, Rig
from catslam_ros.records.keyframes import Keyframe
from catslam_ros.verification.visual.bundle import Bundle
from catslam_ros.verification.visual.rays import Rays
from catslam_ros.verification.visual.resection import RANSAC_PX

log = logging.getLogger(__name__)

DECISIVE_LEAD = 5
"""By this many keyframes one of the two mounts must have explained the matches better."""


class MountCheck:
    """A vote between each vertical camera's mount and the same with the optical rotation added."""

    def __init__(self, rig: Rig) -> None:
        self._leads = {n: 0 for n, camera in enumerate(rig) if camera.is_vertical}
        self._last: Keyframe | None = None

    def add(self, keyframe: Keyframe) -> None:
        last = self._last
        self._last = keyframe
        if last is None or not self._leads or keyframe.motion != "metric":
            return
        if not all(camera.calibrated for camera in keyframe.rig):
            return
        for number in list(self._leads):
            given, mended = _fitting_matches(last, keyframe, number)
            self._leads[number] += (mended > 2 * given) - (given > 2 * mended)
            if self._leads[number] >= DECISIVE_LEAD:
                log.warning(
                    "camera %d of the rig is mounted to look up or down, but its images move as "
                    "if its static transform lacks the optical rotation; add that rotation "
                    "(z ahead, x right), or set ros.mounts",
                    number,
                )
            if abs(self._leads[number]) >= DECISIVE_LEAD:
                del self._leads[number]


def _fitting_matches(last: Keyframe, keyframe: Keyframe, number: int) -> list[int]:
    """How many of one camera's matches fit the odometry: as it is mounted, and as mended."""
    ours, theirs = hamming.match(
        last.features.descriptors, keyframe.features.descriptors, hamming.DISTINCT_RATIO
    )
    own = (last.features.cameras[ours] == number) & (keyframe.features.cameras[theirs] == number)
    step = poses.invert(last.odom_from_base) @ keyframe.odom_from_base
    counts = []
    for rig in keyframe.rig, tuple(map(_with_optical_rotation, keyframe.rig)):
        rays = Rays.of(keyframe.features, rig)[theirs[own]]
        bundle = Bundle(Rays.of(last.features, rig))
        counts.append(int(bundle.fits(step, ours[own], rays, RANSAC_PX * rays.pixel_rad).sum()))
    return counts


def _with_optical_rotation(camera: Camera) -> Camera:
    mount = camera.base_from_camera @ poses.from_xyz_quat(LOOKING_FORWARD)
    return replace(camera, mount=tuple(poses.to_xyz_quat(mount).tolist()))
