"""Holds recent stereo pairs until it is known which of them go with keyframes."""

from collections import deque

from catslam_ros.geometry import poses
from catslam_ros.geometry.stereo import StereoCamera
from catslam_ros.landmarks.sightings import Sightings, sight
from catslam_ros.odometry.jumps import has_looped
from catslam_ros.odometry.track import OdometryTrack
from catslam_ros.pipeline.intake import MAX_PAIRS, MAX_STEREO_AGE_NS
from catslam_ros.records import OdometrySample, Step, StereoFrame


class Views:
    def __init__(self) -> None:
        self.camera: StereoCamera | None = None
        """Set it before the first pair."""
        self.missed = 0
        """Keyframes that had no pair."""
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
        if not self._pairs or self._track.last_ns is None:
            return False
        return min(self._pairs[-1].stamp_ns, self._track.last_ns) >= stamp_ns

    def sightings(self, step: Step) -> Sightings:
        """What the last pair up to this step shows, in the step's base frame."""
        pairs = self._pairs
        while len(pairs) > 1 and pairs[1].stamp_ns <= step.stamp_ns:
            pairs.popleft()
        recent = pairs and 0 <= step.stamp_ns - pairs[0].stamp_ns <= MAX_STEREO_AGE_NS
        then = self._track.at(pairs[0].stamp_ns) if recent else None
        if self.camera is None or then is None:
            self.missed += 1
            return Sightings()
        return sight(self.camera, pairs[0], poses.invert(step.odom_from_base) @ then)
