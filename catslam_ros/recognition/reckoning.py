"""Dead reckoning from the last verified closure: could the robot be at that keyframe by now?"""

from bisect import bisect_right, insort

import numpy as np

from catslam_ros.arrays import Pose
from catslam_ros.geometry import poses
from catslam_ros.recognition.trajectory import Trajectory
from catslam_ros.records import Closure, Ruling

# Rough figures for wheels. Worse odometry only delays a high probability; it forbids nothing.
DRIFT_SHARE = 0.03
HEADING_DRIFT_RAD_PER_ROOT_M = 0.008
MAX_HOPS = 30


class Reckoning:
    """Each keyframe hangs on its closure's match if it has one, and else on the one before it.
    That makes a tree, and odometry drifts only along the tree's path between two keyframes.
    """

    def __init__(self, trajectory: Trajectory) -> None:
        self._trajectory = trajectory
        self._queries: list[int] = []
        self._closures: dict[int, Closure] = {}

    def apply(self, ruling: Ruling) -> None:
        for closure in ruling.accepted:
            if closure.query not in self._closures:
                insort(self._queries, closure.query)
            self._closures[closure.query] = closure
        for closure in ruling.withdrawn:
            if self._closures.pop(closure.query, None):
                self._queries.remove(closure.query)

    def surprise(self, keyframe: int, radius_m: float) -> float:
        """How many sigmas of drift lie between the newest keyframe and this one."""
        ends, arcs_m = [len(self._trajectory) - 1, keyframe], self._trajectory.arcs_m
        end_from_start, driven_m = [np.eye(4), np.eye(4)], 0.0
        for _ in range(MAX_HOPS):
            hooks = [bisect_right(self._queries, end) for end in ends]
            if hooks[0] == hooks[1]:
                break
            side = int(hooks[1] > hooks[0])
            closure = self._closures[self._queries[hooks[side] - 1]]
            match_from_end = closure.match_from_query @ self._between(closure.query, ends[side])
            end_from_start[side] = match_from_end @ end_from_start[side]
            driven_m += arcs_m[ends[side]] - arcs_m[closure.query]
            ends[side] = closure.match
        driven_m += abs(arcs_m[ends[0]] - arcs_m[ends[1]])
        apart = poses.invert(end_from_start[0]) @ self._between(*ends) @ end_from_start[1]
        drift_m = driven_m * (DRIFT_SHARE + HEADING_DRIFT_RAD_PER_ROOT_M * np.sqrt(driven_m / 3))
        return float(np.hypot(*apart[:2, 3]) / (radius_m + drift_m))

    def _between(self, first: int, second: int) -> Pose:
        start, end = (poses.from_planar(*self._trajectory.pose(i)) for i in (first, second))
        return np.asarray(poses.invert(start) @ end)
