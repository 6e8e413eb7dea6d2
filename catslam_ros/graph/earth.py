"""Ties of keyframes to the Earth, in the solver.

A component that has ties is solved in the Earth's frame, with its root free, and is then carried
back so that the root has not moved. So the map's frame stays, and its place on Earth is estimated.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import gtsam
import numpy as np

from catslam_ros.arrays import Array, Growing, Pose
from catslam_ros.geometry.edge import Edge
from catslam_ros.geometry.poses import invert, yaw_rad
from catslam_ros.graph.components import component_labels
from catslam_ros.odometry.planarity import flattened

CAUCHY_SIGMAS = 3.0
"""Two drives may disagree by far more than either knew, as with different base stations."""
FREE_M, FREE_YAW_RAD, FREE_TILT_RAD, FIXED = 1e3, 1.0, 0.05, 1e-5
"""Sigmas of the root's prior."""
MAX_HEADING_ERROR_RAD = 0.3
"""From a worse guess, the graph is solved afresh."""


class Tie(NamedTuple):
    """A `GeoPose` on a numbered pose, in metres east, north and up. Its heading is only a guess."""

    pose: int
    earth_from_base: Pose
    sigma_m: float
    sigma_up_m: float
    """Infinite if the height is to have no say."""

    def factor(self) -> gtsam.GPSFactor:
        sigmas = np.array([self.sigma_m, self.sigma_m, min(self.sigma_up_m, 1e9)])
        loss = gtsam.noiseModel.mEstimator.Cauchy.Create(CAUCHY_SIGMAS)
        noise = gtsam.noiseModel.Robust.Create(loss, gtsam.noiseModel.Diagonal.Sigmas(sigmas))
        return gtsam.GPSFactor(self.pose, self.earth_from_base[:3, 3], noise)


class EarthFrames:
    """The frame in which each component is solved."""

    def __init__(self) -> None:
        self.earth_from_map: dict[int, Pose] = {}
        """By the root of each component that has ties."""
        self._root_of = Growing(np.int64)
        self._with_heights: set[int] = set()
        self._levelled: set[int] = set()

    def is_tied(self, pose: int) -> bool:
        return bool(self.earth_from_map) and self.root_of(pose) in self.earth_from_map

    def root_of(self, pose: int) -> int:
        return int(self._root_of.rows[pose]) if pose < len(self._root_of) else -1

    def extend(self, edges: Sequence[Edge], ties: Sequence[Tie], guess: Pose) -> bool:
        """Take new poses, edges and ties. False if the graph must be solved afresh for them."""
        if not self.earth_from_map:
            return not ties
        known = len(self._root_of)
        self._root_of.add(len(guess) - known)[:] = np.arange(known, len(guess))
        for edge in sorted((e for e in edges if e.second >= known), key=lambda edge: edge.second):
            self._root_of.rows[edge.second] = self._root_of.rows[edge.first]
        for tie in ties:
            if (root := self.root_of(tie.pose)) not in self.earth_from_map:
                return False
            error_rad = yaw_rad(
                invert(tie.earth_from_base) @ self.earth_from_map[root] @ guess[tie.pose]
            )
            is_first_height = math.isfinite(tie.sigma_up_m) and root not in self._with_heights
            if is_first_height or abs(error_rad) > MAX_HEADING_ERROR_RAD:
                return False
        return True

    def place(
        self,
        edges: Sequence[Edge],
        ties: Sequence[Tie],
        roots: Sequence[int],
        levelled: Sequence[int],
        guess: Pose,
    ) -> tuple[Pose, dict[int, Array]]:
        """Begin afresh. `levelled` are the poses that gravity was measured at.

        Returns the guess with each stretch moved onto its tie, and the sigmas of each tied root.
        """
        self.earth_from_map = {}
        if not ties:
            return guess, {}
        labels = component_labels(len(guess), edges)
        root_by_label = np.zeros(labels.max() + 1, np.int64)
        root_by_label[labels[list(roots)]] = roots
        self._root_of = Growing(np.int64)
        root_of = self._root_of.add(len(guess))
        root_of[:] = root_by_label[labels]
        self._levelled = set(root_of[list(levelled)].tolist())
        self._with_heights = {int(root_of[t.pose]) for t in ties if math.isfinite(t.sigma_up_m)}
        placed = guess.copy()
        sigmas = {}
        for root in {int(root_of[tie.pose]) for tie in ties}:
            own = sorted((tie for tie in ties if root_of[tie.pose] == root), key=lambda t: t.pose)
            moves = np.array([_level_move(tie.earth_from_base, guess[tie.pose]) for tie in own])
            has_height = np.isfinite([tie.sigma_up_m for tie in own])
            lifts_m = moves[has_height, 2, 3]
            moves[~has_height, 2, 3] = np.median(lifts_m) if len(lifts_m) else 0.0
            members = np.flatnonzero(root_of == root)
            before = np.searchsorted([tie.pose for tie in own], members, "right") - 1
            placed[members] = moves[before.clip(0)] @ guess[members]
            self.earth_from_map[root] = moves[0]
            tilt = FREE_TILT_RAD if len(lifts_m) or root in self._levelled else FIXED
            up = FREE_M if len(lifts_m) else FIXED
            sigmas[root] = np.array([FREE_M, FREE_M, up, tilt, tilt, FREE_YAW_RAD])
        return placed, sigmas

    def to_earth(self, poses: Pose) -> Pose:
        return self._moved(poses, self.earth_from_map)

    def to_map(self, solved: Pose, map_from_roots: dict[int, Pose]) -> Pose:
        """A map that gravity has levelled stays level."""
        for root in self.earth_from_map:
            if root in self._levelled:
                self.earth_from_map[root] = _level_move(solved[root], map_from_roots[root])
            else:
                self.earth_from_map[root] = solved[root] @ invert(map_from_roots[root])
        return self._moved(solved, {root: invert(it) for root, it in self.earth_from_map.items()})

    def _moved(self, poses: Pose, moves: dict[int, Pose]) -> Pose:
        moved = poses.copy() if moves else poses
        for root, move in moves.items():
            is_own = self._root_of.rows == root
            moved[is_own] = move @ poses[is_own]
        return moved


def _level_move(target: Pose, pose: Pose) -> Pose:
    """The shift and the turn about the vertical that carry a pose to the target."""
    move = flattened(target) @ invert(flattened(pose))
    move[2, 3] = target[2, 3] - pose[2, 3]
    return np.asarray(move)
