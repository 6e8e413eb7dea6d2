"""The robot in a map: where it is, how sure that is, and whether it is mapping or localising."""

import logging
from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import replace

import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.config import Config
from catslam_ros.geometry.laser_scans import scan_of
from catslam_ros.geometry.poses import invert
from catslam_ros.graph.acceptance import why_waiting
from catslam_ros.graph.checks import check_keyframe
from catslam_ros.graph.consistency.sequences import SequenceFilter
from catslam_ros.graph.odometry_factors import OdometryFactors
from catslam_ros.records.closures import Candidate, Closure, ClosureUpdate, Kidnap
from catslam_ros.records.keyframes import Keyframe, KeyframeIndex, KeyframeSummary, OdometryEdge
from catslam_ros.records.stages import KeyframeResult
from catslam_ros.sessions import relocalisation
from catslam_ros.sessions.continuity import BREAK_NATS, DOUBT_NATS
from catslam_ros.sessions.georeferencer import Georeferencer
from catslam_ros.sessions.join import Join
from catslam_ros.sessions.kept_map import KeptMap
from catslam_ros.sessions.kidnap_detector import KidnapDetector
from catslam_ros.sessions.kidnap_odds import KidnapOdds
from catslam_ros.sessions.localiser import Doubt, Localiser
from catslam_ros.sessions.retention import Retention, from_nearest
from catslam_ros.sessions.scan_closures import Findings, ScanClosures, Situation

log = logging.getLogger(__name__)

UNKNOWN = np.diag([1e3, 1e3, 1e3, np.pi, np.pi, np.pi]) ** 2
"""The covariance of a pose that bears no relation to the map."""


class RobotSession:
    """Takes keyframes in order, places each in the map, and adds to it those that are kept.

    `fetch` reads a kept keyframe's view.
    """

    def __init__(
        self,
        config: Config,
        kept_map: KeptMap,
        fetch: Callable[[int], Keyframe | None] = lambda _: None,
    ) -> None:
        self.localising = False
        """While set, nothing is kept and the map does not change."""
        self.map = kept_map
        self._graph = graph = kept_map.graph
        self._config = config
        self._odometry = OdometryFactors(config, kept_map.newest)
        self._localiser = Localiser(graph, kept_map.acceptance)
        self._kidnaps = KidnapDetector(graph, self._localiser, fetch, config.keyframes.turn_deg)
        self._scans = ScanClosures(kept_map, self._localiser, self._kidnaps, fetch)
        self.earth = Georeferencer(graph, config.verifier.max_distance_m)
        self._is_blind = False
        self._retention = Retention(graph, config.keyframes.spacing_m)
        self._join = Join(kept_map)
        self._sequences = SequenceFilter()
        self._suggestion: tuple[Pose, Pose | None] | None = None
        self._map_from_odom: Pose = np.eye(4)
        self._record(ClosureUpdate(tuple(kept_map.closures())))
        if given := self._join.restore_given():
            self._kidnaps.kept = KidnapOdds.of_suggestion(given.query)
        if kept_map.newest and kept_map.newest.index in graph:
            self._localiser.restart(kept_map.newest.index)

    @property
    def cut(self) -> KeyframeIndex | None:
        """The kept keyframe before which the robot seems to have been carried off.

        From it on, no keyframe is anchored. Its edge stays in the graph, so that the odometry still
        counts against a look-alike, until closures either confirm the edge or prove the kidnap.
        """
        return self._kidnaps.kept.lost_at

    @property
    def doubt(self) -> Doubt:
        """The gravest reason to doubt the robot's pose relative to the kept keyframes."""
        if self._retention.is_keeping:
            return Doubt.SUGGESTED if self._join.is_only_given else Doubt.NONE
        odds = self._kidnaps.unkept
        if odds.lost_at is not None:
            return Doubt.LOST
        by_view = Doubt.VIEW_BROKE if odds.recent_nats >= DOUBT_NATS else Doubt.NONE
        return max(self._localiser.doubt, by_view)

    def is_anchored(self, index: KeyframeIndex) -> bool:
        """Whether a kept keyframe is anchored in the graph, and comes before any cut."""
        return self._graph.components.is_anchored(index) and (self.cut is None or index < self.cut)

    def anchored(self) -> Array:
        """The same for each kept keyframe."""
        return np.fromiter(map(self.is_anchored, self.map.session_of), bool)

    def add(
        self, keyframe: Keyframe, closure: Closure | None, candidates: Sequence[Candidate] = ()
    ) -> KeyframeResult:
        """Take the next keyframe, with the closure that has it as query if there is one."""
        if closure and closure.match < closure.query and closure.match not in self.map.session_of:
            closure = None  # The verifier tries a match's neighbours, which may not have been kept.
        step = self._advance(keyframe, closure)
        is_keeping = self._retention.is_keeping
        scan = scan_of(keyframe.cloud) if keyframe.motion == "metric" else None
        self._is_blind = self._kidnaps.continuity.featureless and not scan
        self.earth.see(keyframe, step)
        found = self._near_the_fix(Findings(closure, candidates))
        is_elsewhere = closure is not found.closure
        if scan:
            found = self._scans.add(keyframe, scan, found, self._situation(keyframe))
            found = self._near_the_fix(found)
        closure, candidates, rival, by_scan, conflicts, refusal = found
        fix = self._fix(keyframe, candidates)
        seen = filter(None, (closure, rival, *(candidate.closure for candidate in candidates)))
        seen = filter(lambda each: each.match in self._graph, seen)
        missed = self._kidnaps.weigh(
            keyframe, seen, is_keeping, is_keeping and self._join.is_unsure, conflicts
        )
        if is_keeping:
            result = self._keep(
                keyframe, fix or closure, step, fix is not None, missed, None if fix else rival
            )
        else:
            result = self._localise(keyframe, fix or closure, trusted=fix is not None)
            if not self.localising:
                result = self._keep_if_new(keyframe, closure, step, result)
        if keyframe.motion == "metric" and not result.anchored:
            result = replace(result, covariance=UNKNOWN.copy())
        if scan and result.kept:
            self._scans.matcher.remember(keyframe)
        if by_scan:
            closures = replace(result.closures, reason=refusal or result.closures.reason)
            result = replace(result, closure=by_scan, closures=closures)
        elif is_elsewhere:
            closures = replace(result.closures, reason="sensors disagree")
            result = replace(result, closures=closures)
        drift_state = self.map.acceptance.drift.state
        doubt = self.doubt
        result = replace(result, drift_state=drift_state, is_unconfirmed=doubt is Doubt.SUGGESTED)
        is_lost = self.cut is not None or doubt is Doubt.LOST
        return self.earth.finish(keyframe, result, self.cut, is_lost, self.localising)

    def resume(self, last: KeyframeSummary) -> None:
        """Carry on after a restart from the last keyframe, if that was not kept."""
        if self._odometry.previous and last.index > self._odometry.previous.index:
            self._odometry = OdometryFactors(self._config, last)
            self._retention.is_keeping = False
            self._localiser.restart(None)
            if last.odometry_edge and last.odometry_edge.parent in self._graph:
                self._localiser.resume(last.odometry_edge)

    def suggest(self, map_from_base: Pose, odom_from_base: Pose | None = None) -> None:
        """Give a rough pose, which takes effect at the next keyframe.

        It is the robot's when the odometry read `odom_from_base`, or else at that keyframe.
        """
        relocalisation.check_suggestion(map_from_base, self.map.poses()[self.anchored()])
        self._suggestion = map_from_base, odom_from_base

    def _advance(self, keyframe: Keyframe, closure: Closure | None) -> OdometryEdge | None:
        """Check a keyframe, move the robot to it by odometry, and return that step."""
        last = self._odometry.previous
        retention = self._retention
        check_keyframe(keyframe, closure, last.index if last else -1, self.map.session_of)
        if not last or (last.session, last.motion) != (keyframe.session, keyframe.motion):
            retention.start_session()
            self._map_from_odom = np.eye(4)
            self._sequences = SequenceFilter()
        if retention.is_keeping and self.localising:  # Any doubt about the pose carries over.
            if self.doubt is Doubt.SUGGESTED and self._kidnaps.kept:
                self._localiser.mark_suggested()
            retention.is_keeping = False
            self._kidnaps.unkept = deepcopy(self._kidnaps.kept)
        step = self._odometry.step_to(keyframe)
        self._kidnaps.advance(keyframe, step, retention.is_keeping)
        return step

    def _situation(self, keyframe: Keyframe) -> Situation:
        doubt = self.doubt if self.cut is None else Doubt.LOST
        mode = self._retention.is_keeping, self.localising
        return Situation(*mode, self._is_placed, doubt, self._suggested(keyframe), self._older)

    def _older(self) -> Array:
        """The anchored keyframes, less those of a session that only a suggestion has placed."""
        indices = self.map.indices()[self.anchored()]
        given = self._join.given if self._join.is_only_given else None
        indices = indices[indices < given.query] if given else indices
        return np.asarray(indices[self.earth.admits(indices)])

    def _near_the_fix(self, found: Findings) -> Findings:
        """Without the places that the receiver refutes. It vouches for none."""
        named = [found.closure, found.rival, *found.candidates]
        matches = np.array([each.match for each in named if each], int)
        if not (far := set(matches[~self.earth.admits(matches)].tolist())):
            return found
        closure, rival = (
            None if each and each.match in far else each for each in (found.closure, found.rival)
        )
        candidates = [each for each in found.candidates if each.match not in far]
        refusal = found.refusal if closure is found.closure else "sensors disagree"
        return found._replace(closure=closure, candidates=candidates, rival=rival, refusal=refusal)

    @property
    def _is_placed(self) -> bool:
        edge = self._localiser.odometry_edge
        is_carried = not self._retention.is_keeping and self._kidnaps.unkept.recent_nats >= 0
        return bool(edge and self._graph.components.is_anchored(edge.parent) and not is_carried)

    def _suggested(self, keyframe: Keyframe) -> Pose | None:
        """Where a pending suggestion puts this keyframe."""
        if self._suggestion is None:
            return None
        pose, then = self._suggestion
        now = keyframe.odom_from_base if keyframe.unmended is None else keyframe.unmended
        return pose if then is None else pose @ invert(then) @ now

    def _fix(self, keyframe: Keyframe, candidates: Sequence[Candidate]) -> Closure | None:
        """The closure that places this keyframe outright: from a suggestion, or by its view."""
        pose = self._suggested(keyframe)
        self._suggestion = None
        if keyframe.motion != "metric" or (pose is None and not candidates):
            return None
        candidates = [each for each in candidates if each.match in self.map.session_of]
        graph = self._graph
        is_placed = self._is_placed
        if pose is None:
            reach_m = self._config.verifier.max_distance_m
            return None if is_placed else relocalisation.sole_place(candidates, graph, reach_m)
        if is_placed and not (self.localising or self.doubt):
            log.warning(
                "a suggested pose has no effect while mapping from a known place; if the robot "
                "was carried, call new_session first"
            )
            return None
        return relocalisation.suggested_place(keyframe.index, pose, candidates, graph)

    def _keep(
        self,
        keyframe: Keyframe,
        closure: Closure | None,
        edge: OdometryEdge | None,
        trusted: bool = False,
        missed: float = 0.0,
        rival: Closure | None = None,
    ) -> KeyframeResult:
        index = keyframe.index
        graph = self._graph
        revision = self._graph.revision
        self.map.add(keyframe, edge or self._map_from_odom @ keyframe.odom_from_base)
        if index in graph:
            self._localiser.restart(index)
            if edge is None:
                self._join = Join(self.map)
                self._kidnaps.kept = KidnapOdds()

        update = ClosureUpdate()
        kidnap = None
        if closure and index in graph and closure.match in graph:
            update, kidnap = self._judge(keyframe, closure, trusted)
            if rival and rival.match in graph and not kidnap:
                later, kidnap = self._judge(keyframe, rival, trusted=False)
                update = replace(update.then(later), reason=update.reason)
        elif closure:
            update = self._judge_without_odometry(keyframe, closure)
        update = self._record(update)
        if refuted := self._withdraw_refuted(0.0 if update.accepted else missed):
            accepted = tuple(each for each in update.accepted if each not in refuted)
            update = replace(update, accepted=accepted, withdrawn=update.withdrawn + refuted)
        self._retention.count_kept(closure in update.accepted)
        if closure and closure in update.accepted and self.cut is None and not self.doubt:
            counts = closure.match in graph or index not in graph
            if counts and self._retention.is_redundant(closure):
                self._retention.is_keeping = False
                graph.solve_pending()
        graph.solve_if_due()

        if index in graph:
            pose = graph.map_from_base(index)
            covariance = graph.covariance.copy()
            anchored = self.is_anchored(index)
        else:
            pose = keyframe.odom_from_base
            covariance = np.zeros((6, 6))
            anchored = self.map.is_linked(keyframe.session)
        self._map_from_odom = pose @ invert(keyframe.odom_from_base)
        revised = graph.revision != revision
        return KeyframeResult(
            index, update, pose, covariance, revised, True, edge, anchored, kidnap=kidnap
        )

    def _withdraw_refuted(self, missed: float) -> tuple[Closure, ...]:
        """Undo a join or a suggested pose that the views have refuted."""
        given = self._join.given
        if self.cut is None:
            refuted = self._join.refuted(missed)
        else:
            refuted = [given] if given and self.cut == given.query else []
        if refuted:
            self._join.given = None
            self._kidnaps.kept = KidnapOdds()
        updates = (self.map.apply(self.map.acceptance.withdraw(each)) for each in refuted)
        return tuple(each for update in updates for each in self._record(update).withdrawn)

    def _judge(
        self, keyframe: Keyframe, closure: Closure, trusted: bool
    ) -> tuple[ClosureUpdate, Kidnap | None]:
        acceptance = self.map.acceptance
        join = self._join
        label = self._graph.components.label
        is_joining = label(closure.match) != label(keyframe.index)
        position = keyframe.odom_from_base[:3, 3]
        replaces = join.given if trusted else None
        update = self.map.apply(acceptance.judge(closure, position, replaces))
        if self.cut is not None and is_joining and closure in update.accepted:
            # A join closes no loop, so it cannot confirm the suspect edge.
            return update, Kidnap((self.cut,), update.accepted)
        self._kidnaps.kept.confirm(update.accepted)
        if trusted or join.given in update.withdrawn:
            join.given = closure if closure.method == "given" else None
        if closure.method == "given":
            self._kidnaps.kept = KidnapOdds.of_suggestion(keyframe.index)
        return update, acceptance.kidnap(closure, self._kidnaps.kept.suspects())

    def _localise(
        self, keyframe: Keyframe, closure: Closure | None, trusted: bool
    ) -> KeyframeResult:
        metric = keyframe.motion == "metric"
        update = ClosureUpdate()
        if closure and trusted:
            self._localiser.place(closure)
            update = ClosureUpdate(() if closure.method == "given" else (closure,))
        elif closure and metric and closure.match in self._graph:
            position = keyframe.odom_from_base[:3, 3]
            is_lost = self.doubt is Doubt.LOST
            doubt_nats = 0.0 if is_lost else self._kidnaps.unkept.recent_nats - BREAK_NATS
            update = self._localiser.add_closure(closure, position, doubt_nats)
            for accepted in () if self.localising else update.accepted:
                self._join.support(accepted, position)
        elif closure:
            update = self._judge_without_odometry(keyframe, closure)
            self._retention.misses -= closure.log_odds > 0  # Nothing speaks against it.
        if trusted or update.accepted:
            is_given = self._localiser.doubt is Doubt.SUGGESTED
            odds = KidnapOdds.of_suggestion(keyframe.index) if is_given else KidnapOdds()
            self._kidnaps.unkept = odds
            self._retention.misses = 0
        elif not self._is_blind:
            self._retention.misses += 1

        pose = keyframe.odom_from_base
        covariance = np.zeros((6, 6))
        if edge := self._localiser.odometry_edge if metric else None:
            pose = self._graph.map_from_end(edge)
            covariance = edge.covariance.copy()
            anchored = self.is_anchored(edge.parent) and self.doubt is not Doubt.LOST
            self._map_from_odom = pose @ invert(keyframe.odom_from_base)
        else:
            anchored = not metric and self.map.is_linked(keyframe.session)
        return KeyframeResult(
            keyframe.index, update, pose, covariance, False, False, edge, anchored
        )

    def _keep_if_new(
        self,
        keyframe: Keyframe,
        closure: Closure | None,
        step: OdometryEdge | None,
        localised: KeyframeResult,
    ) -> KeyframeResult:
        """Keep a keyframe that was only localised after all, if the robot has left the map."""
        edge = localised.odometry_edge
        doubt = self.doubt
        retention = self._retention
        has_left = retention.has_missed_enough(doubt) and not self._is_blind
        if has_left and edge and step and not self._join.is_unsure:
            has_left = not retention.has_enough_passes(localised.map_from_base, step)
        if not has_left:
            # Only a closure of its own shows that a keyframe is fit to draw from.
            if edge and localised.anchored and localised.closures.accepted:
                return replace(localised, nearest=from_nearest(self._graph, edge))
            return localised
        retention.is_keeping = True
        self._kidnaps.kept.adopt(keyframe.index, self._kidnaps.unkept)
        self._kidnaps.unkept = KidnapOdds()
        is_known = doubt <= Doubt.VIEW_BROKE
        edge = self._join.within_tree(edge, self._localiser) if edge and is_known else None
        return self._keep(keyframe, closure, edge)

    def _judge_without_odometry(self, keyframe: Keyframe, closure: Closure) -> ClosureUpdate:
        accepted = self._sequences.add_closure(closure)
        for each in accepted:
            self.map.link(keyframe.session, each)
        return ClosureUpdate(accepted, reason=why_waiting())

    def _record(self, update: ClosureUpdate) -> ClosureUpdate:
        self._retention.record(update)
        return self._join.record(update)
