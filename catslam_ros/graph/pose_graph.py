"""The kept metric keyframes in the map frame: their ties, bent to fit the closures that stand."""

from collections.abc import Iterable, Sequence
from itertools import groupby

import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.buffers import Growing
from catslam_ros.graph.consistency.cycles import Relation
from catslam_ros.graph.consistency.jury import Jury, Run
from catslam_ros.graph.edge import ALL_AXES, PLANAR_AXES, Edge, carried, connected_parts
from catslam_ros.graph.odometer import planar_sessions
from catslam_ros.graph.skeleton import Skeleton
from catslam_ros.graph.solver import Smoother
from catslam_ros.records import Closure, Place, Ruling, Tie

# A small graph gives every closure a factor and a solve. As it grows, the keyframes between
# a run's factors, and between solves, rise by one for every so many, up to a limit.
KEYFRAMES_PER_GAP = 200
MAX_GAP = 20


class PoseGraph:
    """Keyframes go by their index here, and by their number from 0 in the jury and the solver.

    A keyframe with no tie is the root of a tree of ties. Closures join trees into parts, and the
    first root of each part stays where it is. `revision` changes when any pose but the newest does.
    """

    def __init__(self, places: Sequence[Place], closures: Sequence[Closure]) -> None:
        self.revision = 0
        self.covariance: Array = np.zeros((6, 6))
        """Of the newest keyframe."""
        self._jury, self._smoother = Jury(noise_floor=1.0, guard_joins=True), Smoother()
        self.noise = self._jury.noise
        self._numbers: dict[int, int] = {}
        self._indices: list[int] = []
        self._poses = Growing(float, 4, 4)
        self._roots: list[int] = []
        self._tree_of: list[int] = []
        self._part_of: list[int] = []
        """For each tree, the first tree of its part."""
        self._closures: dict[int, tuple[Closure, Edge]] = {}
        self._factors: dict[int, Edge] = {}
        self._bridges: dict[int, Edge] = {}
        self._last_factor: dict[tuple[Run, int, int], int] = {}
        """By run and pair of trees, so that all that the jury joins is joined in the solver."""
        self._unsolved: list[Edge] = []
        self._next_solve = 0

        ties = [edge for place in places if (edge := self._enter(place.index, place.tie))]
        self._skeleton = Skeleton(len(places), ties)
        self._add_ties(ties)
        planar = planar_sessions(places)
        edges = [self._edge(c, places[self._numbers[c.query]].session in planar) for c in closures]
        # One session's run must not stand or fall with that of the next.
        by_tree = groupby(edges, lambda edge: self._tree_of[edge.second])
        numbers = [number for _, own in by_tree for number in self._jury.reinstate(list(own))]
        self._closures.update(zip(numbers, zip(closures, edges, strict=True), strict=True))
        self._update_factors(numbers, [])
        if places:
            # After a crash each saved pose is as of its own time, so only the roots' are used.
            self._poses.add(len(places))[:] = [place.map_from_base for place in places]
            joints = self._solve([])
            self._skeleton.bend(joints)
            self._poses.rows[:] = self._skeleton.poses(joints)

    def __contains__(self, index: int) -> bool:
        return index in self._numbers

    def add(self, index: int, start: Tie | Pose) -> None:
        """Take a keyframe, with its tie, or else the pose at which it is to float."""
        edge = self._enter(index, start if isinstance(start, Tie) else None)
        if edge is None:
            self._poses.add(1)[0], self.covariance = start, np.zeros((6, 6))
            return
        self._add_ties([edge])
        self._poses.append(self._poses.rows[edge.first] @ edge.first_from_second)
        before = self.covariance * (edge.first == edge.second - 1)
        self.covariance = carried(before, edge.first_from_second) + edge.covariance

    def hear(self, closure: Closure, planar: bool) -> Ruling:
        """Judge a closure of the newest keyframe."""
        self._jury.axes = PLANAR_AXES if planar else ALL_AXES
        edge = self._edge(closure, planar)
        self._closures[self._jury.hear(edge)] = closure, edge
        accepted, withdrawn = self._jury.news()
        parts = self._part_of
        removed = self._update_factors(accepted, withdrawn)
        is_due = bool(accepted) and len(self._indices) >= self._next_solve
        if is_due or removed or len(accepted) > 1 or parts != self._part_of:
            self._solve(removed)
        return Ruling(
            accepted=tuple(self._closures[number][0] for number in accepted),
            withdrawn=tuple(self._closures[number][0] for number in withdrawn),
        )

    def settle(self) -> None:
        """Solve now for the closures that were waiting for the next solve."""
        if self._unsolved:
            self._solve([])

    def map_from_base(self, index: int) -> Pose:
        return np.array(self._poses.rows[self._numbers[index]])

    def poses(self) -> Pose:
        return self._poses.rows.copy()

    def is_placed(self, index: int) -> bool:
        return self._part_of[self._tree_of[self._numbers[index]]] == 0

    def relation(self, first: int, second: int) -> Relation | None:
        """Between two keyframes; None if they are in different parts."""
        return self._jury.relation(self._numbers[first], self._numbers[second])

    def around(self, map_from_base: Pose) -> tuple[Array, Array, Array]:
        """Every keyframe's index, its distance from a pose, and the cosine of the angle to it."""
        poses = self._poses.rows
        distances_m = np.linalg.norm(poses[:, :3, 3] - map_from_base[:3, 3], axis=1)
        return np.array(self._indices), distances_m, poses[:, :3, 0] @ map_from_base[:3, 0]

    def _enter(self, index: int, tie: Tie | None) -> Edge | None:
        number = self._numbers[index] = len(self._indices)
        self._indices.append(index)
        if tie is None:
            self._tree_of.append(len(self._roots))
            self._part_of.append(len(self._roots))
            self._roots.append(number)
            return None
        parent = self._numbers[tie.parent]
        self._tree_of.append(self._tree_of[parent])
        return Edge(parent, number, tie.parent_from_base, tie.covariance)

    def _add_ties(self, ties: list[Edge]) -> None:
        self._jury.add_odometry(ties)
        self._unsolved += filter(None, map(self._skeleton.between_joints, ties))

    def _edge(self, closure: Closure, planar: bool) -> Edge:
        first, second = self._numbers[closure.match], self._numbers[closure.query]
        edge = Edge(first, second, closure.match_from_query, closure.covariance)
        bridge = self._tree_of[first] != self._tree_of[second]
        return edge.on_terrain(bridge=bridge) if planar else edge

    def _update_factors(self, accepted: Iterable[int], withdrawn: list[int]) -> list[Edge]:
        """Choose the closures that the solver sees, and return those that it must forget."""
        removed = [self._factors.pop(number) for number in withdrawn if number in self._factors]
        regroup = False
        for number in withdrawn:
            self._last_factor.pop(self._link(number), None)
            regroup |= self._bridges.pop(number, None) is not None
        for number in accepted:
            edge, link = self._closures[number][1], self._link(number)
            last, trees = self._last_factor.get(link), link[1:]
            is_due = last is None or edge.second - last >= _gap(edge.second)
            if is_due and (factor := self._skeleton.between_joints(edge)):
                self._last_factor[link] = edge.second
                self._factors[number] = factor
                self._unsolved.append(factor)
                if trees[0] != trees[1]:
                    self._bridges[number] = edge._replace(first=trees[0], second=trees[1])
                    regroup |= self._part_of[trees[0]] != self._part_of[trees[1]]
        if regroup:
            labels = connected_parts(len(self._roots), list(self._bridges.values()))
            self._part_of = np.unique(labels, return_index=True)[1][labels].tolist()
        return removed

    def _link(self, number: int) -> tuple[Run, int, int]:
        """A closure's run, and the trees at its two ends."""
        edge = self._closures[number][1]
        return self._jury.run_of(number), self._tree_of[edge.first], self._tree_of[edge.second]

    def _solve(self, removed: list[Edge]) -> Pose:
        count = len(self._indices)
        held = [self._skeleton.joint(self._roots[tree]) for tree in sorted(set(self._part_of))]
        guess = self._skeleton.joints(self._poses.rows)
        joints, self.covariance = self._smoother.update(self._unsolved, removed, guess, held)
        self._poses.rows[:] = self._skeleton.poses(joints)
        self._unsolved = []
        self._next_solve = count + _gap(count)
        self.revision += 1
        return joints


def _gap(count: int) -> int:
    return min(1 + count // KEYFRAMES_PER_GAP, MAX_GAP)
