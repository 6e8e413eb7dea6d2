"""The stereo pair that goes with each keyframe of the landmark filter, and where it was taken."""

from dataclasses import replace
from typing import TypeAlias

from catslam_ros.arrays import Pose
from catslam_ros.geometry import poses
from catslam_ros.geometry.stereo import StereoCamera
from catslam_ros.odometry.track import OdometryTrack
from catslam_ros.records.events import Event, OdometrySample, PairFrame
from catslam_ros.records.stages import DescribedFrame
from catslam_ros.sensors.buffers import LatestBuffer
from catslam_ros.sensors.clock import has_looped

MAX_PAIRS = 100

PosedPair: TypeAlias = tuple[StereoCamera, PairFrame, Pose]
"""A pair, its camera, and the base's pose relative to the keyframe when the pair was taken."""


class PairBuffer:
    """Recent stereo pairs and odometry, held until their keyframe arrives."""

    def __init__(self, camera: StereoCamera | None = None) -> None:
        self.camera = camera
        self._pairs = LatestBuffer[PairFrame](MAX_PAIRS)
        self._track = OdometryTrack()

    def add(self, event: Event) -> None:
        if isinstance(event, PairFrame):
            self._pairs.add(event)
        if not isinstance(event, OdometrySample):
            return
        if has_looped(self._track.last_ns, event.stamp_ns):
            self._track = OdometryTrack()
        self._track.add(event.stamp_ns, event.xyz_quat)
        self._track.forget_before(self._pairs.events[0].stamp_ns if self._pairs.events else 0)

    def covers(self, stamp_ns: int) -> bool:
        """Whether all that a keyframe with this stamp needs has arrived."""
        if stamp_ns in (stamps_ns := [pair.stamp_ns for pair in self._pairs.events]):
            return True  # The frame itself has the pose.
        if not stamps_ns or self._track.last_ns is None:
            return False
        return min(stamps_ns[-1], self._track.last_ns) >= stamp_ns

    def take(self, frame: DescribedFrame) -> PosedPair | None:
        pair = next(iter(self._pairs.take(frame.stamp_ns)), None) if frame.keyframe else None
        if self.camera is None or pair is None:
            return None
        same = pair.stamp_ns == frame.stamp_ns
        if (then := frame.odom_from_base if same else self._track.at(pair.stamp_ns)) is None:
            return None
        pair = replace(pair, masks=frame.stereo_masks)
        return self.camera, pair, poses.invert(frame.odom_from_base) @ then
