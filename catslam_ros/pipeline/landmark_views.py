"""Holds recent stereo pairs until it is known which of them go with keyframes."""

from collections import deque
from typing import TypeAlias

from catslam_ros.arrays import Pose
from catslam_ros.geometry import poses
from catslam_ros.geometry.stereo import StereoCamera
from catslam_ros.odometry.jumps import has_looped
from catslam_ros.odometry.track import OdometryTrack
from catslam_ros.pipeline.intake import MAX_PAIRS, MAX_STEREO_AGE_NS
from catslam_ros.records import OdometrySample, Step, StereoFrame

View: TypeAlias = tuple[StereoCamera, StereoFrame, Pose]
"""The pose is where the base stood, from the keyframe, when the pair was taken."""


class Views:
    def __init__(self, camera: StereoCamera | None = None) -> None:
        self.camera = camera
        self._pairs: deque[StereoFrame] = deque(maxlen=MAX_PAIRS)
        self._track = OdometryTrack()

    def add(self, event: StereoFrame | OdometrySample) -> None:
        if isinstance(event, StereoFrame):
            if self._pairs and event.stamp_ns < self._pairs[-1].stamp_ns:
                self._pairs.clear()
            self._pairs.append(event)
            return
        if has_looped(self._track.last_ns, event.stamp_ns):
            self._track = OdometryTrack()
        self._track.add(event.stamp_ns, event.xyz_quat)
        self._track.forget_before(self._pairs[0].stamp_ns if self._pairs else 0)

    def covers(self, stamp_ns: int) -> bool:
        """Whether all that a keyframe with this stamp needs has arrived."""
        if any(pair.stamp_ns == stamp_ns for pair in self._pairs):
            return True  # The step itself has the pose.
        if not self._pairs or self._track.last_ns is None:
            return False
        return min(self._pairs[-1].stamp_ns, self._track.last_ns) >= stamp_ns

    def take(self, step: Step) -> View | None:
        """The last pair up to a keyframe, if it is recent."""
        if step.keyframe is None:
            return None
        pairs = self._pairs
        while len(pairs) > 1 and pairs[1].stamp_ns <= step.stamp_ns:
            pairs.popleft()
        recent = pairs and 0 <= step.stamp_ns - pairs[0].stamp_ns <= MAX_STEREO_AGE_NS
        if self.camera is None or not recent:
            return None
        same = pairs[0].stamp_ns == step.stamp_ns
        if (then := step.odom_from_base if same else self._track.at(pairs[0].stamp_ns)) is None:
            return None
        return self.camera, pairs[0], poses.invert(step.odom_from_base) @ then
