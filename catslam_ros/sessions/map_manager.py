"""The multi-session map: switches between mapping and localising, and holds keyframe poses."""

import logging
from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import replace

import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.config import Config
from catslam_ros.geometry.poses import distance_m, invert
from catslam_ros.graph.checks import check_keyframe
from catslam_ros.graph.consistency.sequences import SequenceFilter
from catslam_ros.graph.odometry_factors import OdometryFactors
from catslam_ros.records.closures import Candidate, Closure, ClosureUpdate, Kidnap
from catslam_ros.records.keyframes import Keyframe, KeyframeIndex, KeyframeSummary, OdometryEdge
from catslam_ros.records.stages import KeyframeResult
from catslam_ros.sessions import relocalisation
from catslam_ros.sessions.continuity import BREAK_NATS, DOUBT_NATS
from catslam_ros.sessions.join import Join
from catslam_ros.sessions.kept_map import KeptMap
from catslam_ros.sessions.kidnap_detector import KidnapDetector
from catslam_ros.sessions.kidnap_odds import KidnapOdds
from catslam_ros.sessions.localiser import Localiser
from catslam_ros.sessions.redundancy import KeyframeRedundancy, from_nearest, passes_at

log = logging.getLogger(__name__)

# Keeping resumes after more keyframes than this without an accepted closure; later if in doubt.
MAX_MISSES = 5
MAX_MISSES_IN_DOUBT = 12
# Where so many passes were kept and closures still fail, one more would not help.
MAX_PASSES = 4
# The covariance of a pose that bears no relation to the map.
UNKNOWN = np.diag([1e3, 1e3, 1e3, np.pi, np.pi, np.pi]) ** 2


class MapManager:
    """The multi-session map manager, which decides which keyframes are kept and holds their poses.

    It takes keyframes in order. `places` and `closures` are those of a saved map, if any, and
    `fetch` reads a kept keyframe's view.
    """

    def __init__(
        self,
        config: Config,
        places: Sequence[KeyframeSummary] = (),
        closures: Sequence[Closure] = (),
        fetch: Callable[[int], Keyframe | None] = lambda _: None,
    ) -> None:
        self.localising = False
        """While set, nothing is kept and the graph does not change."""
        self._config, self._spacing_m = config, config.keyframes.spacing_m
        closures = sorted(closures, key=lambda closure: closure.query)
        self._map = KeptMap(places, closures)
        self._graph, self._session_of = self._map.graph, self._map.session_of
        self._localiser, self._odometry = Localiser(self._graph), OdometryFactors(config, places)
        self._redundancy = KeyframeRedundancy()
        turn_deg = config.keyframes.turn_deg
        self._kidnaps = KidnapDetector(self._graph, self._localiser, fetch, turn_deg)
        self._continuity = self._kidnaps.continuity
        self._newest: Keyframe | KeyframeSummary | None = places[-1] if places else None
        self._suggestion: tuple[Pose, Pose | None] | None = None
        self._map_from_odom: Pose = np.eye(4)
        self._keeping, self._misses = True, 0
        roots = (p.index for p in places if p.motion == "metric" and p.odometry_edge is None)
        self._join, self._sequences = Join(self._graph, max(roots, default=0)), SequenceFilter()
        self._record(ClosureUpdate(tuple(closures)))
        if given := self._join.restore_given():
            self._kidnaps.kept = KidnapOdds.of_suggestion(given.query)
        if places and places[-1].index in self._graph:
            self._localiser.restart(places[-1].index)

    @property
    def cut(self) -> KeyframeIndex | None:
        """The kept keyframe before which the robot seems to have been carried off.

        From it on, no keyframe is anchored. Its edge stays in the graph, so that the odometry still
        counts against a look-alike, until closures either confirm the edge or prove the kidnap.
        """
        return self._kidnaps.kept.lost_at

    def add(
        self, keyframe: Keyframe, closure: Closure | None, candidates: Sequence[Candidate] = ()
    ) -> KeyframeResult:
        """Take the next keyframe, with the closure that has it as query if there is one."""
        result = self._add(keyframe, closure, candidates)
        if keyframe.motion == "metric" and not result.anchored:
            result = replace(result, covariance=UNKNOWN.copy())
        is_given = self._join.is_only_given if self._keeping else self._localiser.is_suggested
        return replace(result, drift_state=self._graph.drift.state, is_unconfirmed=is_given)

    def resume(self, last: KeyframeSummary) -> None:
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
        if not previous or (previous.session, previous.motion) != (
            keyframe.session,
            keyframe.motion,
        ):
            self._keeping, self._misses, self._map_from_odom = True, MAX_MISSES_IN_DOUBT, np.eye(4)
            self._sequences = SequenceFilter()
        if self._keeping and self.localising:  # Any doubt about the pose carries over.
            self._keeping, self._kidnaps.unkept = False, deepcopy(self._kidnaps.kept)
            self._localiser.is_suggested = self._join.is_only_given and bool(self._kidnaps.kept)
        step = self._odometry.step_to(keyframe)
        self._kidnaps.advance(keyframe, step, self._keeping)
        fix = self._fix(keyframe, candidates)
        seen = filter(None, (closure, *(candidate.closure for candidate in candidates)))
        self._kidnaps.weigh(keyframe, (c for c in seen if c.match in self._graph), self._keeping)

        if self._keeping:
            return self._keep(keyframe, fix or closure, step, trusted=fix is not None)
        result = self._localise(keyframe, fix or closure, trusted=fix is not None)
        if self.localising:
            return result
        edge, unkept = result.odometry_edge, self._kidnaps.unkept
        if not self._has_left(result, step):
            # Only a closure of its own shows that a keyframe is fit to draw from.
            if edge and result.anchored and result.closures.accepted:
                return replace(result, nearest=from_nearest(self._graph, edge))
            return result
        self._keeping, self._kidnaps.unkept = True, KidnapOdds()
        self._kidnaps.kept.adopt(keyframe.index, unkept)
        is_known = unkept.lost_at is None and not self._localiser.is_guess
        edge = self._join.within_tree(edge, self._localiser) if edge and is_known else None
        return self._keep(keyframe, closure, edge)

    def suggest(self, map_from_base: Pose, odom_from_base: Pose | None = None) -> None:
        """Give a rough pose, which takes effect at the next keyframe.

        It is the robot's when the odometry read `odom_from_base`, or else at that keyframe.
        """
        relocalisation.check_suggestion(map_from_base, self.poses()[self.anchored()])
        self._suggestion = map_from_base, odom_from_base

    def solve_pending(self) -> None:
        """Bring the poses up to date with every accepted closure."""
        self._graph.solve_pending()

    def component(self, index: KeyframeIndex) -> int | None:
        """The connected component of a kept keyframe. None if its pose is not metric."""
        return self._graph.component(index) if index in self._graph else None

    def indices(self) -> Array:
        """Of the kept keyframes."""
        return self._map.indices()

    def anchored(self) -> Array:
        """For each kept keyframe, whether it has a known pose in the map's frame, in metres."""
        return np.array([i in self._graph and self._is_anchored(i) for i in self._session_of], bool)

    def poses(self) -> Pose:
        """`map_from_base` of the kept keyframes. One that is not metric keeps its odometry."""
        return self._map.poses()

    def _fix(self, keyframe: Keyframe, candidates: Sequence[Candidate]) -> Closure | None:
        """The closure that places this keyframe outright: from a suggestion, or by its view."""
        suggestion, self._suggestion = self._suggestion, None
        if keyframe.motion != "metric" or not (suggestion or candidates):
            return None
        candidates = [candidate for candidate in candidates if candidate.match in self._session_of]
        edge = self._localiser.odometry_edge
        doubt_nats = -np.inf if self._keeping else self._kidnaps.unkept.recent_nats
        is_placed = edge is not None and self._graph.is_anchored(edge.parent) and doubt_nats < 0
        if suggestion is None:
            reach_m = self._config.verifier.max_distance_m
            return (
                None if is_placed else relocalisation.sole_place(candidates, self._graph, reach_m)
            )
        is_open = self._join.is_only_given if self._keeping else self._in_doubt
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
    def _in_doubt(self) -> bool:
        unkept = self._kidnaps.unkept
        is_lost = unkept.lost_at is not None
        return self._localiser.is_guess or is_lost or unkept.recent_nats >= DOUBT_NATS

    def _keep(
        self,
        keyframe: Keyframe,
        closure: Closure | None,
        edge: OdometryEdge | None,
        trusted: bool = False,
    ) -> KeyframeResult:
        index, graph, revision = keyframe.index, self._graph, self._graph.revision
        self._map.add(keyframe, edge or self._map_from_odom @ keyframe.odom_from_base)
        if index in graph:
            self._localiser.restart(index)
            if edge is None:
                self._join, self._kidnaps.kept = Join(graph, index), KidnapOdds()

        update, kidnap = ClosureUpdate(), None
        if closure and index in graph and closure.match in graph:
            update, kidnap = self._judge(keyframe, closure, trusted)
        elif closure:
            update = self._judge_without_odometry(keyframe, closure)
        if (given := self._join.given) and self.cut == given.query:
            update = replace(update, withdrawn=update.withdrawn + graph.withdraw(given).withdrawn)
            self._join.given, self._kidnaps.kept = None, KidnapOdds()
        update = self._record(update)
        if closure and closure in update.accepted and self.cut is None:
            counts = closure.match in graph or index not in graph
            if counts and not self._join.is_only_given and self._redundancy.is_enough(closure):
                self._keeping = False
                graph.solve_pending()
        graph.solve_if_due()
        self._misses = 0 if closure in update.accepted else MAX_MISSES_IN_DOUBT
        if index in graph:
            pose, covariance = graph.map_from_base(index), graph.covariance.copy()
            anchored = self._is_anchored(index)
        else:
            pose, covariance = keyframe.odom_from_base, np.zeros((6, 6))
            anchored = self._map.is_linked(keyframe.session)
        self._map_from_odom = pose @ invert(keyframe.odom_from_base)
        revised = graph.revision != revision
        return KeyframeResult(
            index, update, pose, covariance, revised, True, edge, anchored, kidnap=kidnap
        )

    def _judge(
        self, keyframe: Keyframe, closure: Closure, trusted: bool
    ) -> tuple[ClosureUpdate, Kidnap | None]:
        graph, join, cut = self._graph, self._join, self.cut
        is_joining = graph.component(closure.match) != graph.component(keyframe.index)
        position, replaces = keyframe.odom_from_base[:3, 3], join.given if trusted else None
        update = graph.add_closure(closure, position, trusted, replaces)
        if cut is not None and is_joining and closure in update.accepted:
            return update, Kidnap((cut,), update.accepted)  # With no loop, it confirms no edge.
        self._kidnaps.kept.confirm(update.accepted)
        if trusted or join.given in update.withdrawn:
            join.given = closure if closure.method == "given" else None
        if closure.method == "given":
            self._kidnaps.kept = KidnapOdds.of_suggestion(keyframe.index)
        return update, graph.kidnap(self._kidnaps.kept.suspects())

    def _localise(
        self, keyframe: Keyframe, closure: Closure | None, trusted: bool
    ) -> KeyframeResult:
        metric, update = keyframe.motion == "metric", ClosureUpdate()
        if closure and trusted:
            self._localiser.place(closure)
            update = ClosureUpdate(() if closure.method == "given" else (closure,))
        elif closure and metric and closure.match in self._graph:
            position, odds = keyframe.odom_from_base[:3, 3], self._kidnaps.unkept
            doubt_nats = 0.0 if odds.lost_at is not None else odds.recent_nats - BREAK_NATS
            update = ClosureUpdate(self._localiser.add_closure(closure, position, doubt_nats))
            for accepted in () if self.localising else update.accepted:
                self._join.support(accepted, position)
        elif closure:
            update = self._judge_without_odometry(keyframe, closure)
            self._misses -= closure.log_odds > 0  # Nothing speaks against it, so no miss.
        is_found = trusted or bool(update.accepted)
        if is_found:
            is_given = self._localiser.is_suggested
            self._kidnaps.unkept = (
                KidnapOdds.of_suggestion(keyframe.index) if is_given else KidnapOdds()
            )
        self._misses = 0 if is_found else self._misses + (not self._continuity.featureless)

        edge, pose = (
            self._localiser.odometry_edge if metric else None,
            keyframe.odom_from_base,
        )
        if edge:
            pose = self._graph.map_from_base(edge.parent) @ edge.parent_from_base
            covariance = edge.covariance
            anchored = self._is_anchored(edge.parent) and self._kidnaps.unkept.lost_at is None
            self._map_from_odom = pose @ invert(keyframe.odom_from_base)
        elif metric:
            covariance, anchored = UNKNOWN, False
        else:
            covariance, anchored = np.zeros((6, 6)), self._map.is_linked(keyframe.session)
        return KeyframeResult(
            keyframe.index, update, pose, covariance.copy(), False, False, edge, anchored
        )

    def _judge_without_odometry(self, keyframe: Keyframe, closure: Closure) -> ClosureUpdate:
        accepted = self._sequences.add_closure(closure)
        self._map.link(keyframe.session, accepted)
        return ClosureUpdate(accepted)

    def _has_left(self, result: KeyframeResult, step: OdometryEdge | None) -> bool:
        """Whether the robot has left the mapped area, so that keeping must resume."""
        if self._misses <= (MAX_MISSES_IN_DOUBT if self._in_doubt else MAX_MISSES):
            return False
        if self._continuity.featureless:
            return False
        if result.odometry_edge is None or step is None or self._join.is_unsure:
            return True
        radius_m = 2 * max(self._spacing_m, distance_m(step.parent_from_base))
        return passes_at(self._graph, result.map_from_base, radius_m) < MAX_PASSES

    def _record(self, update: ClosureUpdate) -> ClosureUpdate:
        self._redundancy.record(update)
        return self._join.record(update)

    def _is_anchored(self, index: KeyframeIndex) -> bool:
        """Whether a keyframe of the graph has a known relation to the map's first session."""
        return self._graph.is_anchored(index) and ((cut := self.cut) is None or index < cut)
