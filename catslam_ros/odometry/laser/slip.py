"""Notices a match that is being dragged along by something that moves."""

import cmath
import math

import numpy as np

from catslam_ros.geometry.planar import se2
from catslam_ros.geometry.planar.icp import MIN_COSINE, Fit
from catslam_ros.geometry.planar.scans import PlanarScan
from catslam_ros.geometry.planar.se2 import Pose2

FEW_POINTS = 15
"""So few may be of a person, or of the floor at a ramp."""
MAX_SLIP_M, MEMORY_M = 0.25, 1.5
"""The matches may leave the guesses by the first, over a path as long as the second."""
PERSON_M = 0.8
TOUCHING_M = 0.5
"""What is nearer may be what the robot is stuck against."""


def shortest_span(fit: Fit) -> float:
    """Over so much motion a match can judge the wheels, since a drag would by then be noticed."""
    if fit.is_degenerate:
        return math.inf
    return 2 * MAX_SLIP_M if 2 * fit.constraint < FEW_POINTS else 0.0


class SlipCheck:
    """The recent sum of what the matches have added to the guesses, where those could be right.

    They could along a direction that only a person resists, or along any if two sensors made them.
    Late stamps add much to one step, and take it back in the next.
    """

    def __init__(self) -> None:
        self._slip = 0j
        self._taken = 0j
        """The part of it that is in the pose."""

    def checked(
        self, fit: Fit, view: PlanarScan, last: Pose2, guess: Pose2, is_seconded: bool
    ) -> Fit:
        """The fit, or the fit as if it had not measured that direction."""
        if fit.constraint >= FEW_POINTS and not is_seconded:
            self._slip = self._taken = 0j
            return fit
        start = complex(*last[:2])
        by_guess = complex(*se2.compose(last, guess)[:2]) - start
        by_fit = complex(*fit.pose[:2]) - start
        gap = by_fit - by_guess
        (xx, xy, _), (_, yy, _) = fit.information[:2].tolist()
        weakest_rad = math.atan2(-2 * xy, yy - xx) / 2
        if not is_seconded:
            weakest = cmath.rect(1, fit.pose[2] + weakest_rad)
            gap = (gap / weakest).real * weakest
            if abs(by_fit + by_guess) < abs(by_guess) / 2:  # Some wheels count reversing as ahead.
                gap = 0j
        if abs(gap) > MAX_SLIP_M and abs(self._slip) < MAX_SLIP_M:  # A leap is no drag.
            return fit
        kept = math.exp(-max(abs(by_guess), abs(by_fit)) / MEMORY_M)
        self._slip = kept * self._slip + gap
        self._taken = kept * self._taken + gap
        if abs(self._slip) < MAX_SLIP_M:
            return fit
        if not (is_seconded or _is_person(view, weakest_rad)):
            self._slip = self._taken = 0j
            return fit
        place = start + by_fit - self._taken
        self._taken = 0j
        pose = place.real, place.imag, fit.pose[2]
        return fit._replace(pose=pose, constraint=0.0, information=0 * fit.information)


def _is_person(view: PlanarScan, angle_rad: float) -> bool:
    """Whether all that faces this direction is one small thing, which stands clear of the robot."""
    facing = abs(view.points[:, 2:4] @ [math.cos(angle_rad), math.sin(angle_rad)]) > MIN_COSINE
    if not facing.any():
        return False
    points = view.points[facing, :2]
    middle = np.median(points, axis=0)
    is_small = np.mean(np.hypot(*(points - middle).T) < PERSON_M / 2) > 0.75
    return bool(is_small and math.dist(middle, view.origin) > TOUCHING_M)
