"""Localises keyframes that are not kept against a fixed pose graph."""

from dataclasses import dataclass, field

import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry.poses import (
    adjoint,
    from_motion,
    from_planar,
    invert,
    to_motion,
    to_planar,
    yaw_rad,
)
from catslam_ros.graph.consistency.cycles import Relation
from catslam_ros.graph.consistency.filter import (
    CLOSURES_PER_CHI_SQUARE,
    JOIN_CLUSTER,
    MIN_CLUSTER,
    OPEN_CLUSTERS,
)
from catslam_ros.graph.consistency.paths import DISTANCE_BIAS, SLIP, TURN_BIAS, VEER_RAD_PER_M
from catslam_ros.graph.edge import ALL_AXES, GATE, PLANAR_AXES, block, carried, squared_distance
from catslam_ros.graph.pose_graph import PoseGraph
from catslam_ros.records import Closure, OdometryEdge

# The covariance of a suggested pose.
SUGGESTION = np.diag([1.0, 1.0, 1.0, *np.radians([20.0, 20.0, 20.0])]) ** 2
# A single closure is accepted only while the position's sigma is within this.
SHARP_M = 2.0
# This many closures override any belief, since the belief may come from a look-alike.
LARGE_CLUSTER = 100
# Keyframes for which a rival track waits for a closure, and a break in the view causes doubt.
PATIENCE = 20
# The variance left to a closure's out-of-plane axes when odometry is planar.
FLAT = 1e-6


@dataclass(eq=False)
class Track:
    """A pose hypothesis, propagated by dead reckoning from a kept keyframe."""

    odometry_edge: OdometryEdge
    closures: list[Closure] = field(default_factory=list)
    """The pending closures that support it."""
    steps: int = 0
    slips: Array = field(default_factory=lambda: np.zeros((6, 6)))
    biases: Array = field(default_factory=lambda: np.zeros((6, 3)))

    def advance(self, step: Pose, covariance: Array) -> None:
        """Apply a step, accumulating slip and bias as `paths.chain` does."""
        edge, carry = self.odometry_edge, adjoint(invert(step))
        covariance = carry @ edge.covariance @ carry.T + covariance
        self.odometry_edge = OdometryEdge(edge.parent, edge.parent_from_base @ step, covariance)
        self.steps += 1
        self.slips = carry @ self.slips @ carry.T + np.diag(SLIP**2)
        self.biases = carry @ self.biases
        self.biases[:3, 0] += DISTANCE_BIAS * step[:3, 3] @ step[:3, :3]
        self.biases[5, 1:] += np.array([TURN_BIAS * yaw_rad(step), VEER_RAD_PER_M * step[0, 3]])

    def slip_and_bias(self) -> Array:
        return np.asarray(self.slips / max(self.steps, 1) + self.biases @ self.biases.T)


class Localiser:
    """A multi-hypothesis localiser: one belief, and rival tracks from closures that do not fit."""

    def __init__(self, graph: PoseGraph) -> None:
        self._graph = graph
        self._planar = False
        self.restart(None)

    @property
    def odometry_edge(self) -> OdometryEdge | None:
        return self._belief.odometry_edge if self._belief else None

    @property
    def in_doubt(self) -> bool:
        """Whether the belief is only a suggestion, or the robot may just have been carried off."""
        return self._suggested or self._doubted_for > 0

    def restart(self, index: int | None) -> None:
        """Reset the belief to exactly a kept keyframe, or with None to unknown."""
        self._belief = (
            None if index is None else Track(OdometryEdge(index, np.eye(4), np.zeros((6, 6))))
        )
        self._rivals: list[Track] = []
        self._suggested = False
        self._doubted_for = 0

    def suggest(self, map_from_base: Pose) -> None:
        indices, distances_m, _ = self._graph.around(map_from_base)
        nearest = map(int, indices[np.argsort(distances_m)])
        parent = next(filter(self._graph.is_anchored, nearest), None)
        if parent is not None:
            self.restart(None)
            offset = invert(self._graph.map_from_base(parent)) @ map_from_base
            self._belief, self._suggested = Track(OdometryEdge(parent, offset, SUGGESTION)), True

    def advance(self, step: OdometryEdge, view_broke: bool) -> None:
        self._doubted_for = PATIENCE if view_broke else max(self._doubted_for - 1, 0)
        self._rivals = [] if view_broke else [r for r in self._rivals if r.steps < PATIENCE]
        for track in filter(None, (self._belief, *self._rivals)):
            track.advance(step.parent_from_base, self._graph.noise.odometry * step.covariance)

    def add_closure(self, closure: Closure, planar: bool) -> tuple[Closure, ...]:
        """Take the newest keyframe's closure, and return those that are now accepted."""
        self._planar = planar
        seen = self._flattened(
            closure.match, closure.match_from_query, self._graph.noise.closures * closure.covariance
        )
        need: float = JOIN_CLUSTER
        if expected := self._expected(self._belief, seen.parent):
            if self._chi_square(expected, seen, allow_slip_and_bias=False) > self._gate:
                if not self.in_doubt:
                    chi_square = self._chi_square(expected, seen, allow_slip_and_bias=True)
                    need = min(MIN_CLUSTER + CLOSURES_PER_CHI_SQUARE * chi_square, LARGE_CLUSTER)
            elif expected.covariance[0, 0] + expected.covariance[1, 1] <= SHARP_M**2:
                return self._believe(Track(self._fused(expected, seen), [closure]))

        rival = Track(seen, [closure])
        for other in self._rivals:
            expected = self._expected(other, seen.parent)
            if (
                expected
                and self._chi_square(expected, seen, allow_slip_and_bias=True) <= self._gate
            ):
                fits = self._chi_square(expected, seen, allow_slip_and_bias=False) <= self._gate
                rival = Track(self._fused(expected, seen) if fits else seen, other.closures)
                rival.closures.append(closure)
                self._rivals.remove(other)
                break
        if len(rival.closures) >= need:
            return self._believe(rival)
        self._rivals = [rival, *self._rivals][:OPEN_CLUSTERS]
        return ()

    @property
    def _axes(self) -> Array:
        return PLANAR_AXES if self._planar else ALL_AXES

    @property
    def _gate(self) -> float:
        return GATE[len(self._axes)]

    def _believe(self, track: Track) -> tuple[Closure, ...]:
        self.restart(None)
        self._belief = Track(track.odometry_edge)
        return tuple(track.closures)

    def _expected(self, track: Track | None, match: int) -> Relation | None:
        """Where a track puts the robot, as seen from another kept keyframe."""
        relation = self._graph.relation(match, track.odometry_edge.parent) if track else None
        if track is None or relation is None:
            return None
        offset = track.odometry_edge.parent_from_base
        covariance, slip_and_bias = carried(
            np.array([relation.covariance, relation.slip_and_bias]), offset
        )
        return Relation(
            relation.first_from_second @ offset,
            covariance + track.odometry_edge.covariance,
            slip_and_bias + track.slip_and_bias(),
        )

    def _chi_square(
        self, expected: Relation, seen: OdometryEdge, *, allow_slip_and_bias: bool
    ) -> float:
        error = to_motion(invert(expected.first_from_second) @ seen.parent_from_base)
        covariance = (
            expected.covariance + seen.covariance + allow_slip_and_bias * expected.slip_and_bias
        )
        return squared_distance(error[self._axes], block(covariance, self._axes))

    def _fused(self, expected: Relation, seen: OdometryEdge) -> OdometryEdge:
        """A Kalman update, since a non-metric closure is far less certain than the belief."""
        prior = self._flattened(seen.parent, expected.first_from_second, expected.covariance)
        error = to_motion(invert(prior.parent_from_base) @ seen.parent_from_base)
        gain = np.linalg.solve(prior.covariance + seen.covariance, prior.covariance).T
        covariance = gain @ seen.covariance
        pose = prior.parent_from_base @ from_motion(gain @ error)
        # Through a rotation vector, so that rounding cannot build up over a day of updates.
        return OdometryEdge(
            seen.parent, from_motion(to_motion(pose)), (covariance + covariance.T) / 2
        )

    def _flattened(self, parent: int, pose: Pose, covariance: Array) -> OdometryEdge:
        """With planar odometry, a slope that the camera saw must not tilt the map."""
        if not self._planar:
            return OdometryEdge(parent, pose, covariance)
        flat = FLAT * np.eye(6)
        flat[PLANAR_AXES[:, None], PLANAR_AXES] = block(covariance, PLANAR_AXES)
        return OdometryEdge(parent, from_planar(*to_planar(pose)), flat)
