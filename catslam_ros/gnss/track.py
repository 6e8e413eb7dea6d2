"""One unbroken run of keyframes on Earth: each as it comes, and the latest ones smoothed."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from catslam_ros.arrays import Array, Growing
from catslam_ros.geometry import poses
from catslam_ros.geometry.geodesy import Datum
from catslam_ros.gnss import kalman
from catslam_ros.gnss.kalman import FIX, LEVER, STEP, TRAVEL, YAW, Noise
from catslam_ros.gnss.window import USUAL, Window, smooth_profile
from catslam_ros.odometry.planarity import Heights
from catslam_ros.records.keyframes import VERTICAL_FACTOR, GeoPose, Keyframe, KeyframeIndex

WINDOW = 1500
"""Keyframes that are older than so many are no longer revised."""
OUTAGE_S = 5.0
LEARNING_GROWTH = 0.25
"""The noise is learnt again once the window has gained this share of new fixes."""
CLAIMS = 200
SPACING_SIGMAS = 10.0
"""Neighbours share their error. So the map gets one pose for each so many sigmas of the path."""
USUAL_SCALE_ERROR = 0.015
TERRAIN_RAD = 0.015
"""How much the slope changes in a metre, unknown to odometry that is planar."""
# A keyframe's row beside the filter's. HEIGHT is the antenna's, over the base.
INDEX, DISTANCE, ODOM_YAW, ODOM_Z, HEIGHT, ALTITUDE = range(6)


class Revision(NamedTuple):
    """The keyframes from `first` on that are to be tied to the Earth, and where."""

    first: KeyframeIndex
    geo_poses: dict[KeyframeIndex, GeoPose]


class GnssTrack:
    """It begins at a keyframe that has a fix."""

    def __init__(self, first: Keyframe, noise: Noise = USUAL) -> None:
        assert first.gnss
        self.datum = Datum(first.gnss.latitude, first.gnss.longitude)
        self.new_fixes = 0
        """Since the last revision."""
        self.fixes = 0
        self._window = Window(noise)
        self._beside = Growing(float, 6)
        self._last = first
        self._heard_ns = first.stamp_ns
        self._distance_m = 0.0
        self._heights = Heights()
        self._is_planar = True
        self._claims_m: deque[float] = deque(maxlen=CLAIMS)
        self._next_learning = 3
        self._ground_m = math.nan
        """The altitude at which the odometry's height is zero."""

    @property
    def noise(self) -> Noise:
        return self._window.noise

    @property
    def is_due(self) -> bool:
        """Whether `revise` must be called, because the filter alone would go astray."""
        is_learning = self.fixes >= self._next_learning
        return is_learning or len(self._window) > 2 * WINDOW

    def add(self, keyframe: Keyframe, step_covariance: Array) -> GeoPose:
        """The next keyframe's pose, by the fixes so far."""
        pose = keyframe.odom_from_base
        row = self._motion(keyframe, step_covariance)
        height_m = altitude_m = math.nan
        if fix := keyframe.gnss:
            *row[LEVER : LEVER + 2], height_m = pose[:3, :3] @ fix.mount[:3]
            row[FIX : FIX + 2] = self.datum.to_plane(fix.latitude, fix.longitude)
            row[kalman.GAIN] = self._gain(fix.claimed_m)
            altitude_m = fix.altitude_m
            self._heard_ns = keyframe.stamp_ns
            self.fixes += 1
            self.new_fixes += 1
        if math.isnan(self._ground_m):
            self._ground_m = altitude_m - height_m - pose[2, 3]
        self._last = keyframe
        self._distance_m += row[TRAVEL]
        self._is_planar = self._heights.add(pose[2, 3])
        beside = keyframe.index, self._distance_m, poses.yaw_rad(pose), pose[2, 3]
        self._beside.append([*beside, height_m, altitude_m])
        newest = self._window.add(row)
        return self._geo_poses(self._beside.rows[-1:], *newest[:2], self._ground_m + pose[2:3, 3])[
            0
        ]

    def revise(self, is_last: bool = False) -> Revision:
        """Smooth the window."""
        window = self._window
        rows = window.rows.copy()
        beside = self._beside.rows.copy()
        is_heard = ~np.isnan(rows[:, FIX])
        if self.new_fixes and (is_last or self.fixes >= self._next_learning):
            window.learn()
            self._next_learning = self.fixes + math.ceil(LEARNING_GROWTH * is_heard.sum())
        self.new_fixes = 0
        states, variances, strays_m2 = window.smooth(WINDOW)
        self._beside.drop_first(len(rows) - len(window))
        rows[:, kalman.STRAY_M2] = VERTICAL_FACTOR**2 * strays_m2
        altitudes_m = self._altitudes_m(rows, beside)
        self._ground_m = altitudes_m[-1] - beside[-1, ODOM_Z]
        heard = np.flatnonzero(is_heard)
        # The graph believes the odometry's stated noise, so worse odometry needs more ties.
        scale_error = abs(states[-1, kalman.SCALE]) / USUAL_SCALE_ERROR
        sigmas = SPACING_SIGMAS / max(1.0, self.noise.turn, self.noise.along, scale_error) ** 2
        # Spacings are powers of two, so that the choice seldom changes.
        spacings_m = 2 ** np.log2(sigmas * _sigmas_m(variances[heard])).round()
        distances_m = beside[heard, DISTANCE]
        is_chosen = distances_m // spacings_m != np.r_[-1, distances_m[:-1]] // spacings_m
        is_chosen[-1:] = True
        at = heard[is_chosen]
        geo_poses = self._geo_poses(beside[at], states[at], variances[at], altitudes_m[at])
        indices = beside[:, INDEX].astype(int)
        return Revision(
            KeyframeIndex(int(indices[0])), dict(zip(indices[at].tolist(), geo_poses, strict=True))
        )

    def _motion(self, keyframe: Keyframe, covariance: Array) -> Array:
        before, now = self._last.odom_from_base, keyframe.odom_from_base
        row = np.zeros(kalman.COLUMNS)
        row[STEP : STEP + 2] = now[:2, 3] - before[:2, 3]
        row[TRAVEL] = math.hypot(*row[STEP : STEP + 2])
        row[kalman.TIME] = max(keyframe.stamp_ns - self._last.stamp_ns, 0) / 1e9
        row[kalman.TURN] = math.remainder(poses.yaw_rad(now) - poses.yaw_rad(before), math.tau)
        row[kalman.SHIFT_M2] = (covariance[0, 0] + covariance[1, 1]) / 2
        row[kalman.TURN_RAD2] = covariance[5, 5]
        row[kalman.OUTAGE] = keyframe.stamp_ns - self._heard_ns > OUTAGE_S * 1e9 and not (
            self._last.gnss and keyframe.gnss
        )
        row[FIX : FIX + 2] = math.nan
        row[kalman.GAIN] = 1.0
        return row

    def _gain(self, claimed_m: float) -> float:
        """A claim is believed only where it admits to be worse than the receiver's better ones."""
        if not 0 < claimed_m < math.inf:
            return 1.0
        if not self._claims_m or claimed_m < 2 * (good_m := min(self._claims_m)):
            self._claims_m.append(claimed_m)
            return 1.0
        return claimed_m / good_m

    def _altitudes_m(self, rows: Array, beside: Array) -> Array:
        """Of the base. The profile of the road is a path too, with its slope for a heading."""
        altitudes_m = beside[:, ALTITUDE] - beside[:, HEIGHT]
        is_heard = ~np.isnan(altitudes_m)
        if not is_heard.any():
            return np.asarray(self._ground_m + beside[:, ODOM_Z])
        profile = rows.copy()
        profile[:, LEVER : LEVER + 2] = profile[:, kalman.TURN] = 0
        profile[:, STEP] = rows[:, TRAVEL]
        profile[:, STEP + 1] = np.diff(beside[:, ODOM_Z], prepend=beside[0, ODOM_Z])
        profile[:, FIX] = np.where(is_heard, beside[:, DISTANCE], np.nan)
        profile[:, FIX + 1] = altitudes_m
        noise = self.noise
        noise = noise._replace(
            white_m=VERTICAL_FACTOR * noise.white_m, bias_m=VERTICAL_FACTOR * noise.bias_m
        )
        if self._is_planar:
            profile[:, kalman.TURN_RAD2] = TERRAIN_RAD**2 * rows[:, TRAVEL]
            noise = noise._replace(turn=1.0)
        return smooth_profile(profile, noise)

    def _geo_poses(
        self, beside: Array, states: Array, variances: Array, altitudes_m: Array
    ) -> list[GeoPose]:
        headings_rad = (states[:, YAW] + beside[:, ODOM_YAW] + math.pi) % math.tau - math.pi
        sigmas = _sigmas_m(variances), np.sqrt(variances[:, YAW].clip(1e-10))
        degrees = self.datum.to_degrees(states[:, :2])
        values = np.column_stack([degrees, altitudes_m, headings_rad, *sigmas])
        return [GeoPose(*row) for row in ([*each, self._is_planar] for each in values.tolist())]


def _sigmas_m(variances: Array) -> Array:
    return np.asarray(np.sqrt(variances[:, :2].mean(axis=1).clip(1e-6)))
