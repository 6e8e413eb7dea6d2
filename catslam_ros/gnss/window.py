"""The robust estimate of the latest stretch of a path, and of the noise that best explains it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from catslam_ros.arrays import Array, Growing
from catslam_ros.gnss import kalman
from catslam_ros.gnss.kalman import FIX, GAIN, LEVER, OFFSET, STEP, STRAY_M2, TIME, YAW, Noise

USUAL = Noise(white_m=1.0, bias_m=2.0, correlation_s=30.0, along=1.0, across=0.5, turn=0.5)
"""A plain receiver's. It is the prior, which is log-normal."""
STIFF = USUAL._replace(bias_m=10.0, correlation_s=15.0)
WIDE = Noise(white_m=8.0, bias_m=10.0, correlation_s=15.0, along=3.0, across=1.5, turn=1.5)
SPREADS = np.array([3.0, 2.0, 1.0, 0.5, 0.5, 0.5])
LOWEST = np.log(Noise(0.003, 0.003, 15.0, 0.05, 0.05, 0.02))
HIGHEST = np.log(Noise(100.0, 100.0, 600.0, 30.0, 30.0, 30.0))
MOVES = np.vstack([np.eye(6), [0, 1, 2, 0, 0, 0]])
"""Of the search. A short drive shows how fast the bias wanders, and the last move keeps that."""
MAX_SWEEPS = 10
ODOMETRY_ERRORS = 0.01, 1e-4, 5e-4, 0.005
"""The prior sigmas of its scale, its veer a metre and a second, and its scale of turns."""
MULTIPATH_M, MULTIPATH_S = 5.0, 30.0
"""A lasting error beyond this size is multipath, which stays much the same for this long."""
MULTIPATH_SIGMAS = 10.0
"""So is one beyond so many sigmas of a precise receiver."""
LASTING_S = 2.0
MAX_SPELL_S = 45.0
"""If the fixes are off for longer, what passed for multipath may be a slip of the odometry."""
STRAY_MEDIANS = 3.0
"""The noise is not learnt from fixes that are so many times further off than the median."""
MAX_BIAS_M = 15.0
"""What seems a larger bias is multipath, which must not hide the spells that are free of it."""
VOTE_S = 10.0
"""A run of fixes between two jumps has a vote on where the path lies for each so many seconds."""
REWEIGHTINGS = 8
KNOWN_YAW_RAD = 0.1
SLOPE_RAD = 0.05
_AS_COMPLEX = np.array([1, 1j])


class Smoothed(NamedTuple):
    """The estimate of each row."""

    states: Array
    variances: Array
    """Of east, north and yaw."""
    strays_m2: Array
    """What was added to the variance of each fix, for multipath."""


class Window:
    """Rows as in `kalman`, after a prior that sums up those before them."""

    def __init__(self, noise: Noise = USUAL) -> None:
        """The first fix must be near the origin."""
        self.noise = noise
        self._rows = Growing(float, kalman.COLUMNS)
        self._yaws = Growing(float)
        self._start = np.zeros(kalman.STATES)
        self._start_covariance: Array | None = None
        """None while the window still has the first row."""
        self._filtered = self._start[None], self._prior(noise)[None]
        self._has_yaw = False

    def __len__(self) -> int:
        return len(self._rows)

    @property
    def rows(self) -> Array:
        return self._rows.rows

    def add(self, row: Array) -> tuple[Array, Array]:
        """The state and the variances of this row alone, in constant time."""
        means, covariances = self._filtered
        self._rows.append(row)
        self._yaws.append(means[-1, YAW])
        last = row[None], self._yaws.rows[-1:], np.array(self.noise), means[-1], covariances[-1]
        jump = np.zeros((1, 2))
        self._filtered = kalman.forward(*last, jump, True)[1:3]
        if jump[0, 0] and _has_returned(row, self._filtered, self.noise):
            jump[0, 0] = _total_m2(self.noise)
            self._filtered = kalman.forward(*last, jump, False)[1:3]
        return self._filtered[0], self._filtered[1][:, range(3), range(3)]

    def learn(self) -> None:
        """Find the likeliest noise, from all but the worst of the multipath.

        A path that is free to follow multipath hides it, so that is sought with a stiff one.
        """
        rows = self.rows
        rows[:, STRAY_M2] = 0
        stiff = STIFF._replace(white_m=max(self.noise.white_m, STIFF.white_m))
        errors_m = _errors_m(rows, self._solve(stiff)[0].states)
        is_heard = ~np.isnan(rows[:, FIX])
        is_stray = errors_m > STRAY_MEDIANS * np.median(errors_m[is_heard])
        # A spell begins and ends with small errors, which would look like a slip.
        times_s = rows[:, TIME].cumsum()
        counts = np.r_[0, is_stray.cumsum()]
        first, end = (times_s.searchsorted(times_s + lag) for lag in (-LASTING_S, LASTING_S))
        strays_m2 = _strays_m2(rows, errors_m, self.noise)
        rows[:, STRAY_M2] = strays_m2 * (counts[end] > counts[first])
        self._solve(self.noise)
        # Too little noise makes every fix a jump, and no small change then helps.
        starts = np.log(self.noise), np.log(WIDE)
        self.noise = Noise(*np.exp(_search(self._cost, starts)).tolist())

    def smooth(self, kept: int) -> Smoothed:
        """Estimate every row, and then forget all but the last `kept`."""
        noise = self.noise._replace(bias_m=min(self.noise.bias_m, MAX_BIAS_M))
        smoothed, self._filtered = self._solve(noise)
        strays_m2 = self.rows[:, STRAY_M2].copy()
        if strays_m2.any() and (lost_s := self._unexplained_s(smoothed)) > MAX_SPELL_S:
            self.rows[:, STRAY_M2] = 0
            trusting = self._solve(noise)
            if self._unexplained_s(trusting[0]) < lost_s / 2:
                smoothed, self._filtered = trusting
            else:
                self.rows[:, STRAY_M2] = strays_m2
                self._yaws.rows[:] = smoothed.states[:, YAW]
        if (old := len(self) - kept) > 0:
            self._start, self._start_covariance = (each[old - 1].copy() for each in self._filtered)
            self._rows.drop_first(old)
            self._yaws.drop_first(old)
        return smoothed

    def _solve(self, noise: Noise) -> tuple[Smoothed, tuple[Array, Array]]:
        """Also returns the filter's means and covariances."""
        if not self._has_yaw:
            self._yaws.rows[:] = self._start[YAW] = _rough_yaw(self.rows, noise)
        rows = self.rows.copy()
        start = self._start, self._prior(noise)
        runs = _Runs(rows, self._yaws.rows, noise, *start, self._start_covariance is None)
        for _ in range(REWEIGHTINGS):
            states, variances, filtered = runs.smooth()
            rows[:, STRAY_M2] = _strays_m2(rows, _errors_m(rows, states), noise)
            self._yaws.rows[:] = states[:, YAW]
            if self._start_covariance is None:
                self._start[YAW] = states[0, YAW]
        self._has_yaw = variances[:, YAW].min() < KNOWN_YAW_RAD**2
        return Smoothed(states, variances, rows[:, STRAY_M2]), filtered

    def _unexplained_s(self, smoothed: Smoothed) -> float:
        """For how long the fixes are off the path."""
        offsets_m2 = np.square(smoothed.states[:, OFFSET:]).sum(axis=1)
        is_off = (smoothed.strays_m2 > 0) | (offsets_m2 > kalman.GATE * _total_m2(self.noise))
        return float(self.rows[is_off, TIME].sum())

    def _prior(self, noise: Noise) -> Array:
        return (
            _prior(noise, math.pi / 2) if self._start_covariance is None else self._start_covariance
        )

    def _cost(self, logarithms: Array) -> float:
        noise = np.exp(logarithms)
        jumps = np.zeros((len(self), 2))
        start = self._start, self._prior(Noise(*noise))
        nats = kalman.forward(self.rows, self._yaws.rows, noise, *start, jumps, True)[0]
        return float(nats + np.square((logarithms - np.log(USUAL)) / SPREADS).sum() / 2)


class _Runs:
    """The runs of fixes between jumps, each of which has an offset.

    An offset's prior is Cauchy's, weighted by the run's length. So the runs that agree for longest
    place the path, and the rest only shape it.
    """

    def __init__(
        self, rows: Array, yaws: Array, noise: Noise, start: Array, prior: Array, is_first: bool
    ) -> None:
        """Unless the first run `is_first` of all, the prior already has its offset."""
        self._model = rows, yaws, np.array(noise)
        self._start = start, prior.copy()
        self._jumps = np.zeros((len(rows), 2))
        kalman.forward(*self._model, *self._start, self._jumps, True)
        self._firsts = np.flatnonzero(np.r_[1, self._jumps[1:, 0]])
        self._is_first_free = is_first and len(self._firsts) > 1
        heard_s = rows[:, TIME].clip(0, VOTE_S) * (1 - rows[:, kalman.OUTAGE])
        self._votes = np.maximum(np.add.reduceat(heard_s, self._firsts) / VOTE_S, 0.01)
        self._noise_m2 = rows[self._firsts, GAIN] ** 2 * _total_m2(noise)
        self._offsets_m2 = np.full(len(self._firsts), kalman.JUMP_M**2)

    def smooth(self) -> tuple[Array, Array, tuple[Array, Array]]:
        """One round of reweighting: the states, their variances, and the filter's results."""
        offsets_m2 = (self._offsets_m2 + self._noise_m2) / self._votes
        self._jumps[self._firsts[1:], 0] = offsets_m2[1:]
        if self._is_first_free:
            self._start[1][[OFFSET, OFFSET + 1], [OFFSET, OFFSET + 1]] = offsets_m2[0]
        _, *filtered = kalman.forward(*self._model, *self._start, self._jumps, False)
        states, variances = kalman.backward(*self._model, self._jumps, *filtered)
        self._offsets_m2 = np.square(states[self._firsts, OFFSET:]).mean(axis=1)
        return states, variances, (filtered[0], filtered[1])


def smooth_profile(rows: Array, noise: Noise) -> Array:
    """The heights of a road, from rows of distance and height. Its slope takes the yaw's place."""
    start = np.zeros(kalman.STATES)
    start[:2] = rows[~np.isnan(rows[:, FIX]), FIX : FIX + 2][0]
    runs = _Runs(rows, np.zeros(len(rows)), noise, start, _prior(noise, SLOPE_RAD), True)
    for _ in range(REWEIGHTINGS // 2):
        states = runs.smooth()[0]
    return states[:, 1]


def _prior(noise: Noise, yaw_rad: float) -> Array:
    sigmas = 1e4, 1e4, yaw_rad, *ODOMETRY_ERRORS, noise.bias_m, noise.bias_m, 0, 0
    return np.diag(np.square(sigmas))


def _total_m2(noise: Noise) -> float:
    return noise.white_m**2 + noise.bias_m**2


def _errors_m(rows: Array, states: Array) -> Array:
    """How far the fixes around each row lie from the path, less their offset. Zero for no fix."""
    at = np.flatnonzero(~np.isnan(rows[:, FIX]))
    levers = rows[at, LEVER : LEVER + 2] @ _AS_COMPLEX * np.exp(1j * states[at, YAW])
    errors = (rows[at, FIX : FIX + 2] - states[at, :2] - states[at, OFFSET:]) @ _AS_COMPLEX - levers
    times_s = rows[:, TIME].cumsum()[at]
    first = times_s.searchsorted(times_s - LASTING_S / 2)
    end = times_s.searchsorted(times_s + LASTING_S / 2, "right")
    sums = np.r_[0, errors.cumsum()]
    errors_m = np.zeros(len(rows))
    errors_m[at] = np.abs(sums[end] - sums[first]) / (end - first)
    return errors_m


def _strays_m2(rows: Array, errors_m: Array, noise: Noise) -> Array:
    """Cauchy's weights, with all the fixes of one spell of multipath counted as one."""
    at = np.flatnonzero(~np.isnan(rows[:, FIX]))
    periods_s = np.zeros(len(rows))
    periods_s[at] = np.diff(rows[:, TIME].cumsum()[at], prepend=0)
    alike = MULTIPATH_S / periods_s.clip(0.05, MULTIPATH_S)
    usual_m2 = min(MULTIPATH_M**2, MULTIPATH_SIGMAS**2 * _total_m2(noise))
    return np.asarray(alike * (errors_m**2 - usual_m2).clip(0))


def _search(cost: Callable[[Array], float], starts: tuple[Array, ...]) -> Array:
    """A pattern search, since the cost has a step wherever a fix becomes a jump."""
    best = min(starts, key=cost)
    least = cost(best)
    for step in 1.0, 0.3:
        for _ in range(MAX_SWEEPS):
            before = least
            for move in step * np.vstack([MOVES, -MOVES]):
                tried = (best + move).clip(LOWEST, HIGHEST)
                if (nats := cost(tried)) < least:
                    best, least = tried, nats
            if least > before - 0.5:
                break
    return best


def _rough_yaw(rows: Array, noise: Noise) -> float:
    """From long chords of the path, since a linearised yaw cannot turn right round."""
    is_heard = ~np.isnan(rows[:, FIX])
    ours = (rows[:, STEP : STEP + 2] @ _AS_COMPLEX).cumsum()[is_heard]
    theirs = rows[is_heard, FIX : FIX + 2] @ _AS_COMPLEX
    lag = max(len(ours) // 3, 1)
    ours, theirs = ours[lag:] - ours[:-lag], theirs[lag:] - theirs[:-lag]
    # A chord across a jump has the wrong length.
    weights = 1 / (_total_m2(noise) + np.square(np.abs(ours) - np.abs(theirs)))
    return float(np.angle((weights * theirs * ours.conj()).sum()))


def _has_returned(row: Array, filtered: tuple[Array, Array], noise: Noise) -> bool:
    """Whether the offset that a jump has just begun is within the noise."""
    means, covariances = filtered
    variance = covariances[0, OFFSET, OFFSET] + (row[GAIN] * noise.bias_m) ** 2
    return bool(np.square(means[0, OFFSET:]).sum() < kalman.GATE * variance / 2)
