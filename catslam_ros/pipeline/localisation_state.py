"""What the robot knows of its place in the map: mapping, localised, searching or lost."""

import threading
from collections import Counter
from typing import Literal, NamedTuple, TypeAlias

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry import poses
from catslam_ros.records import KeyframeResult, OdometrySample
from catslam_ros.sensors.clock import RESET_NS, ClockGuard
from catslam_ros.sensors.jumps import JumpDetector
from catslam_ros.sensors.synchroniser import MAX_LOST_NS

State: TypeAlias = Literal["mapping", "localised", "searching", "lost"]

FIRST_WAIT_S = 1.0
"""A keyframe is asked for after this long with no pose, and again after each doubled wait."""
MAX_WAIT_S = 10.0
"""The longest wait while localising. While mapping there is none, since each keyframe is kept."""


class Fix(NamedTuple):
    """The robot's place in the map at one keyframe."""

    stamp_ns: int
    map_from_odom: Pose
    odom_from_keyframe: Pose
    covariance: Array


class LocalisationState:
    """The state machine that decides whether a pose may be sent. Any thread may call it.

    It watches the odometry itself, since a reset makes map -> odom false at once, long before the
    keyframe that starts the new session has been through every stage.
    """

    def __init__(self, localising: bool = False) -> None:
        self.localising = localising
        self.fix: Fix | None = None
        """None unless the pose is known."""
        self._lock = threading.RLock()
        self._was_found = self._has_looked = False
        self._clock, self._jumps = ClockGuard[OdometrySample]([""], Counter()), JumpDetector()
        self._valid_ns: int | None = None
        self._unbroken_ns: int | None = None
        """The stamp from which the odometry has run unbroken, if it has ever broken."""
        self._was_invalid = self._has_looped = False
        self._next_request_s: float | None = None
        self._wait_s = FIRST_WAIT_S

    @property
    def state(self) -> State:
        with self._lock:
            if self.fix:
                return "localised" if self.localising else "mapping"
            return "lost" if self._was_found else "searching"

    @property
    def advice(self) -> str:
        """What the robot needs, while its pose is not known."""
        if not self._has_looked:
            return "no pose is sent until the next keyframe has been placed"
        return "its view is not in the map or has a rival, so it must move, or be given initialpose"

    def forget(self) -> None:
        """The map has been replaced, so nothing is known until the next keyframe."""
        with self._lock:
            self._lose()
            self._was_found = False

    def update(self, stamp_ns: int, odom_from_keyframe: Pose, result: KeyframeResult) -> None:
        """Take a keyframe's result, unless it is from before the odometry last broke."""
        with self._lock:
            is_old = self._unbroken_ns is not None and stamp_ns < self._unbroken_ns
            if is_old or (self._has_looped and stamp_ns > (self._valid_ns or 0) + RESET_NS):
                return
            if result.anchored:
                map_from_odom = result.map_from_base @ poses.invert(odom_from_keyframe)
                self.fix = Fix(stamp_ns, map_from_odom, odom_from_keyframe, result.covariance)
                self._was_found = True
            elif self.fix:
                self._lose()
            self._has_looked, self._has_looped = True, False

    def add_odometry(self, sample: OdometrySample) -> list[OdometrySample | None]:
        """Returns the valid samples that are now in order, with None for each break among them."""
        passed: list[OdometrySample | None] = []
        with self._lock:
            for item in self._clock.add("", sample.stamp_ns, sample):
                if item is None:
                    self._valid_ns, self._jumps, self._has_looped = None, JumpDetector(), True
                elif self._valid_ns is None or item.stamp_ns > self._valid_ns:
                    if self._breaks(item):
                        self._start_stretch(item.stamp_ns)
                        passed.append(None)
                    if not self._was_invalid:
                        self._valid_ns = item.stamp_ns
                        passed.append(item)
        return passed

    def wants_keyframe(self, now_s: float) -> bool:
        """Whether to ask for one now. A parked robot makes none by itself."""
        with self._lock:
            if self.fix:
                return False
            if self._next_request_s is None:
                self._next_request_s = now_s + self._wait_s
            if now_s < self._next_request_s:
                return False
            self._wait_s = min(2 * self._wait_s, MAX_WAIT_S if self.localising else float("inf"))
            self._next_request_s = now_s + self._wait_s
            return True

    def _breaks(self, sample: OdometrySample) -> bool:
        """By the rules with which `Synchroniser` starts a session."""
        last_ns, was_invalid = self._valid_ns, self._was_invalid
        self._was_invalid = not poses.is_pose(sample.xyz_quat)
        if not self._was_invalid and self._jumps.has_jumped(sample.stamp_ns, sample.xyz_quat):
            return True
        if last_ns is None:
            return self._has_looped
        return (was_invalid or self._was_invalid) and sample.stamp_ns - last_ns > MAX_LOST_NS

    def _start_stretch(self, stamp_ns: int) -> None:
        self._unbroken_ns, fix = stamp_ns, self.fix
        # The new session's first result may have overtaken our copy of the odometry.
        if fix and stamp_ns <= fix.stamp_ns <= stamp_ns + 2 * RESET_NS:
            self._has_looped = False
        else:
            self._lose()

    def _lose(self) -> None:
        self.fix, self._has_looked = None, False
        self._next_request_s, self._wait_s = None, FIRST_WAIT_S
