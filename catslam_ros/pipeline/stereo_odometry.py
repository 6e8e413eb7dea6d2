"""Stereo odometry as a stage."""

import logging
from collections import Counter

from catslam_ros.appearance.static_mask import StaticMask
from catslam_ros.config import Config
from catslam_ros.geometry import poses
from catslam_ros.geometry.stereo import StereoCamera
from catslam_ros.odometry.visual.source import VisualOdometry
from catslam_ros.odometry.wheels import ExternalOdometry
from catslam_ros.records.events import Event, OdometrySample, PairFrame, Sensors
from catslam_ros.runtime.faults import TRACKING_WARNINGS
from catslam_ros.runtime.timing import Costs, timed
from catslam_ros.sensors.clock import has_looped
from catslam_ros.sensors.masking import given_left_mask

log = logging.getLogger(__name__)

WHEEL_MEMORY_NS, MAX_WHEEL_LEAD_NS = 10 * 10**9, 300 * 10**9


class StereoOdometry:
    """The stage that turns stereo pairs into odometry, and bridges its gaps with the wheels."""

    def __init__(self, config: Config, camera: StereoCamera | None = None) -> None:
        self._config = config
        self.wheels = ExternalOdometry(config)
        self.last: OdometrySample | None = None
        self.state = "tracking"
        self._state_counts: Counter[str] = Counter()
        self.costs: Costs = {}
        """Of the last pair."""
        self.dropped = self.wheels.dropped
        """By what they were, and why."""
        if camera:
            self.start(camera)

    def start(self, camera: StereoCamera) -> None:
        """Track afresh with this calibration, from the last pose."""
        config = self._config
        self._camera = camera
        mask = StaticMask(given_left_mask(config.mask_images, camera))
        self._odometry = VisualOdometry(config, Sensors((), camera), mask)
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
        if has_looped(self.wheels.track.last_ns, sample.stamp_ns):
            self.wheels.restart()
        self.wheels.add(sample)
        # Either may be ahead: the wheels in a replay, the last pair after a clock reset.
        needed_ns = min(self.last.stamp_ns, sample.stamp_ns) - WHEEL_MEMORY_NS if self.last else 0
        self.wheels.track.forget_before(max(needed_ns, sample.stamp_ns - MAX_WHEEL_LEAD_NS))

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
            motion = self._odometry.add(pair, self.wheels.add(pair))
        assert motion
        self.state = motion.state
        self._state_counts[motion.state] += 1
        pose = motion.odom_from_base
        pose = pose if self._origin is None else self._origin @ pose
        xyz_quat = tuple(poses.to_xyz_quat(pose).tolist())
        self.last = OdometrySample(pair.stamp_ns, xyz_quat, motion.covariance)
        return self.last

    def log_losses(self) -> None:
        """Sum up a run. A node warns of each loss as it happens."""
        for state, text in TRACKING_WARNINGS.items():
            if count := self._state_counts[state]:
                fix = "" if state == "bridged" else "; give --odometry to bridge them"
                log.warning("in %d frames, %s%s", count, text, fix)
