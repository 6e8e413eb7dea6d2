"""Which keyframes are revisits, and which matches are right, given the truth as arrays."""

from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy.spatial import KDTree

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry.camera import Rig

MAX_TURN_RAD = np.radians(45)
"""Two views that differ by more than this share too little to be expected to match."""


@dataclass(frozen=True, eq=False)
class PoseJudge:
    """Loop-closure ground truth from the true pose of each keyframe, NaN where it is unknown.

    Only distances and the angle between two attitudes are used, so the axes do not matter.
    """

    poses: Pose
    near_m: float = 5.0
    far_m: float = 10.0
    all_round: bool = False

    @cached_property
    def revisits(self) -> Array:
        known = np.flatnonzero(np.isfinite(self._positions).all(axis=1))
        tree = KDTree(self._positions[known])
        revisits = np.zeros(len(self.poses), bool)
        for query in known.tolist():
            near = known[tree.query_ball_point(self._positions[query], self.near_m)]
            near = near[near < self._last_beyond(query, 2 * self.near_m)]
            if not self.all_round:
                traces = (self.poses[near, :3, :3] * self.poses[query, :3, :3]).sum(axis=(1, 2))
                near = near[traces >= 1 + 2 * np.cos(MAX_TURN_RAD)]
            revisits[query] = len(near) > 0
        return revisits

    def verdicts(self, queries: Array, matches: Array) -> tuple[Array, Array]:
        apart_m = np.linalg.norm(self._positions[queries] - self._positions[matches], axis=1)
        right = apart_m <= self.far_m
        for row in np.flatnonzero(right):
            # A return: in between, the robot was clearly further away than the match is.
            away_m = max(apart_m[row], self.near_m) + self.near_m
            right[row] = matches[row] < self._last_beyond(queries[row], away_m)
        return right, apart_m > self.far_m

    @property
    def _positions(self) -> Array:
        return self.poses[:, :3, 3]

    def _last_beyond(self, query: int, radius_m: float) -> int:
        """The latest keyframe before `query` that is further from it than this, or -1."""
        end = int(query)
        window = 64
        while end > 0:
            start = max(0, end - window)
            apart_m = np.linalg.norm(self._positions[start:end] - self._positions[query], axis=1)
            if len(beyond := np.flatnonzero(apart_m > radius_m)):
                return start + int(beyond[-1])
            end = start
            window = 2 * window
        return -1


class MatrixJudge:
    """Loop-closure ground truth from a match matrix.

    The matrix is square and marks, in either triangle, the frames showing one place. `frames` gives
    the row of each keyframe. Marks that adjoin the diagonal are recent frames, not revisits.
    """

    def __init__(self, matrix: Array, frames: Array) -> None:
        self._same = matrix | matrix.T
        self._frames = frames
        self._recent = np.array(
            [np.flatnonzero(~self._same[row, :row]).max(initial=-1) + 1 for row in frames]
        )
        self.revisits = np.array(
            [self._same[row, :end].any() for row, end in zip(frames, self._recent, strict=True)]
        )

    def verdicts(self, queries: Array, matches: Array) -> tuple[Array, Array]:
        same = self._same[self._frames[queries], self._frames[matches]]
        earlier = self._frames[matches] < self._recent[queries]
        return same & earlier, ~same & earlier


Judge: TypeAlias = PoseJudge | MatrixJudge
"""`revisits` says which keyframes are back at an earlier place. `verdicts` says which pairs of
keyframe indices are right, and which are false. A pair may be neither."""


def sees_all_round(rig: Rig) -> bool:
    """Whether the cameras leave no gap round the horizon wider than `MAX_TURN_RAD`."""
    azimuths = []
    for camera in rig:
        across = np.linspace(0, 1, 33)
        if camera.calibrated:
            pixels = np.column_stack([across * camera.width, np.full(33, camera.height / 2)])
            rays = camera.bearings(pixels)
        else:  # Taken as an ordinary lens, 53 degrees wide.
            rays = np.column_stack([across - 0.5, np.zeros(33), np.ones(33)])
        x, y, _ = camera.base_from_camera[:3, :3] @ rays.T
        azimuths += np.arctan2(y, x).tolist()
    azimuths.sort()
    return bool(rig and np.diff([*azimuths, azimuths[0] + 2 * np.pi]).max() <= MAX_TURN_RAD)
