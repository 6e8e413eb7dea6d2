"""Decides where to match a keyframe's scan, and combines that with what was verified."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry.laser_scans import LaserScan
from catslam_ros.records.closures import FULL_VIEW_NATS, Appearance, Candidate, Closure, Reason
from catslam_ros.records.keyframes import Keyframe, KeyframeIndex
from catslam_ros.sessions.continuity import BREAK_NATS
from catslam_ros.sessions.kept_map import KeptMap
from catslam_ros.sessions.kidnap_detector import KidnapDetector
from catslam_ros.sessions.localiser import Doubt, Localiser
from catslam_ros.sessions.map_matcher import MapMatcher
from catslam_ros.sessions.relocalisation import agrees

SEARCHES_WHILE_MAPPING = 10
"""After so many keyframes a new session has a path, and the particles search for it."""


class Situation(NamedTuple):
    """What the session knows of the robot's pose as a keyframe comes."""

    is_keeping: bool
    is_localising: bool
    is_placed: bool
    doubt: Doubt
    suggested: Pose | None
    anchored: Callable[[], Array]
    """Gives the keyframes among which the robot may be sought."""


class Findings(NamedTuple):
    """What all the sensors make of one keyframe."""

    closure: Closure | None
    candidates: Sequence[Candidate]
    """The places for a fix."""
    rival: Closure | None = None
    """A verified closure that puts the robot elsewhere than its scan does."""
    by_scan: Closure | None = None
    conflicts: bool = False
    """Whether the scan contradicts the supposed pose."""
    refusal: Reason | None = None
    """Why `by_scan` is not the closure, if it is not."""


class ScanClosures:
    """The laser's part in a session."""

    def __init__(
        self,
        kept_map: KeptMap,
        localiser: Localiser,
        kidnaps: KidnapDetector,
        fetch: Callable[[int], Keyframe | None],
    ) -> None:
        self.matcher = MapMatcher(kept_map.graph, kept_map.acceptance, localiser, fetch)
        self._graph = kept_map.graph
        self._localiser = localiser
        self._kidnaps = kidnaps
        self._searches = 0
        """Keyframes with a scan since the robot was last placed in the map's frame."""

    def add(
        self, keyframe: Keyframe, scan: LaserScan, verified: Findings, now: Situation
    ) -> Findings:
        """Take what the verifier found for a keyframe, and add what its scan shows."""
        closure = verified.closure
        held = around = None
        if closure and closure.appearance.is_shape_only:
            if now.doubt >= Doubt.JUMPED or self._localiser.path_from(closure.match) is None:
                around = closure.match  # No odometry would refute a twin, so one is sought.
            if around is not None or self.matcher.is_next_door(
                keyframe, scan, closure, now.is_keeping
            ):
                held, closure = closure, None
        own, conflicts, place = self._match(keyframe, scan, now, around)
        if own is None or self._kidnaps.camera_refutes(keyframe, own):
            refused = None if closure else own or held
            reason: Reason = "sensors disagree" if own else "too little evidence"
            return Findings(closure, verified.candidates, None, refused, conflicts, reason)
        own, rival = self._combined(own, closure)
        return Findings(own, [*verified.candidates, *filter(None, [place])], rival, own, conflicts)

    def _match(
        self, keyframe: Keyframe, scan: LaserScan, now: Situation, around: KeyframeIndex | None
    ) -> tuple[Closure | None, bool, Candidate | None]:
        """The scan's closure, whether it contradicts the pose, and its place for a fix."""
        matcher = self.matcher
        is_suggested = now.suggested is not None
        if now.suggested is not None:
            own, is_strained, conflicts = matcher.near(
                keyframe, scan, now.anchored(), now.suggested
            )
        else:
            own, is_strained, conflicts = matcher.nearby(keyframe, scan, now.is_keeping)
        self._searches = 0 if now.is_placed or is_suggested else self._searches + 1
        is_lost = self._searches > 0 and (
            now.is_localising or self._searches <= SEARCHES_WHILE_MAPPING
        )
        is_lost |= around is not None or (now.doubt is Doubt.SUGGESTED and own is None)
        # The walls fit at a twin too, and only the furniture shows that another place fits better.
        is_suspect = is_strained and (now.is_localising or is_suggested)
        found = None
        if is_lost or is_suspect:
            found = matcher.anywhere(keyframe, scan, now.anchored(), around).closure
        if found and is_lost:
            return found, conflicts, Candidate(found.match, 0, found)
        is_full = found and found.appearance.view_nats >= FULL_VIEW_NATS
        if found and is_full and not (own and self._agree(found, own)):
            self._kidnaps.unkept.suspect(keyframe.index, BREAK_NATS)
            return found, True, None
        if own and is_suggested:
            return own, conflicts, Candidate(own.match, 0, own, is_near_suggestion=True)
        return own, conflicts, None

    def _combined(self, own: Closure, verified: Closure | None) -> tuple[Closure, Closure | None]:
        """A scan's closure, with the evidence of a verified one of the same place. Or else both."""
        if verified is None or verified.match not in self._graph:
            return own, None
        if not self._agree(verified, own):
            return own, verified if verified.match != own.match else None
        ours, theirs = own.appearance, verified.appearance
        lead_nats = max(ours.lead_nats, theirs.lead_nats)
        view_nats = (
            theirs.view_nats if theirs.view_nats < 0 else max(ours.view_nats, theirs.view_nats)
        )
        seen = Appearance(lead_nats, view_nats, theirs.clarity, theirs.is_shape_only)
        return replace(own, log_odds=max(own.log_odds, verified.log_odds), measured=seen), None

    def _agree(self, first: Closure, second: Closure) -> bool:
        return agrees(first, self._graph.map_from_query(second), self._graph)
