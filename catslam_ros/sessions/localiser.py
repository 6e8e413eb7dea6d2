"""Follows keyframes that are not kept through a graph that stays as it is."""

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
from catslam_ros.graph.consistency.jury import CLOSURES_PER_SURPRISE, JOIN_RUN, MIN_RUN, OPEN_RUNS
from catslam_ros.graph.consistency.paths import DISTANCE_BIAS, SLIP, TURN_BIAS, VEER_RAD_PER_M
from catslam_ros.graph.edge import ALL_AXES, GATE, PLANAR_AXES, block, carried, squared_distance
from catslam_ros.graph.pose_graph import PoseGraph
from catslam_ros.records import Closure, Tie

SUGGESTION = np.diag([1.0, 1.0, 1.0, *np.radians([20.0, 20.0, 20.0])]) ** 2
# One closure proves nothing against a position that is less certain than this.
SHARP_M = 2.0
# So many closures overrule any belief, which may itself have been founded on a look-alike.
LONG_RUN = 100
# Keyframes for which a rival waits for its next closure, and for which a break in the view counts.
PATIENCE = 20
# What is left of a closure's freedom out of the plane, as a variance.
FLAT = 1e-6


@dataclass(eq=False)
class Track:
    """Dead reckoning from a kept keyframe."""

    tie: Tie
    closures: list[Closure] = field(default_factory=list)
    """Those that it rests on and that are not yet accepted."""
    steps: int = 0
    slips: Array = field(default_factory=lambda: np.zeros((6, 6)))
    biases: Array = field(default_factory=lambda: np.zeros((6, 3)))

    def advance(self, step: Pose, covariance: Array) -> None:
        """The mishaps are those of `paths.chain`, summed as the robot goes."""
        tie, carry = self.tie, adjoint(invert(step))
        covariance = carry @ tie.covariance @ carry.T + covariance
        self.tie = Tie(tie.parent, tie.parent_from_base @ step, covariance)
        self.steps += 1
        self.slips = carry @ self.slips @ carry.T + np.diag(SLIP**2)
        self.biases = carry @ self.biases
        self.biases[:3, 0] += DISTANCE_BIAS * step[:3, 3] @ step[:3, :3]
        self.biases[5, 1:] += np.array([TURN_BIAS * yaw_rad(step), VEER_RAD_PER_M * step[0, 3]])

    def mishaps(self) -> Array:
        return np.asarray(self.slips / max(self.steps, 1) + self.biases @ self.biases.T)


class Localiser:
    """Holds one belief, and a few rivals made of the closures that did not fit it."""

    def __init__(self, graph: PoseGraph) -> None:
        self._graph = graph
        self._planar = False
        self.restart(None)

    @property
    def tie(self) -> Tie | None:
        return self._belief.tie if self._belief else None

    @property
    def in_doubt(self) -> bool:
        """Whether the belief is only a suggestion, or the robot may just have been carried off."""
        return self._suggested or self._doubted_for > 0

    def restart(self, index: int | None) -> None:
        """Be exactly at a kept keyframe, or nowhere."""
        self._belief = None if index is None else Track(Tie(index, np.eye(4), np.zeros((6, 6))))
        self._rivals: list[Track] = []
        self._suggested = False
        self._doubted_for = 0

    def suggest(self, map_from_base: Pose) -> None:
        indices, distances_m, _ = self._graph.around(map_from_base)
        nearest = map(int, indices[np.argsort(distances_m)])
        parent = next(filter(self._graph.is_placed, nearest), None)
        if parent is not None:
            self.restart(None)
            offset = invert(self._graph.map_from_base(parent)) @ map_from_base
            self._belief, self._suggested = Track(Tie(parent, offset, SUGGESTION)), True

    def advance(self, step: Tie, view_broke: bool) -> None:
        self._doubted_for = PATIENCE if view_broke else max(self._doubted_for - 1, 0)
        self._rivals = [] if view_broke else [r for r in self._rivals if r.steps < PATIENCE]
        for track in filter(None, (self._belief, *self._rivals)):
            track.advance(step.parent_from_base, self._graph.noise.odometry * step.covariance)

    def hear(self, closure: Closure, planar: bool) -> tuple[Closure, ...]:
        """Take the newest keyframe's closure, and return those that are now accepted."""
        self._planar = planar
        seen = self._flattened(
            closure.match, closure.match_from_query, self._graph.noise.closures * closure.covariance
        )
        need: float = JOIN_RUN
        if expected := self._expected(self._belief, seen.parent):
            if self._misfit(expected, seen, allow_mishaps=False) > self._gate:
                if not self.in_doubt:
                    surprise = self._misfit(expected, seen, allow_mishaps=True)
                    need = min(MIN_RUN + CLOSURES_PER_SURPRISE * surprise, LONG_RUN)
            elif expected.covariance[0, 0] + expected.covariance[1, 1] <= SHARP_M**2:
                return self._believe(Track(self._fused(expected, seen), [closure]))

        rival = Track(seen, [closure])
        for other in self._rivals:
            expected = self._expected(other, seen.parent)
            if expected and self._misfit(expected, seen, allow_mishaps=True) <= self._gate:
                fits = self._misfit(expected, seen, allow_mishaps=False) <= self._gate
                rival = Track(self._fused(expected, seen) if fits else seen, other.closures)
                rival.closures.append(closure)
                self._rivals.remove(other)
                break
        if len(rival.closures) >= need:
            return self._believe(rival)
        self._rivals = [rival, *self._rivals][:OPEN_RUNS]
        return ()

    @property
    def _axes(self) -> Array:
        return PLANAR_AXES if self._planar else ALL_AXES

    @property
    def _gate(self) -> float:
        return GATE[len(self._axes)]

    def _believe(self, track: Track) -> tuple[Closure, ...]:
        self.restart(None)
        self._belief = Track(track.tie)
        return tuple(track.closures)

    def _expected(self, track: Track | None, match: int) -> Relation | None:
        """Where a track puts the robot, as seen from another kept keyframe."""
        relation = self._graph.relation(match, track.tie.parent) if track else None
        if track is None or relation is None:
            return None
        offset = track.tie.parent_from_base
        covariance, mishaps = carried(np.array([relation.covariance, relation.mishaps]), offset)
        return Relation(
            relation.first_from_second @ offset,
            covariance + track.tie.covariance,
            mishaps + track.mishaps(),
        )

    def _misfit(self, expected: Relation, seen: Tie, *, allow_mishaps: bool) -> float:
        error = to_motion(invert(expected.first_from_second) @ seen.parent_from_base)
        covariance = expected.covariance + seen.covariance + allow_mishaps * expected.mishaps
        return squared_distance(error[self._axes], block(covariance, self._axes))

    def _fused(self, expected: Relation, seen: Tie) -> Tie:
        """A Kalman update, since a closure that is not metric is far vaguer than the belief."""
        prior = self._flattened(seen.parent, expected.first_from_second, expected.covariance)
        error = to_motion(invert(prior.parent_from_base) @ seen.parent_from_base)
        gain = np.linalg.solve(prior.covariance + seen.covariance, prior.covariance).T
        covariance = gain @ seen.covariance
        pose = prior.parent_from_base @ from_motion(gain @ error)
        # Through a rotation vector, so that rounding cannot build up over a day of updates.
        return Tie(seen.parent, from_motion(to_motion(pose)), (covariance + covariance.T) / 2)

    def _flattened(self, parent: int, pose: Pose, covariance: Array) -> Tie:
        """With planar odometry, a slope that the camera saw must not tilt the map."""
        if not self._planar:
            return Tie(parent, pose, covariance)
        flat = FLAT * np.eye(6)
        flat[PLANAR_AXES[:, None], PLANAR_AXES] = block(covariance, PLANAR_AXES)
        return Tie(parent, from_planar(*to_planar(pose)), flat)
