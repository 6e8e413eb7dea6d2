"""Decides when the robot's pose is known, which `localization_state` reports."""

import math
import threading
from collections import Counter
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.config import Config
from catslam_ros.geometry import poses
from catslam_ros.geometry.edge import carried, position_sigma_m
from catslam_ros.odometry.breaks import BreakDetector
from catslam_ros.odometry.wheels import step_covariance
from catslam_ros.records.events import OdometrySample
from catslam_ros.records.stages import KeyframeResult
from catslam_ros.sensors.clock import RESET_NS, ClockGuard

State: TypeAlias = Literal["mapping", "localised", "searching", "lost"]

MAX_SIGMA_M = 2.0
"""A pose is not known once its position is this uncertain, against the map around it."""
WARNING_SIGMA_M = 1.2
STRIDE_M = 0.5
"""Dead reckoning adds uncertainty in steps of this length, so that jitter adds none."""
MAX_LAG_NS = 2 * 10**9
"""If the odometry is further behind the clock, it has stopped, or is a bag's with no /clock."""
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
    is_unconfirmed: bool


class LocalisationState:
    """The state machine that decides whether a pose may be given out. Any thread may call it.

    A pose is known while the last keyframe is anchored, the odometry has run on from it with no
    break or gap, and the position is sure to `MAX_SIGMA_M`. It watches the odometry itself, since a
    reset makes map -> odom false at once, long before the next keyframe has passed every stage.
    """

    def __init__(self, config: Config) -> None:
        self.localising = config.localize
        self._config = config
        self._lock = threading.RLock()
        self._fix: Fix | None = None
        self._dead_reckoning = np.eye(4), np.zeros((6, 6))
        """The last stride's `odom_from_base`, and its covariance against the map around it."""
        self._sigma_m = 0.0
        self._was_found = self._has_result = False
        self._clock = ClockGuard[OdometrySample]([""], Counter())
        self._breaks = BreakDetector()
        self._unbroken_ns: int | None = None
        """The stamp from which the odometry has run unbroken, if it has ever broken."""
        self._resumed_ns: int | None = None
        """The stamp at which it last came back from a gap."""
        self._has_looped = self._was_current = self._is_silent = False
        self._next_request_s: float | None = None
        self._wait_s = FIRST_WAIT_S

    @property
    def fix(self) -> Fix | None:
        """None unless the pose is known."""
        with self._lock:
            return None if self._is_interrupted or self._sigma_m > MAX_SIGMA_M else self._fix

    @property
    def state(self) -> State:
        with self._lock:
            if self.fix:
                return "localised" if self.localising else "mapping"
            return "lost" if self._was_found and not self._is_interrupted else "searching"

    @property
    def unbroken_ns(self) -> int | None:
        """The stamp since which the odometry has had no break or gap, if it has ever had one."""
        return max(filter(None, (self._unbroken_ns, self._resumed_ns)), default=None)

    @property
    def advice(self) -> str:
        """Why the pose is not known, or is doubtful. Empty if it is neither."""
        with self._lock:
            if self._is_silent:
                return "its odometry has stopped"
            if self._is_interrupted or not self._has_result:
                return "no pose is sent until the next keyframe has been placed"
            if self._fix is None:
                return (
                    "what it sees is not in the map or has a rival, so it must move, or be given "
                    "initialpose"
                )
            if self._fix.is_unconfirmed:
                return "no view has yet confirmed the initialpose that it was given"
            if self._sigma_m > WARNING_SIGMA_M:
                limit_m = MAX_SIGMA_M if self._sigma_m > MAX_SIGMA_M else WARNING_SIGMA_M
                return (
                    f"it has driven so far without recognising the map that its position is unsure "
                    f"by over {limit_m:g} m; check its sensors, or map this area"
                )
            return ""

    def forget(self) -> None:
        """The map has been replaced, so nothing is known until the next keyframe."""
        with self._lock:
            self._lose()
            self._was_found = False

    def update(self, stamp_ns: int, odom_from_keyframe: Pose, result: KeyframeResult) -> None:
        """Take a keyframe's result, unless it is from before the odometry last broke."""
        with self._lock:
            is_old = self._unbroken_ns is not None and stamp_ns < self._unbroken_ns
            if is_old or (self._has_looped and stamp_ns > (self._breaks.last_ns or 0) + RESET_NS):
                return
            if result.anchored:
                map_from_odom = result.map_from_base @ poses.invert(odom_from_keyframe)
                self._fix = Fix(
                    stamp_ns,
                    map_from_odom,
                    odom_from_keyframe,
                    result.covariance,
                    result.is_unconfirmed,
                )
                # A kept keyframe is part of the map, however far that has drifted from its origin.
                self._reckon(odom_from_keyframe, result.covariance * (not result.kept))
                self._was_found = True
            elif self._fix:
                self._lose()
            self._has_result = True
            self._has_looped = False

    def add_odometry(
        self, sample: OdometrySample, at_once: bool = False
    ) -> list[OdometrySample | None]:
        """Returns the valid samples that are now in order, with None for each break among them.

        A jump of the stamps waits for more samples to confirm it, unless it is taken `at_once`.
        """
        passed: list[OdometrySample | None] = []
        with self._lock:
            items = self._clock.add("", sample.stamp_ns, sample)
            for item in items + (self._clock.release() if at_once else []):
                if item is None:
                    self._breaks = BreakDetector()
                    self._has_looped = True
                    self._resumed_ns = None
                    continue
                is_new_clock = self._has_looped and self._breaks.last_ns is None
                continuity = self._breaks.add(item.stamp_ns, item.xyz_quat, item.is_unrelated)
                if continuity.break_reason or is_new_clock:
                    self._take_break(item.stamp_ns)
                    passed.append(None)
                if continuity.follows_gap:
                    self._resumed_ns = item.stamp_ns
                if not continuity.fault:
                    self._advance(item)
                    passed.append(item)
        return passed

    def see_clock(self, now_ns: int) -> None:
        """Call it often. Odometry that kept up with this clock, and no longer does, has stopped."""
        with self._lock:
            if self._breaks.last_ns is not None and not self._config.ros.lossless:
                lag_ns = now_ns - self._breaks.last_ns
                self._was_current |= abs(lag_ns) <= MAX_LAG_NS
                is_late = lag_ns > MAX_LAG_NS and self._breaks.periods.is_gap(lag_ns)
                self._is_silent = self._was_current and is_late

    def wants_keyframe(self, now_s: float) -> bool:
        """Whether to ask for one now. A parked robot makes none by itself."""
        with self._lock:
            if self.fix:
                self._next_request_s = None
                self._wait_s = FIRST_WAIT_S
                return False
            if self._next_request_s is None:
                self._next_request_s = now_s + self._wait_s
            if now_s < self._next_request_s:
                return False
            self._wait_s = min(2 * self._wait_s, MAX_WAIT_S if self.localising else float("inf"))
            self._next_request_s = now_s + self._wait_s
            return True

    @property
    def _is_interrupted(self) -> bool:
        """Whether the odometry is in a gap, or has had one since the last keyframe."""
        fix = self._fix
        resumed_ns = self._resumed_ns
        has_had_gap = bool(fix and resumed_ns is not None and fix.stamp_ns < resumed_ns)
        return fix is not None and (self._is_silent or has_had_gap)

    def _advance(self, sample: OdometrySample) -> None:
        self._was_current = self._is_silent = False
        last, covariance = self._dead_reckoning
        is_later = self._fix is not None and sample.stamp_ns > self._fix.stamp_ns
        if is_later and math.dist(sample.xyz_quat[:3], last[:3, 3]) >= STRIDE_M:
            pose = poses.from_xyz_quat(sample.xyz_quat)
            step = poses.invert(last) @ pose
            added = step_covariance(step, self._config.odometry)
            self._reckon(pose, carried(covariance, step) + added)

    def _reckon(self, odom_from_base: Pose, covariance: Array) -> None:
        self._dead_reckoning = (odom_from_base, covariance)
        self._sigma_m = position_sigma_m(covariance)

    def _take_break(self, stamp_ns: int) -> None:
        self._unbroken_ns = stamp_ns
        fix = self._fix
        # The new session's first result may have overtaken our copy of the odometry.
        if fix and stamp_ns <= fix.stamp_ns <= stamp_ns + 2 * RESET_NS:
            self._has_looped = False
        else:
            self._lose()

    def _lose(self) -> None:
        self._fix = None
        self._has_result = False
        self._next_request_s = None
        self._wait_s = FIRST_WAIT_S
