"""Tests whether dead reckoning from the last accepted closure could reach a keyframe."""

from bisect import bisect_right, insort
from collections import deque
from typing import TypeAlias

import numpy as np

from catslam_ros.arrays import Pose
from catslam_ros.geometry import poses
from catslam_ros.recognition.trajectory import Trajectory
from catslam_ros.records import ClosureUpdate

# Rough figures for wheels. Worse odometry delays a high probability, but excludes no match.
DRIFT_SHARE = 0.03
HEADING_DRIFT_RAD_PER_ROOT_M = 0.008
MAX_HOPS = 30
# Empirical drift: the model is scaled down once long loops have closed with less drift.
LONG_DRIFT_M = 10.0
TRUST_PER_LOOP, HEADROOM, LEAST_SHARE = 0.5, 2.0, 0.05

Anchor: TypeAlias = tuple[int, Pose]
"""A keyframe, and a pose in its frame."""


class OdometryGate:
    """An odometry gate on loop candidates: their distance by dead reckoning, in sigmas of drift.

    Each keyframe's parent is its closure's match if it has one, and else the keyframe before it.
    That makes a tree, and odometry drifts only along the tree's path between two keyframes.
    """

    def __init__(self, trajectory: Trajectory) -> None:
        self._trajectory = trajectory
        self._anchored: list[int] = []
        self._by_closure: dict[int, Anchor] = {}
        self._after_gap: dict[int, Anchor | None] = {}
        self._drift_history: deque[float] = deque(maxlen=10)

    def add_gap(self, keyframe: int, anchor: Anchor | None) -> None:
        """Mark a keyframe that does not follow the last. With no anchor, it starts a new tree."""
        self._after_gap[keyframe] = anchor
        insort(self._anchored, keyframe)

    def apply(self, update: ClosureUpdate) -> None:
        for closure in update.withdrawn:
            if self._by_closure.pop(closure.query, None):
                self._anchored.remove(closure.query)
        for closure in update.accepted:
            if closure.query not in self._by_closure:
                found = self._miss(
                    (closure.query, poses.invert(closure.match_from_query)), closure.match
                )
                if found and found[1] > LONG_DRIFT_M:
                    self._drift_history.append(found[0] / found[1])
                insort(self._anchored, closure.query)
            self._by_closure[closure.query] = closure.match, closure.match_from_query

    def mahalanobis_distance(self, robot: Anchor, keyframe: int, radius_m: float) -> float | None:
        """How many sigmas of drift lie between the robot and a keyframe, if any path joins them."""
        if (found := self._miss(robot, keyframe)) is None:
            return None
        share = max(
            TRUST_PER_LOOP ** len(self._drift_history),
            HEADROOM * max(self._drift_history, default=0),
        )
        return found[0] / (radius_m + min(max(share, LEAST_SHARE), 1.0) * found[1])

    def _miss(self, robot: Anchor, keyframe: int) -> tuple[float, float] | None:
        """How far apart odometry puts the two, and how far wheels usually drift on that path."""
        ends, arcs_m = [robot[0], keyframe], self._trajectory.arcs_m
        end_from_start, driven_m = [robot[1], np.eye(4)], poses.distance_m(robot[1])
        for _ in range(MAX_HOPS):
            ranks = [bisect_right(self._anchored, end) for end in ends]
            if ranks[0] == ranks[1]:
                driven_m += abs(arcs_m[ends[0]] - arcs_m[ends[1]])
                apart = poses.invert(end_from_start[0]) @ self._between(*ends) @ end_from_start[1]
                share = DRIFT_SHARE + HEADING_DRIFT_RAD_PER_ROOT_M * np.sqrt(driven_m / 3)
                return float(np.hypot(*apart[:2, 3])), float(share * driven_m)
            side = int(ranks[1] > ranks[0])
            anchored = self._anchored[ranks[side] - 1]
            anchor = self._by_closure.get(anchored) or self._after_gap[anchored]
            if anchor is None:
                break
            end_from_start[side] = (
                anchor[1] @ self._between(anchored, ends[side]) @ end_from_start[side]
            )
            driven_m += arcs_m[ends[side]] - arcs_m[anchored] + poses.distance_m(anchor[1])
            ends[side] = anchor[0]
        return None

    def _between(self, first: int, second: int) -> Pose:
        start, end = (poses.from_planar(*self._trajectory.pose(i)) for i in (first, second))
        return np.asarray(poses.invert(start) @ end)
