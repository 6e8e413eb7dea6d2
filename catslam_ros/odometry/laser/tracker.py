"""Follows the robot by matching each scan to the local map, and notices when none fits."""

import math
from collections import defaultdict, deque
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.geometry.clouds import Scan
from catslam_ros.geometry.planar import se2, search
from catslam_ros.geometry.planar.icp import Fit, PointMap
from catslam_ros.geometry.planar.merging import with_scan
from catslam_ros.geometry.planar.scans import MIN_POINTS, PlanarScan, moved
from catslam_ros.geometry.planar.se2 import IDENTITY, Pose2
from catslam_ros.odometry.laser.deskew import Deskewer
from catslam_ros.odometry.laser.slip import SlipCheck

State: TypeAlias = Literal["tracking", "unmatched", "carried"]

MAP_STEP_M, MAP_STEP_RAD = 0.4, math.radians(20)
"""A scan is added to the local map after so much motion."""
DOUBTFUL_SHARE, FAILED_SHARE = 0.8, 0.5
"""Of the usual overlap. Below the first other guesses are tried, and below the second none fits."""
OVERLAP_MEMORY = 0.7
SAME_M, SAME_RAD = 0.1, math.radians(4)
"""From guesses that are this near, ICP finds the same fit."""
BETTER, BETTER_PER_M = 1.1, 0.15
"""How many times the support a fit must have, if it lies so much further from the guess."""
PRIOR_M, PRIOR_RAD = 0.05, 0.1
"""The sigmas of a guess, before what is unmeasured is added."""
SEARCH_M, SEARCH_RAD = 0.6, math.radians(45)
MAX_SEARCH_M = 3.0
PEAKS = 3
SPEED_M_S, TURN_RAD_S = 1.0, 2.0
"""How fast a robot without wheels may stray from the guess."""
MAX_BLIND_S = 1.0
PERIODS, SILENCE_S = 50, 3.0
"""The period is the mean of so many, to which one pause adds no more than this."""
COAST_S = 10.0
"""With no wheels, a velocity that the scans do not measure decays over this time."""
PATIENCE_SCANS, PATIENCE_S = 3, 0.5
"""After both of these with no match, the local map starts afresh."""
WRONG_SHARE, CARRIED_SHARE = 0.06, 0.15
"""Of conflict with the last scan: a fit may be wrong, or the robot is somewhere else."""
STRAY_SHARE = 0.025
"""So much conflicts between any two scans."""
COVERED_M = 0.8
"""Returns that are nearer may be of a person, or of a cover over the laser."""


class Step(NamedTuple):
    """What one scan showed."""

    state: State
    fit: Fit | None
    scan: Scan
    """Deskewed."""


@dataclass(eq=False)
class _Laser:
    """What is remembered of one laser."""

    deskewer: Deskewer = field(default_factory=Deskewer)
    overlap: float = 0.0
    """The usual share of its points that fit. It is 0 until it has a scan in the local map."""
    added_at: Pose2 = IDENTITY
    middle: Pose2 = IDENTITY
    """The pose half way through its last sweep. A wrong velocity moves it least."""
    stamp_ns: int | None = None
    periods_s: deque[float] = field(default_factory=lambda: deque(maxlen=PERIODS))
    last_view: tuple[Pose2, PlanarScan] | None = None
    """The last that was matched."""
    misses: int = 0
    matched_ns: int = 0

    @property
    def period_s(self) -> float:
        """A mean, since stamps may come in bursts while the mirror turns evenly."""
        return sum(self.periods_s) / max(len(self.periods_s), 1)


class Tracker:
    """The pose by the scans of any number of lasers, which share one local map."""

    def __init__(self, pose: Pose2 = IDENTITY) -> None:
        self.pose = pose
        self.is_seconded = False
        """Set it while two sensors agree on the steps that are given as the wheels'."""
        self._slip = SlipCheck()
        self._map: PointMap | None = None
        self._lasers = defaultdict[str, _Laser](_Laser)
        self._velocity = IDENTITY
        """Per second."""
        self._stamp_ns = 0
        self._unmeasured = 0.0, 0.0
        """By how many metres and radians the pose may be off, since the last match."""

    def coast(self, stamp_ns: int, step: Pose2) -> None:
        """Take a step that no scan measured."""
        self._widen(step, 0.0)
        self.pose = se2.compose(self.pose, step)
        self._stamp_ns = stamp_ns

    def add(
        self, scan: Scan, wheels: Pose2 | None, sweep: Array | None, turn_rad: float | None = None
    ) -> Step:
        """`wheels` is their step since the last call, and `sweep` their path during the scan.

        With no wheels, a gyro may give the step's `turn_rad`.
        """
        laser = self._lasers[scan.sensor]
        period_s, steady = self._predict(laser, scan.stamp_ns)
        steps = [steady] if wheels is None else [wheels, steady]
        if turn_rad is not None:
            steps.insert(0, (*steady[:2], turn_rad))
        first_s, last_s = scan.span_s
        skew_sigma_rad = 1e-6
        if last_s > first_s:
            skew_sigma_rad = 0.3 * (last_s - first_s) if sweep is None else 0.002
            if sweep is None:
                sweep = np.outer([first_s, last_s], self._velocity)
            skew_sigma_rad += abs(sweep[-1, 2] - sweep[0, 2])
        else:
            sweep = None
        view = laser.deskewer.view(scan, sweep)

        self._widen(steps[0], period_s if wheels is None else 0.0)
        fit = self._match(laser, view, steps, skew_sigma_rad)
        if wheels is None and self._has_lost_track(laser, view, fit, scan.stamp_ns):
            self._forget()
            self._velocity = IDENTITY
            laser.middle = self.pose
            self._update_map(laser, view, None, scan.stamp_ns)
            self._stamp_ns = scan.stamp_ns
            return Step("carried", None, scan)
        if fit and wheels:
            fit = self._slip.checked(fit, view, self.pose, wheels, self.is_seconded)
        if fit:
            self._unmeasured = 0.0, 0.0
        self.pose = fit.pose if fit else se2.compose(self.pose, steps[0])
        self._stamp_ns = scan.stamp_ns
        middle = self.pose
        if sweep is not None:
            found = laser.deskewer.corrected_sweep(sweep, fit.skew_rad if fit else 0.0)
            middle = se2.compose(middle, tuple(found.mean(axis=0).tolist()))
            scan = laser.deskewer.deskewed(scan, found)
            if fit:
                laser.deskewer.learn(sweep, fit.skew_rad)
                view = laser.deskewer.view(scan, None)
        if period_s:
            velocity = se2.scaled(se2.between(laser.middle, middle), 1 / period_s)
            self._velocity = velocity if fit or wheels else se2.scaled(self._velocity, 0.5)
            if wheels is None and fit and fit.is_degenerate:  # The robot may have stopped.
                self._velocity = se2.scaled(velocity, math.exp(-period_s / COAST_S))
        laser.middle = middle
        return Step(self._update_map(laser, view, fit, scan.stamp_ns), fit, scan)

    def _has_lost_track(
        self, laser: _Laser, view: PlanarScan, fit: Fit | None, stamp_ns: int
    ) -> bool:
        """Whether a robot with no wheels was blind for so long that a fit may be any corridor's."""
        if self._map is None or laser.last_view is None or len(view) < MIN_POINTS:
            return False
        blind_s = (stamp_ns - max(each.matched_ns for each in self._lasers.values())) / 1e9
        if blind_s < MAX_BLIND_S + 2 * laser.period_s or self._is_covered(view):
            return False
        if fit is None or fit.inliers < DOUBTFUL_SHARE * laser.overlap * len(view):
            return True
        # It may have stood still, or only the stamps may have paused.
        is_near = se2.are_near(laser.last_view[0], fit.pose, MAP_STEP_M, MAP_STEP_RAD)
        return not is_near or _conflict(laser, view, fit.pose) > WRONG_SHARE

    def _forget(self) -> None:
        self._map = None
        self._unmeasured = 0.0, 0.0
        for laser in self._lasers.values():
            laser.overlap = 0.0

    def _widen(self, step: Pose2, blind_s: float) -> None:
        """Half of a step may be wrong, and with no wheels the robot may have done anything."""
        metres, radians = self._unmeasured
        metres += math.hypot(step[0], step[1]) / 2 + SPEED_M_S * blind_s
        self._unmeasured = metres, radians + abs(step[2]) / 2 + TURN_RAD_S * blind_s

    def _predict(self, laser: _Laser, stamp_ns: int) -> tuple[float, Pose2]:
        """The time since this laser's last scan, and the step at a steady velocity."""
        last_ns = laser.stamp_ns
        laser.stamp_ns = stamp_ns
        if last_ns is None or stamp_ns <= last_ns:
            return 0.0, IDENTITY
        elapsed_s = (stamp_ns - last_ns) / 1e9
        laser.periods_s.append(min(elapsed_s, laser.period_s + SILENCE_S))
        usual_s = laser.period_s
        period_s = usual_s if elapsed_s < 1.8 * usual_s else elapsed_s
        ahead_s = min(period_s, 3 * usual_s) * (stamp_ns - self._stamp_ns) / (stamp_ns - last_ns)
        return period_s, se2.scaled(self._velocity, ahead_s)

    def _match(
        self, laser: _Laser, view: PlanarScan, steps: list[Pose2], skew_sigma_rad: float
    ) -> Fit | None:
        local_map = self._map
        if local_map is None or not laser.overlap or len(view) < MIN_POINTS:
            return None
        first = steps[0]
        sigmas = PRIOR_M + self._unmeasured[0], PRIOR_RAD + self._unmeasured[1], skew_sigma_rad
        guess = se2.compose(self.pose, first)
        best = nearest = local_map.align(view.points, guess, *sigmas)

        def attempt(start: Pose2) -> None:
            nonlocal best
            if not se2.are_near(start, best.pose, SAME_M, SAME_RAD):
                fit = local_map.align(view.points, start, *sigmas)
                best = fit if _is_better(fit, best, guess) else best

        # Wheels stall and then jump, and some count reversing as driving forward.
        for step in steps[1:]:
            attempt(se2.compose(self.pose, step))
        usual = laser.overlap * len(view)

        def is_wrong(fit: Fit) -> bool:
            """Round a corner little fits, even at the true pose. But then nothing conflicts."""
            is_poor = fit.inliers < DOUBTFUL_SHARE * usual
            return is_poor and _conflict(laser, view, fit.pose) > WRONG_SHARE

        if is_searched := is_wrong(best):
            attempt(se2.compose(self.pose, (-first[0], -first[1], first[2])))
            attempt(self.pose)
        if is_searched and is_wrong(best):
            reach_m, reach_rad = self._unmeasured
            reach_m = min(SEARCH_M + reach_m, MAX_SEARCH_M)
            window = search.Window(guess, reach_m, reach_m, SEARCH_RAD + reach_rad)
            for peak in search.peaks(local_map.points, view.points, window, PEAKS):
                attempt(peak)
        # A door or a crowd changes much of a scan too, but then the rest fits just where expected.
        if is_searched and not se2.are_near(guess, best.pose, SAME_M, SAME_RAD):
            limit = CARRIED_SHARE * (best.inliers / usual) ** 2
            if _conflict(laser, view, best.pose) > limit:
                best = nearest
        is_near = se2.are_near(guess, best.pose, SAME_M, SAME_RAD)
        if best is nearest and not is_near and is_wrong(best):
            return None
        return best if best.inliers >= max(FAILED_SHARE * usual, MIN_POINTS / 2) else None

    def _update_map(self, laser: _Laser, view: PlanarScan, fit: Fit | None, stamp_ns: int) -> State:
        """A scan that did not match is never added, since one wrong wall folds the map for good."""
        state: State = "tracking"
        if len(view) < MIN_POINTS:
            return "unmatched"
        if fit:
            overlap = fit.inliers / len(view)
            is_due = overlap < DOUBTFUL_SHARE * laser.overlap
            laser.overlap += (1 - OVERLAP_MEMORY) * (overlap - laser.overlap)
            is_due |= not se2.are_near(laser.added_at, self.pose, MAP_STEP_M, MAP_STEP_RAD)
        elif is_due := not laser.overlap:
            laser.overlap = DOUBTFUL_SHARE
        else:
            laser.misses += 1
            is_early = (
                laser.misses < PATIENCE_SCANS or stamp_ns - laser.matched_ns < 1e9 * PATIENCE_S
            )
            if is_early or self._is_covered(view):
                return "unmatched"
            state = self._start_afresh(laser, view, stamp_ns)
            is_due = True
            laser.overlap = DOUBTFUL_SHARE
        if is_due:
            self._map = with_scan(self._map, moved(view.points, self.pose))
            laser.added_at = self.pose
        laser.last_view = self.pose, view
        laser.misses = 0
        laser.matched_ns = stamp_ns
        return state

    def _start_afresh(self, laser: _Laser, view: PlanarScan, stamp_ns: int) -> State:
        if any(stamp_ns - other.matched_ns < 1e9 * PATIENCE_S for other in self._lasers.values()):
            return "unmatched"  # Another laser still holds the pose.
        self._forget()
        return "carried" if _conflict(laser, view, self.pose) > CARRIED_SHARE else "unmatched"

    @staticmethod
    def _is_covered(view: PlanarScan) -> bool:
        ranges_m = np.hypot(*(view.points[:, :2] - view.origin).T)
        return bool(np.count_nonzero(ranges_m > COVERED_M) < MIN_POINTS)


def _is_better(fit: Fit, best: Fit, guess: Pose2) -> bool:
    """In a corridor any shift fits the walls, and one backwards even overlaps the map more."""
    further_m = math.dist(fit.pose[:2], guess[:2]) - math.dist(best.pose[:2], guess[:2])
    is_firmer = fit.constraint > 2 * best.constraint + 1
    factor = 1.0 if is_firmer else BETTER + BETTER_PER_M * max(further_m, 0.0)
    return fit.support > factor * best.support


def _conflict(laser: _Laser, view: PlanarScan, pose: Pose2) -> float:
    """How much of this scan and of the last matched one lies in the other's free space.

    It is a geometric mean, since a door or a crowd conflicts one way, and another place both ways.
    """
    assert laser.last_view
    then, before = laser.last_view
    ours = before.count_free(view.points, se2.between(then, pose)) / len(view)
    theirs = view.count_free(before.points, se2.between(pose, then)) / len(before)
    return math.sqrt((ours + STRAY_SHARE) * (theirs + STRAY_SHARE))
