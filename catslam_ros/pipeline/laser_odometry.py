"""Laser odometry as a stage."""

import logging
import math
from bisect import insort
from collections import Counter, deque

from catslam_ros.config import Config
from catslam_ros.geometry import poses
from catslam_ros.geometry.clouds import Scan
from catslam_ros.odometry.laser.source import LaserMotion, LaserOdometry, State
from catslam_ros.records.events import Event, OdometrySample
from catslam_ros.runtime.timing import Costs, timed
from catslam_ros.sensors.clock import ClockGuard

log = logging.getLogger(__name__)

PATIENCE_NS = 500_000_000
"""A stream that is further behind is not waited for. The wheels fill so long a gap."""
SILENCE_NS = 3 * 10**9
"""After so long with no scan, the wheels' samples are no longer held back for one."""
MIN_PERIOD_NS = 15_000_000
"""Of the wheels' samples that are passed on."""
MEMORY_NS = 2 * 10**9
WARNINGS: dict[State, str] = {
    "bridged": "no scan matches, so the wheels carry the pose; check that the laser runs, is level "
    "and sees walls",
    "lost": "no scan matches and there are no wheels, so the pose is a guess; check that the laser "
    "is level and sees walls",
    "carried": "the scans show another place than the last did, so the robot was carried",
}


class LaserOdometryStage:
    """The stage that turns scans into odometry, and bridges their gaps with the wheels.

    Each scan waits until the wheels have passed its sweep, and the other lasers its stamp.
    """

    def __init__(self, config: Config, is_patient: bool = False) -> None:
        """Unless it `is_patient`, it soon stops waiting for a stream that has fallen silent."""
        self._odometry = LaserOdometry(config)
        self._patience_ns = math.inf if is_patient else PATIENCE_NS
        self.warning = ""
        """What is wrong with the tracking now, if anything is."""
        self.costs: Costs = {}
        """Of the last scan."""
        self.dropped = self._odometry.wheels.dropped
        """By what they were, and why."""
        self._state_counts: Counter[State] = Counter()
        self._clock = ClockGuard[Scan | OdometrySample]((), self.dropped)
        self._clear()

    def _clear(self) -> None:
        self._scans: list[Scan] = []
        self._newest_ns: dict[str, int] = {}
        """By laser."""
        self._wheel_stamps_ns: deque[int] = deque()
        """Those after the last sample that was sent."""
        self._sent_ns = self._scan_ns = -math.inf
        self._heard_ns: int | None = None
        """The wheels' stamp when a scan last came, or else their first."""
        self._lag_ns = 0
        """How far that scan was behind them."""

    def substitute(self, event: Event) -> list[Event]:
        """The events for the later stages: our odometry for the wheels', and scans deskewed."""
        if isinstance(event, OdometrySample):
            return self._take(self._clock.add("odometry", event.stamp_ns, event))
        if isinstance(event, Scan) and event.is_planar:
            return self._take(self._clock.add(event.sensor, event.stamp_ns, event))
        return [event]

    def flush(self) -> list[Event]:
        """The same, for all that still waits for another stream."""
        return self._take(self._clock.release()) + self._drained()

    def log_losses(self) -> None:
        """Sum up a run. A node warns of each loss as it happens."""
        for state in ("bridged", "lost"):
            if count := self._state_counts[state]:
                log.warning("at %d scans, %s", count, WARNINGS[state])

    def _take(self, events: list[Scan | OdometrySample | None]) -> list[Event]:
        given: list[Event] = []
        for event in events:
            if event is None:
                given += self._drained()
                self._odometry.restart()
                self._clear()
            elif isinstance(event, Scan):
                given += self._add_scan(event)
            else:
                self._add_wheels(event)
            while self._scans and self._is_ready(self._scans[0]):
                given += self._match(self._scans.pop(0))
            if not self._scans:
                given += self._bridge_silence()
        return given

    def _add_scan(self, scan: Scan) -> list[Event]:
        stamp_ns = scan.stamp_ns
        if (wheels_ns := self._odometry.wheels.track.last_ns) is not None:
            self._heard_ns = wheels_ns
            self._lag_ns = max(wheels_ns - stamp_ns, 0)
        if stamp_ns <= self._newest_ns.get(scan.sensor, -math.inf):
            self.dropped["scans that came out of order"] += 1
            return []
        self._newest_ns[scan.sensor] = stamp_ns
        if stamp_ns < self._sent_ns:
            self.dropped["scans that came too late for the odometry"] += 1
            return [scan]
        insort(self._scans, scan, key=lambda each: (each.stamp_ns, each.sensor))
        return []

    def _add_wheels(self, sample: OdometrySample) -> None:
        track = self._odometry.wheels.track
        count = len(track)
        self._odometry.add(sample)
        if len(track) > count:
            self._wheel_stamps_ns.append(sample.stamp_ns)
            self._heard_ns = sample.stamp_ns if self._heard_ns is None else self._heard_ns

    def _is_ready(self, scan: Scan) -> bool:
        given_up_ns = max(self._newest_ns.values()) - self._patience_ns
        if any(given_up_ns < ns < scan.stamp_ns for ns in self._newest_ns.values()):
            return False
        wheels_ns = self._odometry.wheels.track.last_ns
        return (
            wheels_ns is None or not given_up_ns < wheels_ns < scan.stamp_ns + 1e9 * scan.span_s[1]
        )

    def _match(self, scan: Scan) -> list[Event]:
        is_gap = scan.stamp_ns - self._scan_ns > PATIENCE_NS
        given = self._coast(scan.stamp_ns - MIN_PERIOD_NS) if is_gap else []
        self._scan_ns = scan.stamp_ns
        with timed(self.costs, "odometry"):
            motion = self._odometry.add(scan)
        assert motion
        assert motion.scan
        self._state_counts[motion.state] += 1
        return [*given, *self._samples(motion), motion.scan]

    def _bridge_silence(self) -> list[Event]:
        stamps_ns = self._wheel_stamps_ns
        if len(stamps_ns) < 2 or self._heard_ns is None or self._patience_ns == math.inf:
            return []
        if stamps_ns[-1] - self._heard_ns > SILENCE_NS:
            return self._coast(stamps_ns[-2] - MIN_PERIOD_NS)
        until_ns = stamps_ns[-2] - self._lag_ns - PATIENCE_NS // 2
        return self._coast(until_ns) if until_ns - self._scan_ns > PATIENCE_NS else []

    def _drained(self) -> list[Event]:
        given = [event for scan in self._scans for event in self._match(scan)]
        self._scans.clear()
        return given + self._coast(math.inf)

    def _coast(self, until_ns: float) -> list[Event]:
        given: list[Event] = []
        while self._wheel_stamps_ns and self._wheel_stamps_ns[0] <= until_ns:
            stamp_ns = self._wheel_stamps_ns.popleft()
            if stamp_ns >= self._sent_ns + MIN_PERIOD_NS or not self._wheel_stamps_ns:
                given += self._samples(self._odometry.coast(stamp_ns))
        return given

    def _samples(self, motion: LaserMotion) -> list[Event]:
        """None for a second laser's scan of the same stamp."""
        stamp_ns = motion.stamp_ns
        is_between_scans = motion.scan is None and stamp_ns - self._scan_ns < SILENCE_NS
        if not is_between_scans:
            self.warning = WARNINGS.get(motion.state, "")
        while self._wheel_stamps_ns and self._wheel_stamps_ns[0] <= stamp_ns:
            self._wheel_stamps_ns.popleft()
        self._odometry.wheels.track.forget_before(stamp_ns - MEMORY_NS)
        if stamp_ns == self._sent_ns:
            if motion.state != "carried":
                return []
            stamp_ns += 1
        self._sent_ns = stamp_ns
        xyz_quat = tuple(poses.to_xyz_quat(motion.odom_from_base).tolist())
        return [OdometrySample(stamp_ns, xyz_quat, motion.covariance)]
