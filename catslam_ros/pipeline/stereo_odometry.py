"""Stereo odometry as a stage."""

import logging
from collections import Counter

from catslam_ros.appearance.static_mask import StaticMask
from catslam_ros.config import Config
from catslam_ros.geometry import poses
from catslam_ros.geometry.stereo import StereoCamera
from catslam_ros.odometry.track import OdometryTrack
from catslam_ros.odometry.visual.stereo import StereoTracker
from catslam_ros.records.events import DepthFrame, Event, OdometrySample, PairFrame
from catslam_ros.runtime.timing import Costs, timed
from catslam_ros.sensors.clock import has_looped
from catslam_ros.sensors.masking import given_left_mask

log = logging.getLogger(__name__)

WHEEL_MEMORY_NS, MAX_WHEEL_LEAD_NS = 10 * 10**9, 300 * 10**9


class StereoOdometry:
    """The stage that turns stereo pairs into odometry, and bridges its gaps with the wheels."""

    def __init__(self, config: Config, camera: StereoCamera | None = None) -> None:
        self._config = config
        self.wheels = OdometryTrack()
        self.last: OdometrySample | None = None
        self.state = "tracking"
        self.costs: Costs = {}
        """Of the last pair."""
        self.dropped: Counter[str] = Counter()
        """By what they were, and why."""
        if camera:
            self.start(camera)

    def start(self, camera: StereoCamera) -> None:
        """Track afresh with this calibration, from the last pose."""
        config, self._camera = self._config, camera
        mask = StaticMask(given_left_mask(config.mask_images, camera))
        self._odometry = StereoTracker(camera, config.seed, wheel_noise=config.odometry, mask=mask)
        self._origin = poses.from_xyz_quat(self.last.xyz_quat) if self.last else None

    def substitute(self, event: Event) -> list[Event]:
        """The events for the later stages, with our odometry in place of the wheels'."""
        if isinstance(event, OdometrySample):
            self.add_wheels(event)
            return []
        if isinstance(event, PairFrame) and (sample := self.process(event)):
            return [sample, event]
        return [event]

    def add_wheels(self, sample: OdometrySample) -> None:
        if has_looped(self.wheels.last_ns, sample.stamp_ns):
            self.wheels = OdometryTrack()
        if not self.wheels.add(sample.stamp_ns, sample.xyz_quat):
            self.dropped["odometry that is out of order, NaN or has a zero quaternion"] += 1
            return
        # Either may be ahead: the wheels in a replay, the last pair after a clock reset.
        needed_ns = min(self.last.stamp_ns, sample.stamp_ns) - WHEEL_MEMORY_NS if self.last else 0
        self.wheels.forget_before(max(needed_ns, sample.stamp_ns - MAX_WHEEL_LEAD_NS))

    def process(self, pair: PairFrame) -> OdometrySample | None:
        """None for a pair that came out of order."""
        if self.last and has_looped(self.last.stamp_ns, pair.stamp_ns):
            # The pose carries on, so that one stray stamp does not look like a jump of the robot.
            log.warning("the stamps jumped back, so tracking starts afresh")
            self.start(self._camera)
        elif self.last and pair.stamp_ns <= self.last.stamp_ns:
            self.dropped["pairs that came out of order"] += 1
            return None
        with timed(self.costs, "odometry"):
            wheels = self.wheels.at(pair.stamp_ns)
            if isinstance(pair, DepthFrame):
                second, lag_ns = pair.depth_m, pair.lag_ns
            else:
                second, lag_ns = pair.right, 0
            estimate = self._odometry.update(pair.stamp_ns, pair.left, second, wheels, lag_ns)
        self.state = estimate.state
        pose = estimate.odom_from_base
        pose = pose if self._origin is None else self._origin @ pose
        xyz_quat = tuple(poses.to_xyz_quat(pose).tolist())
        self.last = OdometrySample(pair.stamp_ns, xyz_quat, estimate.step_covariance)
        return self.last
