"""The factor graph of the kept metric keyframes: odometry, closures, unary factors and ties."""

import math
from bisect import bisect_left, insort
from collections.abc import Hashable, Iterable, Mapping

import numpy as np

from catslam_ros.arrays import Array, Growing, Pose
from catslam_ros.geometry.edge import Edge, carried
from catslam_ros.geometry.geodesy import Datum
from catslam_ros.geometry.poses import from_planar, invert
from catslam_ros.graph.components import Components
from catslam_ros.graph.decimation import GraphDecimation
from catslam_ros.graph.earth import Tie
from catslam_ros.graph.solver import Factor, Smoother
from catslam_ros.graph.unary import UnaryEdge
from catslam_ros.graph.update import GraphUpdate, Node
from catslam_ros.odometry.planarity import Levelling, flattened
from catslam_ros.records.closures import Closure
from catslam_ros.records.keyframes import (
    VERTICAL_FACTOR,
    GeoPose,
    KeyframeIndex,
    OdometryEdge,
    UnaryFactor,
)

# A small graph gives every closure a factor and a solve. As it grows, the keyframes between a
# cluster's factors, and between solves, rise by one for every so many, up to a limit.
KEYFRAMES_PER_GAP = 200
MAX_GAP = 20


class FactorGraph:
    """The incremental graph, in the map frame. It changes only by `apply`, and judges nothing.

    The first root of each component is fixed, in the axes that no unary factor observes.
    """

    def __init__(self) -> None:
        self.revision = 0
        """It changes when any pose but the newest does."""
        self.datum: Datum | None = None
        """Of the Earth's frame, once there has been a tie."""
        self._clear()

    def _clear(self) -> None:
        self.covariance: Array = np.zeros((6, 6))
        """Of the newest keyframe."""
        self.nodes: dict[KeyframeIndex, Node] = {}
        self.odometry: dict[KeyframeIndex, OdometryEdge] = {}
        self.closures: dict[Closure, Hashable] = {}
        self.geo_poses: dict[KeyframeIndex, GeoPose] = {}
        self._tied: list[KeyframeIndex] = []
        """Their keyframes, in order."""
        self._ties: dict[KeyframeIndex, Tie] = {}
        self.components = Components()
        self.levelling = Levelling()
        self._indices = Growing(np.int64)
        self._poses = Growing(float, 4, 4)
        self._decimation = GraphDecimation(0, [])
        self._smoother = Smoother()
        self._unary: dict[tuple[KeyframeIndex, UnaryFactor], UnaryEdge] = {}
        self._sampled: dict[Closure, Edge] = {}
        """The closures that the solver has."""
        self._last_sample: dict[Hashable, tuple[Node, bool]] = {}
        """By `_link`, the query of the last of them, and whether it was metric."""
        self._added: list[Factor] = []
        self._removed: list[Factor] = []
        self._next_solve = 0
        self._is_stale = self._is_urgent = False

    def __contains__(self, index: KeyframeIndex) -> bool:
        return index in self.nodes

    def apply(self, update: GraphUpdate) -> None:
        """Change the graph. Its poses follow at the next solve."""
        is_loading = len(update.keyframes) > 1 and not self.nodes
        is_editing = update.removed_keyframes or update.removed_odometry
        if is_loading or is_editing or update.odometry.keys() - update.keyframes.keys():
            # Nodes, trees and segments only ever grow at the end, so they are laid out again.
            update = self._all_after(update)
            self._clear()
            self._is_urgent = bool(update.keyframes)
            edges = self._add_keyframes(update)
            self._decimation = GraphDecimation(len(self.nodes), edges)
        else:
            edges = self._add_keyframes(update)
            for index in update.keyframes:
                self._extend_covariance(index)
        self._added += filter(None, map(self._decimation.for_solver, edges))
        if update.closures or update.removed_closures:
            self._update_closures(update)
        self._removed += map(self._unary.pop, update.removed_factors)
        for index, factor in update.factors:
            self._add_unary(index, factor)
        if update.geo_poses:
            self._update_ties(update.geo_poses)

    def solve_pending(self) -> None:
        """Solve now for all that was waiting."""
        if not (self._is_stale or self._is_urgent or self._removed):
            return
        decimation = self._decimation
        roots = [decimation.solver_node(self.nodes[root]) for root in self.components.first_roots()]
        guess = decimation.solver_poses(self._poses.rows)
        solved, self.covariance = self._smoother.update(self._added, self._removed, guess, roots)
        if not self._next_solve:  # The first solve
            decimation.bend(solved)
        self._poses.rows[:] = decimation.poses(solved)
        self._added = []
        self._removed = []
        self._is_stale = self._is_urgent = False
        self._next_solve = len(self.nodes) + _gap(len(self.nodes))
        self.revision += 1

    def solve_if_due(self) -> None:
        """Call it for each keyframe, since the last closure of a revisit has no successor."""
        if self._is_urgent or self._removed or len(self.nodes) >= self._next_solve:
            self.solve_pending()

    def map_from_base(self, index: KeyframeIndex) -> Pose:
        return np.array(self._poses.rows[self.nodes[index]])

    def map_from_end(self, edge: OdometryEdge) -> Pose:
        """The pose to which an edge from a kept keyframe leads."""
        return np.asarray(self.map_from_base(edge.parent) @ edge.parent_from_base)

    def map_from_query(self, closure: Closure) -> Pose:
        return np.asarray(self.map_from_base(closure.match) @ closure.match_from_query)

    def earth_from_map(self, index: KeyframeIndex) -> Pose | None:
        """For the component of this keyframe, as of the last solve. None if it has no ties."""
        components = self.components
        root = self.nodes[components.roots[components.label(index)]]
        return self._smoother.frames.earth_from_map.get(self._decimation.solver_node(root))

    def tied_from(self, first: KeyframeIndex) -> list[KeyframeIndex]:
        return self._tied[bisect_left(self._tied, first) :]

    def nearest_tied(self, index: KeyframeIndex, last: bool = False) -> KeyframeIndex | None:
        """The tied keyframe of its component that is next to it in order, or else the `last`."""
        at = len(self._tied) if last else bisect_left(self._tied, index)
        label = self.components.label
        own = (each for each in self._tied[max(at - 1, 0) : at + 1] if label(each) == label(index))
        return min(own, key=lambda each: abs(each - index), default=None)

    def indices(self) -> Array:
        """By node. It is a view, which is good until the next update."""
        return self._indices.rows

    def poses(self) -> Pose:
        return self._poses.rows.copy()

    def positions(self) -> Array:
        """By node. It is a view, like `indices`."""
        return self._poses.rows[:, :3, 3]

    def around(self, map_from_base: Pose) -> tuple[Array, Array, Array]:
        """Every keyframe's index, its distance from a pose, and the cosine of the angle to it."""
        poses = self._poses.rows
        distances_m = np.linalg.norm(poses[:, :3, 3] - map_from_base[:3, 3], axis=1)
        return self.indices(), distances_m, poses[:, :3, 0] @ map_from_base[:3, 0]

    def odometry_edge(self, index: KeyframeIndex) -> Edge:
        edge = self.odometry[index]
        nodes = self.nodes
        return Edge(nodes[edge.parent], nodes[index], edge.parent_from_base, edge.covariance)

    def closure_edge(self, closure: Closure) -> Edge:
        ends = self.nodes[closure.match], self.nodes[closure.query]
        return self.levelling.closure(Edge(*ends, closure.match_from_query, closure.covariance))

    def _all_after(self, update: GraphUpdate) -> GraphUpdate:
        """All that the graph holds after an update, as an update of an empty graph."""
        poses = dict(zip(self.nodes, self._poses.rows, strict=True))
        for index in update.removed_keyframes:
            del poses[index]
        odometry = {i: e for i, e in self.odometry.items() if {i, e.parent} <= poses.keys()}
        closures = {c: k for c, k in self.closures.items() if {c.query, c.match} <= poses.keys()}
        return GraphUpdate(
            dict(sorted({**poses, **update.keyframes}.items())),
            {i: e for i, e in odometry.items() if i not in update.removed_odometry}
            | dict(update.odometry),
            {c: k for c, k in closures.items() if c not in update.removed_closures}
            | dict(update.closures),
            [key for key in self._unary if key[0] in poses and key not in update.removed_factors]
            + list(update.factors),
            geo_poses={i: g for i, g in self.geo_poses.items() if i in poses}
            | dict(update.geo_poses),
        )

    def _add_keyframes(self, update: GraphUpdate) -> list[Edge]:
        """Returns their odometry edges."""
        self.odometry.update(update.odometry)
        for index, pose in update.keyframes.items():
            self.nodes[index] = Node(len(self.nodes))
            self._indices.append(index)
            self._poses.append(pose)
            self.components.add_keyframe(index, self.odometry.get(index))
        edges = [self.odometry_edge(index) for index in update.keyframes if index in self.odometry]
        self.levelling.add_odometry(edges)
        return edges

    def _extend_covariance(self, index: KeyframeIndex) -> None:
        if edge := self.odometry.get(index):
            before = self.covariance * (self.nodes[edge.parent] == self.nodes[index] - 1)
            self.covariance = carried(before, edge.parent_from_base) + edge.covariance
        else:
            self.covariance = np.zeros((6, 6))

    def _update_closures(self, update: GraphUpdate) -> None:
        added = update.closures
        removed = update.removed_closures
        thinned = set(map(self._link, removed))
        for closure in removed:
            self._last_sample.pop(self._link(closure), None)
            del self.closures[closure]
        self._removed += (self._sampled.pop(c) for c in removed if c in self._sampled)
        if thinned:  # What is left of a cluster must still hold its trees together.
            self._sample(c for c in self.closures if self._link(c) in thinned)
        self.closures.update(added)
        self._sample(added)
        is_due = bool(added) and len(self.nodes) >= self._next_solve
        self._is_urgent |= self.components.update(added, removed) or is_due or len(added) > 1

    def _sample(self, closures: Iterable[Closure]) -> None:
        """Choose those that the solver gets."""
        for closure in closures:
            link = self._link(closure)
            node = self.nodes[closure.query]
            last, was_metric = self._last_sample.get(link, (None, False))
            is_due = last is None or node - last >= _gap(node)
            # A closure that only names the place cannot stand in for a measured pose.
            is_due |= closure.metric and not was_metric
            if is_due and (edge := self._decimation.for_solver(self.closure_edge(closure))):
                self._last_sample[link] = node, closure.metric
                if self._sampled.setdefault(closure, edge) is edge:
                    self._added.append(edge)
                    self._is_stale = True

    def _link(self, closure: Closure) -> Hashable:
        """Its cluster and its two trees, so that the solver joins all that `components` joins."""
        return self.closures[closure], self.components.trees(closure)

    def _add_unary(self, index: KeyframeIndex, factor: UnaryFactor) -> None:
        node = self.nodes[index]
        in_base = np.append(factor.in_base, factor.kind == "position")
        edge = UnaryEdge(node, in_base, factor.in_map, factor.information)
        edge = self._decimation.unary_for_solver(edge, self._poses.rows[node])
        self._unary[index, factor] = edge
        self._added.append(edge)
        self._is_stale = True

    def _update_ties(self, geo_poses: Mapping[KeyframeIndex, GeoPose | None]) -> None:
        for index in geo_poses.keys() & self._ties.keys():
            self._removed.append(self._ties.pop(index))
            del self.geo_poses[index], self._tied[bisect_left(self._tied, index)]
        if not (added := {index: each for index, each in geo_poses.items() if each}):
            return
        degrees = np.array([(each.latitude, each.longitude) for each in added.values()])
        self.datum = self.datum or Datum(*degrees[0].tolist())
        positions = self.datum.to_plane(*degrees.T)
        for (index, geo_pose), (east, north) in zip(added.items(), positions, strict=True):
            has_height = not (geo_pose.is_planar or math.isnan(geo_pose.altitude_m))
            pose = from_planar(east, north, geo_pose.heading_rad)
            pose[2, 3] = geo_pose.altitude_m if has_height else 0.0
            node = self.nodes[index]
            if (head := self._decimation.head(node)) != node:
                ours, theirs = self._poses.rows[[node, head]]
                pose = pose @ invert(flattened(ours)) @ flattened(theirs)
                pose[2, 3] += theirs[2, 3] - ours[2, 3]
            sigmas_m = (
                geo_pose.sigma_m,
                VERTICAL_FACTOR * geo_pose.sigma_m if has_height else math.inf,
            )
            self._ties[index] = Tie(self._decimation.solver_node(node), pose, *sigmas_m)
            self._added.append(self._ties[index])
            self.geo_poses[index] = geo_pose
            insort(self._tied, index)
        self._is_stale = True


def _gap(count: int) -> int:
    return min(1 + count // KEYFRAMES_PER_GAP, MAX_GAP)
