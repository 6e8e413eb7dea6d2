"""The multi-session map: switches between mapping and localising, and holds keyframe poses."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.config import Config
from catslam_ros.errors import CatslamError
from catslam_ros.geometry.poses import distance_m, invert
from catslam_ros.graph.checks import check_keyframe, check_saved
from catslam_ros.graph.consistency.sequences import SequenceFilter
from catslam_ros.graph.odometry_factors import OdometryFactors
from catslam_ros.graph.pose_graph import PoseGraph
from catslam_ros.records import (
    Candidate,
    Closure,
    ClosureUpdate,
    Keyframe,
    KeyframeResult,
    OdometryEdge,
    Place,
)
from catslam_ros.sessions import relocalisation
from catslam_ros.sessions.continuity import ViewContinuity
from catslam_ros.sessions.localiser import Localiser
from catslam_ros.sessions.redundancy import PASS_GAP, KeyframeRedundancy

log = logging.getLogger(__name__)

# Keeping resumes after more keyframes than this without an accepted closure; later if in doubt.
MAX_MISSES = 5
MAX_MISSES_IN_DOUBT = 12
# Only kept keyframes can undo a join, so keeping goes on until it has this many closures.
SURE_JOIN = 40
# Where so many passes were kept and closures still fail, one more would not help.
MAX_PASSES = 4
SAME_HEADING = np.cos(np.radians(45))
# Facing the other way makes a view as different as standing this far off.
HALF_TURN_M = 2.0
# The covariance of a pose that bears no relation to the map.
UNKNOWN = np.diag([1e3, 1e3, 1e3, np.pi, np.pi, np.pi]) ** 2


class MapManager:
    """The multi-session map manager, which decides which keyframes are kept and holds their poses.

    It takes keyframes in order. `places` and `closures` are those of a saved map, if any.
    """

    def __init__(
        self, config: Config, places: Sequence[Place] = (), closures: Sequence[Closure] = ()
    ) -> None:
        check_saved(places, closures)
        self.localising = False
        """While set, nothing is kept and the graph does not change."""
        self._config, self._spacing_m = config, config.keyframes.spacing_m
        self._session_of = {place.index: place.session for place in places}
        self._unmetric = {p.index: p.odom_from_base for p in places if p.motion != "metric"}
        closures = sorted(closures, key=lambda closure: closure.query)
        metric = [place for place in places if place.motion == "metric"]
        self._graph = PoseGraph(
            metric, [c for c in closures if not {c.query, c.match} & self._unmetric.keys()]
        )
        self._localiser, self._odometry = Localiser(self._graph), OdometryFactors(config, places)
        self._redundancy, self._continuity = KeyframeRedundancy(), ViewContinuity()
        self._newest: Keyframe | Place | None = places[-1] if places else None
        self._suggestion: tuple[Pose, Pose | None] | None = None
        self._given: Closure | None = None
        """The suggested pose that joined the newest odometry tree to the map, if one did."""
        self._map_from_odom: Pose = np.eye(4)
        self._keeping, self._misses = True, 0
        self._root = max(
            (place.index for place in metric if place.odometry_edge is None), default=0
        )
        self._joins = 0
        """Accepted closures from the newest odometry tree, which starts at `_root`, to others."""
        self._sequences = SequenceFilter()
        self._linked: set[int] = set()
        """The sessions that only closures without odometry join to an anchored one."""
        self._record(ClosureUpdate(tuple(closures)))
        for closure in closures:
            if {closure.query, closure.match} & self._unmetric.keys():
                self._link(self._session_of[closure.query], [closure])
        if places and places[-1].index in self._graph:
            self._localiser.restart(places[-1].index)

    def add(
        self, keyframe: Keyframe, closure: Closure | None, candidates: Sequence[Candidate] = ()
    ) -> KeyframeResult:
        """Take the next keyframe, with the closure that has it as query if there is one."""
        result = self._add(keyframe, closure, candidates)
        if keyframe.motion == "metric" and not result.anchored:
            result = replace(result, covariance=UNKNOWN.copy())
        return replace(result, drift_state=self._graph.drift.state)

    def resume(self, last: Place) -> None:
        """Carry on after a restart from the last keyframe, if that was not kept."""
        if self._newest and last.index > self._newest.index:
            self._newest, self._odometry = last, OdometryFactors(self._config, [last])
            self._keeping = False
            self._localiser.restart(None)
            if last.odometry_edge and last.odometry_edge.parent in self._graph:
                self._localiser.resume(last.odometry_edge)

    def _add(
        self, keyframe: Keyframe, closure: Closure | None, candidates: Sequence[Candidate]
    ) -> KeyframeResult:
        previous = self._newest
        if closure and closure.match < closure.query and closure.match not in self._session_of:
            closure = None  # The verifier tries a match's neighbours, which may not have been kept.
        check_keyframe(keyframe, closure, previous.index if previous else -1, self._session_of)
        self._newest = keyframe
        consecutive = previous is not None and keyframe.index == previous.index + 1
        self._continuity.see(keyframe.words, keyframe.features.descriptors, consecutive)
        step = self._odometry.step_to(keyframe)
        if step:
            self._localiser.advance(step, self._continuity.broken, self._continuity.severed)
        else:
            self._localiser.restart(None)
        if not previous or (previous.session, previous.motion) != (
            keyframe.session,
            keyframe.motion,
        ):
            self._keeping, self._misses, self._map_from_odom = True, MAX_MISSES_IN_DOUBT, np.eye(4)
            self._sequences = SequenceFilter()
        self._keeping &= not self.localising
        fix = self._fix(keyframe, candidates)

        if self._keeping:
            return self._keep(keyframe, fix or closure, step, vouched=fix is not None)
        result = self._localise(keyframe, fix or closure, vouched=fix is not None)
        if self.localising:
            return result
        if not self._has_left(result, step):
            return replace(result, nearest=self._nearest(result))
        self._keeping, is_guess = True, self._localiser.is_guess
        return self._keep(keyframe, closure, None if is_guess else result.odometry_edge)

    def suggest(self, map_from_base: Pose, odom_from_base: Pose | None = None) -> None:
        """Give a rough pose, which takes effect at the next keyframe.

        It is the robot's when the odometry read `odom_from_base`, or else at that keyframe.
        """
        if not np.isfinite(map_from_base).all():
            raise CatslamError("the suggested pose is not finite; give it again")
        self._suggestion = map_from_base, odom_from_base

    def solve_pending(self) -> None:
        """Bring the poses up to date with every accepted closure."""
        self._graph.solve_pending()

    def component(self, index: int) -> int | None:
        """The connected component of a kept keyframe. None if its pose is not metric."""
        return self._graph.component(index) if index in self._graph else None

    def indices(self) -> Array:
        """Of the kept keyframes."""
        return np.fromiter(self._session_of, np.int64)

    def anchored(self) -> Array:
        """For each kept keyframe, whether it has a known relation to the map's first session."""
        return np.fromiter(map(self._is_anchored, self._session_of), bool)

    def poses(self) -> Pose:
        """`map_from_base` of the kept keyframes. One that is not metric keeps its odometry."""
        if not self._unmetric:
            return self._graph.poses()
        unmetric = np.isin(self.indices(), list(self._unmetric))
        poses = np.empty((len(unmetric), 4, 4))
        poses[unmetric], poses[~unmetric] = list(self._unmetric.values()), self._graph.poses()
        return poses

    def _fix(self, keyframe: Keyframe, candidates: Sequence[Candidate]) -> Closure | None:
        """The closure that places this keyframe outright: from a suggestion, or by its view."""
        suggestion, self._suggestion = self._suggestion, None
        if keyframe.motion != "metric" or not (suggestion or candidates):
            return None
        candidates = [candidate for candidate in candidates if candidate.match in self._session_of]
        edge = self._localiser.odometry_edge
        is_placed = edge is not None and self._graph.is_anchored(edge.parent)
        if suggestion is None:
            reach_m = self._config.verifier.max_distance_m
            return (
                None if is_placed else relocalisation.sole_place(candidates, self._graph, reach_m)
            )
        is_open = self._is_only_given if self._keeping else self._localiser.in_doubt
        if is_placed and not (self.localising or is_open):
            log.warning(
                "a suggested pose has no effect while mapping from a known place; if the robot "
                "was carried, call new_session first"
            )
            return None
        pose, then = suggestion
        pose = pose if then is None else pose @ invert(then) @ keyframe.odom_from_base
        return relocalisation.suggested_place(keyframe.index, pose, candidates, self._graph)

    @property
    def _is_only_given(self) -> bool:
        return self._given is not None and self._joins == 1

    def _keep(
        self,
        keyframe: Keyframe,
        closure: Closure | None,
        edge: OdometryEdge | None,
        vouched: bool = False,
    ) -> KeyframeResult:
        index, graph, revision = keyframe.index, self._graph, self._graph.revision
        self._session_of[index] = keyframe.session
        if keyframe.motion != "metric":
            self._unmetric[index] = keyframe.odom_from_base
        else:
            start = edge or self._map_from_odom @ keyframe.odom_from_base
            # Keeping may be resuming across an earlier break in the view.
            is_resumed = edge is not None and edge.parent != index - 1 and self._localiser.in_doubt
            graph.add(index, start, suspect=self._continuity.severed or is_resumed)
            self._localiser.restart(index)
            if edge is None:
                self._root, self._joins, self._given = index, 0, None

        update, kidnap = ClosureUpdate(), None
        if closure:
            judged = index in graph and closure.match in graph
            if judged:
                position, replaces = (
                    keyframe.odom_from_base[:3, 3],
                    self._given if vouched else None,
                )
                update = graph.add_closure(closure, position, vouched, replaces)
                if vouched or self._given in update.withdrawn:
                    self._given = closure if closure.method == "given" else None
                kidnap = graph.kidnap()
            else:
                update = self._judge_without_odometry(keyframe, closure)
            self._record(update)
            is_sure = closure.match >= self._root or self._joins >= SURE_JOIN
            counts = (judged and is_sure) or index not in graph
            if counts and closure in update.accepted and self._redundancy.is_enough(closure):
                self._keeping = False
                graph.solve_pending()
        graph.solve_if_due()
        self._misses = 0 if closure in update.accepted else MAX_MISSES_IN_DOUBT
        if index in graph:
            pose, covariance = graph.map_from_base(index), graph.covariance.copy()
            anchored = graph.is_anchored(index)
        else:
            pose, covariance = keyframe.odom_from_base, np.zeros((6, 6))
            anchored = self._session_is_anchored(keyframe.session)
        self._map_from_odom = pose @ invert(keyframe.odom_from_base)
        revised = graph.revision != revision
        return KeyframeResult(
            index, update, pose, covariance, revised, True, edge, anchored, kidnap=kidnap
        )

    def _localise(
        self, keyframe: Keyframe, closure: Closure | None, vouched: bool
    ) -> KeyframeResult:
        metric, update = keyframe.motion == "metric", ClosureUpdate()
        if closure and vouched:
            self._localiser.place(closure)
            update = ClosureUpdate(() if closure.method == "given" else (closure,))
        elif closure and metric and closure.match in self._graph:
            position = keyframe.odom_from_base[:3, 3]
            update = ClosureUpdate(self._localiser.add_closure(closure, position))
        elif closure:
            update = self._judge_without_odometry(keyframe, closure)
            self._misses -= closure.log_odds > 0  # Nothing speaks against it, so no miss.
        is_found = vouched or bool(update.accepted)
        self._misses = 0 if is_found else self._misses + (not self._continuity.featureless)

        edge, pose = (
            self._localiser.odometry_edge if metric else None,
            keyframe.odom_from_base,
        )
        if edge:
            pose = self._graph.map_from_base(edge.parent) @ edge.parent_from_base
            if self._misses and not self._continuity.featureless and self._passes_at(pose):
                self._localiser.miss()
            covariance = edge.covariance
            anchored = self._graph.is_anchored(edge.parent) and not self._localiser.is_refuted
            self._map_from_odom = pose @ invert(keyframe.odom_from_base)
        elif metric:
            covariance, anchored = UNKNOWN, False
        else:
            covariance, anchored = np.zeros((6, 6)), self._session_is_anchored(keyframe.session)
        return KeyframeResult(
            keyframe.index, update, pose, covariance.copy(), False, False, edge, anchored
        )

    def _judge_without_odometry(self, keyframe: Keyframe, closure: Closure) -> ClosureUpdate:
        accepted = self._sequences.add_closure(closure)
        self._link(keyframe.session, accepted)
        return ClosureUpdate(accepted)

    def _has_left(self, result: KeyframeResult, step: OdometryEdge | None) -> bool:
        """Whether the robot has left the mapped area, so that keeping must resume."""
        if self._misses <= (MAX_MISSES_IN_DOUBT if self._localiser.in_doubt else MAX_MISSES):
            return False
        if self._continuity.featureless:
            return False
        if result.odometry_edge is None or step is None:
            return True
        return self._passes_at(result.map_from_base, distance_m(step.parent_from_base)) < MAX_PASSES

    def _passes_at(self, map_from_base: Pose, step_m: float = 0.0) -> int:
        """How many kept passes went by this place, facing the same way."""
        indices, distances_m, cosines = self._graph.around(map_from_base)
        near = indices[(distances_m < 2 * max(self._spacing_m, step_m)) & (cosines > SAME_HEADING)]
        return int(len(near) and 1 + np.count_nonzero(np.diff(near) > PASS_GAP))

    def _nearest(self, result: KeyframeResult) -> OdometryEdge | None:
        """From the kept keyframe with the most similar view, if the pose is fit to draw from."""
        edge, is_confirmed = result.odometry_edge, bool(result.closures.accepted)
        is_sure = is_confirmed or (self._misses <= MAX_MISSES and not self._localiser.is_guess)
        if edge is None or not (result.anchored and is_sure):
            return None
        indices, distances_m, cosines = self._graph.around(result.map_from_base)
        parent = int(indices[np.argmin(distances_m + HALF_TURN_M * (1 - cosines) / 2)])
        parent = parent if self._graph.is_anchored(parent) else edge.parent
        offset = invert(self._graph.map_from_base(parent)) @ result.map_from_base
        return OdometryEdge(parent, offset, edge.covariance)

    def _record(self, update: ClosureUpdate) -> None:
        self._redundancy.record(update)
        self._joins += sum(c.match < self._root <= c.query for c in update.accepted)
        self._joins -= sum(c.match < self._root <= c.query for c in update.withdrawn)

    def _link(self, session: int, accepted: Iterable[Closure]) -> None:
        if any(self._is_anchored(closure.match) for closure in accepted):
            self._linked.add(session)

    def _is_anchored(self, index: int) -> bool:
        """Whether a kept keyframe has a known relation to the map's first session."""
        if index in self._graph and self._graph.is_anchored(index):
            return True
        return self._session_is_anchored(self._session_of[index])

    def _session_is_anchored(self, session: int) -> bool:
        return session in self._linked or session == next(iter(self._session_of.values()), None)
