"""Follows the robot by matching each lidar scan to the local map, and notices when none fits."""

import math
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry import poses
from catslam_ros.geometry.clouds import Scan, thin
from catslam_ros.geometry.lidar.icp import WEAK_POINTS, Fit, align
from catslam_ros.geometry.lidar.scans import MIN_POINTS, LidarScan, spread
from catslam_ros.geometry.planar import se2, search
from catslam_ros.odometry.laser.tracker import (
    BETTER,
    COAST_S,
    DOUBTFUL_SHARE,
    FAILED_SHARE,
    MAX_BLIND_S,
    MAX_SEARCH_M,
    OVERLAP_MEMORY,
    PATIENCE_S,
    PATIENCE_SCANS,
    PEAKS,
    SILENCE_S,
    State,
)
from catslam_ros.odometry.lidar.deskew import KNOTS, Returns, deskewed, pose_at
from catslam_ros.odometry.lidar.local_map import LocalMap

SURPRISE_MEMORY, SURPRISES = 0.7, 2.0
"""ICP reaches so many times as far as its guesses have lately been off."""
MIN_PROBES, MAX_PROBES, WANTED_POINTS = 900, 3200, 3 * WEAK_POINTS[1]
"""While fewer points than are wanted resist some motion, more of each scan is matched."""
SEARCH_M, SEARCH_RAD = 1.0, math.radians(60)
"""The first is for a scene of a room's size."""
SKEW_RAD = 0.001
"""The sigma of a sweep's turn, to which is added how far the guesses have lately been off."""
WRONG_SHARE = 0.1
"""Of two scans in each other's free space. With more, they do not fit."""
STEADY_SHARE = 0.15
"""Through a gap, a steady velocity may be wrong by this share."""
GROUND_SHARE = 0.05
"""In the overlap, all of the ground counts as this share of the scan."""


class Guess(NamedTuple):
    """What the other sensors know of the base's motion."""

    step: Pose | None = None
    """Since the last scan or coast."""
    sweep: Pose | None = None
    """From the base at the scan's stamp."""
    turn: Pose | None = None
    turns: Pose | None = None
    """These two are the same by a gyro, which knows only the rotations."""


class Step(NamedTuple):
    """What one scan showed."""

    state: State
    fit: Fit | None
    scan: Scan
    """Deskewed."""


@dataclass(eq=False)
class _View:
    """A scan on its way to being placed."""

    sensor: str
    returns: Returns
    sweep: Pose
    """From the base half way through."""
    stamp_ns: int
    """Of that instant."""
    pose: Pose
    """Of that base: first a guess, and then what was measured."""
    is_guided: bool
    """Whether another sensor made that guess."""

    @cached_property
    def scan(self) -> LidarScan:
        """It is dear, and needed only when a fit is in doubt."""
        points = self.returns.placed(self.sweep)
        points = points[thin(points, 0.05, 16_000)[0]]
        return LidarScan(
            points, np.broadcast_to(self.returns.base_from_sensor[:3, 3], points.shape)
        )


@dataclass(eq=False)
class _Lidar:
    """What is remembered of one lidar."""

    overlap: float = 0.0
    """Its usual one. It is 0 until a scan has been matched."""
    added: _View | None = None
    last: _View | None = None
    """The last that was matched, or that began the local map."""
    period_s: float = 0.0
    misses: int = 0

    def was_blind_until(self, view: _View) -> bool:
        """Whether nothing has measured the motion for so long that the robot may be anywhere."""
        if view.is_guided or not (self.last and self.period_s):
            return False
        return (view.stamp_ns - self.last.stamp_ns) / 1e9 > MAX_BLIND_S + 2 * self.period_s


class Tracker:
    """The pose by the scans of any number of lidars, which share one local map."""

    def __init__(self, pose: Pose) -> None:
        self.pose = pose
        self._stamp_ns = 0
        self._velocity: Array | None = None
        self._surprise = np.zeros(6)
        self._probes = MAX_PROBES
        self._forget()

    def _forget(self) -> None:
        self._map = LocalMap()
        self._lidars = defaultdict[str, _Lidar](_Lidar)

    def coast(self, stamp_ns: int, step: Pose) -> None:
        """Take a step that no scan measured."""
        self.pose = self.pose @ step
        self._stamp_ns = stamp_ns

    def add(self, scan: Scan, guess: Guess) -> Step:
        lidar = self._lidars[scan.sensor]
        view, steady = self._predict(scan, guess)
        first_s, last_s = scan.span_s
        fit = None
        state: State = "unmatched"
        if len(view.returns.points) >= MIN_POINTS:
            fit = self._match(lidar, view, steady, last_s - first_s)
            state = self._update(scan.sensor, view, fit)
        if fit is None and guess.step is None and self._velocity is not None:
            self._velocity = self._velocity * [1, 1, 1, 0.5, 0.5, 0.5]
        at_stamp = pose_at(view.sweep, -(first_s + last_s) / 2 / (last_s - first_s or 1.0))
        self.pose = poses.from_motion(poses.to_motion(view.pose @ at_stamp))
        self._stamp_ns = scan.stamp_ns
        return Step(state, fit, deskewed(scan, poses.invert(at_stamp) @ view.sweep))

    def _predict(self, scan: Scan, guess: Guess) -> tuple[_View, Pose]:
        """The scan where the other sensors put it, and its pose at a steady velocity."""
        first_s, last_s = scan.span_s
        middle_s = (first_s + last_s) / 2
        velocity = np.zeros(6) if self._velocity is None else self._velocity
        elapsed_s = min((scan.stamp_ns - self._stamp_ns) / 1e9, SILENCE_S)
        steady = poses.from_motion(velocity * elapsed_s)
        steady_sweep = poses.from_motion(np.outer(middle_s + KNOTS * (last_s - first_s), velocity))
        step = _best_of(guess.step, guess.turn, steady)
        sweep = _best_of(guess.sweep, guess.turns, steady_sweep)
        middle = sweep[len(sweep) // 2]
        middle_ns = scan.stamp_ns + round(1e9 * middle_s)
        pose = self.pose @ step @ middle
        view = _View(
            scan.sensor,
            Returns.of(scan),
            poses.invert(middle) @ sweep,
            middle_ns,
            pose,
            guess.step is not None,
        )
        return view, self.pose @ steady @ steady_sweep[len(sweep) // 2]

    def _match(self, lidar: _Lidar, view: _View, steady: Pose, duration_s: float) -> Fit | None:
        """It moves the view to where it fits."""
        if not (last := lidar.last):
            return None
        guess = view.pose
        is_guided = view.is_guided
        elapsed_s = max(view.stamp_ns - last.stamp_ns, 1) / 1e9
        is_blind = lidar.was_blind_until(view)
        is_new = not is_guided and self._velocity is None
        # Where the last scan measured no speed, the guess may be far off without any surprise.
        reach_m = self._map.voxel_m if self._probes == MAX_PROBES and not is_guided else 0.0
        fit = self._align(view, guess, 0.0 if is_new else duration_s, reach_m)
        if not lidar.overlap or _overlap(fit) < DOUBTFUL_SHARE * lidar.overlap:
            fit = self._best(fit, view, last, [steady, last.pose], 0.0 if is_new else duration_s)
            least = (DOUBTFUL_SHARE if is_blind else FAILED_SHARE) * lidar.overlap
            if _overlap(fit) < least or _conflict(last, view, fit.pose) > WRONG_SHARE:
                return None
        # After a long gap, a fit elsewhere may be any aisle's.
        near_m = 2 * self._map.voxel_m + STEADY_SHARE * poses.distance_m(guess - last.pose)
        is_near = min(poses.distance_m(fit.pose - each) for each in (guess, last.pose)) < near_m
        if is_blind and (fit.is_degenerate or not is_near):
            return None
        if is_new and duration_s:  # Both scans were bent alike, by a speed that is only now known.
            velocity = poses.to_motion(poses.invert(last.pose) @ fit.pose) / elapsed_s
            self._straighten(last, view, velocity, duration_s)
            fit = self._align(view, last.pose @ poses.from_motion(velocity * elapsed_s), duration_s)
        surprise = abs(poses.to_motion(poses.invert(guess) @ fit.pose)) * (not is_new)
        self._surprise = surprise + SURPRISE_MEMORY * (self._surprise - surprise)
        self._velocity = poses.to_motion(poses.invert(last.pose) @ fit.pose) / elapsed_s
        if not is_guided:  # The robot may have stopped.
            unseen = self._velocity - fit.measured @ self._velocity
            self._velocity -= (1 - math.exp(-elapsed_s / COAST_S)) * unseen
        wanted = self._probes * math.sqrt(WANTED_POINTS / max(fit.constraint, 1.0))
        self._probes = int(np.clip(wanted, MIN_PROBES, MAX_PROBES))
        lidar.period_s = min(elapsed_s, 1.5 * lidar.period_s or math.inf)
        view.pose = fit.pose
        # A bent scan bends the map, which bends the next scan further. But a true change in the
        # rate of turn also puts the guesses off, and that bounds it.
        most = SURPRISES * np.maximum(surprise, self._surprise)[3:] * duration_s / elapsed_s
        skew = np.clip(fit.skew, -most, most)
        view.sweep = poses.from_motion(np.outer(KNOTS, [0, 0, 0, *skew])) @ view.sweep
        return fit

    def _align(self, view: _View, start: Pose, duration_s: float, reach_m: float = 0.0) -> Fit:
        planes = self._map.planes
        assert planes
        probes = view.returns.take(spread(view.returns.points, planes.voxel_m, self._probes))
        points = probes.placed(view.sweep).astype(float)
        shift_m, turn_rad = np.linalg.norm(self._surprise.reshape(2, 3), axis=1)
        reach_m += SURPRISES * (shift_m + turn_rad * np.linalg.norm(points, axis=1).mean())
        skew = probes.phases.astype(float), SKEW_RAD + turn_rad if duration_s else 1e-6
        return align(planes, points, start, reach_m, *skew, view.is_guided)

    def _best(
        self, fit: Fit, view: _View, last: _View, starts: list[Pose], duration_s: float
    ) -> Fit:
        """The best of a doubtful fit, of those from other guesses, and of a search from above."""
        ours, theirs = view.scan, last.scan
        starts = [view.pose, *starts]
        if min(len(ours), len(theirs)) >= MIN_POINTS:
            level = last.pose @ poses.invert(theirs.level_from_base)
            centre = se2.of(poses.invert(level) @ view.pose @ poses.invert(ours.level_from_base))
            reach_m = SEARCH_M * ours.scale + min(math.hypot(*centre[:2]), MAX_SEARCH_M)
            window = search.Window(centre, reach_m, reach_m, SEARCH_RAD)
            for peak in search.peaks(theirs.points, ours.points, window, PEAKS, ours.scale):
                starts.append(level @ poses.from_planar(*peak) @ ours.level_from_base)
        factor = BETTER if self._lidars[view.sensor].overlap else 1.0
        for start in starts:
            other = self._align(view, start, duration_s, self._map.voxel_m)
            # Along a tunnel any shift fits, and one backwards even overlaps the map more.
            is_free = other.constraint < WEAK_POINTS[0] and start is not view.pose
            if not is_free and other.support > factor * fit.support:
                fit = other
        return fit

    def _straighten(self, first: _View, second: _View, velocity: Array, duration_s: float) -> None:
        """Begin the map again, with the velocity during each of its first two scans."""
        first.sweep = second.sweep = poses.from_motion(np.outer(KNOTS * duration_s, velocity))
        first.pose = first.pose @ poses.from_motion(
            velocity * (first.stamp_ns - self._stamp_ns) / 1e9
        )
        self._map = LocalMap()
        self._map.add(first.returns, first.pose @ first.sweep)

    def _update(self, sensor: str, view: _View, fit: Fit | None) -> State:
        """A scan that did not match is never added, since one wrong wall folds the map for good."""
        lidar = self._lidars[sensor]
        state: State = "tracking"
        is_due = lidar.added is None
        if fit and lidar.added:
            overlap = _overlap(fit)
            is_due = overlap < DOUBTFUL_SHARE * lidar.overlap
            is_due |= self._map.is_due(poses.invert(lidar.added.pose) @ view.pose)
            lidar.overlap = overlap + OVERLAP_MEMORY * ((lidar.overlap or overlap) - overlap)
        elif lidar.last:
            lidar.misses += 1
            newest_ns = max(each.last.stamp_ns for each in self._lidars.values() if each.last)
            if lidar.misses < PATIENCE_SCANS or view.stamp_ns - newest_ns < 1e9 * PATIENCE_S:
                return "unmatched"
            is_elsewhere = _conflict(lidar.last, view, view.pose) > WRONG_SHARE
            is_elsewhere |= lidar.was_blind_until(view)
            state = "carried" if is_elsewhere else "unmatched"
            self._velocity = None if is_elsewhere else self._velocity
            self._forget()
            lidar = self._lidars[sensor]
            is_due = True
        if is_due:
            self._map.add(view.returns, view.pose @ view.sweep)
            lidar.added = view
        lidar.last = view
        lidar.misses = 0
        return state


def _best_of(measured: Pose | None, turned: Pose | None, steady: Pose) -> Pose:
    if measured is not None or turned is None:
        return steady if measured is None else measured
    return poses.compose(turned[..., :3, :3], steady[..., :3, 3])


def _overlap(fit: Fit) -> float:
    ground = GROUND_SHARE * len(fit.is_inlier)
    floor = np.count_nonzero(fit.is_floor)
    return float((fit.is_inlier.sum() - floor + ground) / (len(fit.is_inlier) - floor + ground))


def _conflict(last: _View, view: _View, pose: Pose) -> float:
    """A geometric mean, since a door or a crowd conflicts one way, and another place both ways."""
    return math.sqrt(math.prod(last.scan.conflicts(view.scan, poses.invert(last.pose) @ pose)))
