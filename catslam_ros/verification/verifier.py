"""Turn a hypothesis into a closure, if the geometry of the two keyframes agrees."""

from collections.abc import Sequence
from dataclasses import replace
from typing import get_args

import numpy as np

from catslam_ros.appearance import hamming
from catslam_ros.config import Config
from catslam_ros.geometry import poses
from catslam_ros.geometry.laser_scans import scan_of
from catslam_ros.records.closures import (
    FULL_VIEW_NATS,
    MAX_WORD_LEAD_NATS,
    Alignment,
    Appearance,
    Candidate,
    Closure,
    Hypothesis,
    Method,
    Reason,
)
from catslam_ros.records.keyframes import Keyframe, KeyframeIndex
from catslam_ros.verification import methods
from catslam_ros.verification.keyframe_cache import Fetch
from catslam_ros.verification.laser.matcher import ScanMatcher
from catslam_ros.verification.methods import VERIFIERS, Pair, Verifier
from catslam_ros.verification.visual import agreement, returns, two_view
from catslam_ros.verification.visual.guided import Guide

CHANCE_LOG_ODDS = -6.0
"""Every hypothesis is tested, since odometry may support it. Below this, a cheap count of matches
comes first, to save time."""
MIN_DISTINCT_IF_CHANCE = 30
MAX_POSITION_SIGMA_M = 0.7
MIN_PATCH_PAIRS = 10
CLEAR_SIGMAS = 4.0
"""Patches that stand so far above chance show the place by one view."""
UNMEASURED = ("two_view", "patches")


class GeometricVerifier:
    """Chooses the pairs of keyframes to test, and combines the verifiers' results into one."""

    def __init__(
        self, config: Config, fetch: Fetch, verifiers: Sequence[Verifier] = VERIFIERS
    ) -> None:
        """`fetch` gives the keyframe of an index, the query included."""
        self._config = config
        self._fetch = fetch
        self._verifiers = verifiers
        self._scans = ScanMatcher(fetch)
        self._reasons: set[Reason] = set()

    @property
    def reason(self) -> Reason:
        """Why the last call of `verify` gave no closure."""
        return max(self._reasons, key=get_args(Reason).index, default="not examined")

    def verify(self, hypothesis: Hypothesis) -> Closure | None:
        """Corners are matched over the whole image, and failing that where patches correspond."""
        self._reasons = set()
        if (query := self._fetch(hypothesis.query)) is None:
            return None
        return self._by_nearby(query, hypothesis) or self._by_patches(query, hypothesis)

    def examine(self, query: KeyframeIndex, match: KeyframeIndex, measures: bool) -> Candidate:
        """Test a place on one view alone, where any other sensor may veto the pose.

        Unless it `measures` the pose, it only counts the matches, which is far quicker.
        """
        ours, theirs = self._fetch(query), self._fetch(match)
        if ours is None or theirs is None:
            return Candidate(match)
        even_odds = Hypothesis(query, match, 0.0)
        pair = replace(self._pair(ours, theirs, even_odds), has_path=False, reasons=set())
        descriptors = ours.features.descriptors, theirs.features.descriptors
        distinct = hamming.match(*descriptors, hamming.DISTINCT_RATIO)
        candidate = Candidate(match, len(distinct[0]))
        if pair.has_images:
            if len(distinct[0]) < methods.MIN_CLOSURE_INLIERS or not pair.is_calibrated:
                return candidate
            candidate = replace(candidate, yaw_rad=two_view.yaw_rad(ours, theirs, distinct))
        return replace(candidate, closure=self._combine(pair)[0]) if measures else candidate

    def _pair(self, query: Keyframe, match: Keyframe, hypothesis: Hypothesis) -> Pair:
        shared = self._fetch, self._config
        return Pair(query, match, hypothesis, *shared, reasons=self._reasons, scans=self._scans)

    def _combine(self, pair: Pair) -> tuple[Closure | None, list[Alignment]]:
        """The closure of the first verifier whose pose stands, and the far or vague ones before."""
        missed: list[Alignment] = []
        for verifier in self._verifiers:
            others = [other for other in self._verifiers if other.sensor != verifier.sensor]
            checks = others if verifier.needs_check else []
            found = None if any(v.rules_out(pair) for v in checks) else pair.pose_by(verifier)
            if found is None:
                continue
            if any(v.contradicts(pair, found) for v in checks):
                pair.reasons.add("sensors disagree")
            elif verifier.method not in UNMEASURED and (self._is_far(found) or _is_vague(found)):
                pair.reasons.add("too far" if self._is_far(found) else "pose too vague")
                missed.append(found)
            elif not pair.has_path and any(v.contradicts(pair, found) for v in others):
                break
            else:
                return _closure(pair, verifier.method, found), missed
        are_few = pair.has_images and not pair.has_matches
        pair.reasons.add("too few matches" if are_few else "no pose fits")
        return None, missed

    def _by_nearby(self, query: Keyframe, hypothesis: Hypothesis) -> Closure | None:
        """Test the nearest keyframe and, if the hypothesis is probable, those on either side."""
        probable = hypothesis.looks_probable
        nearby = range(max(hypothesis.match - probable, 0), hypothesis.match + probable + 1)
        indices = sorted(nearby, key=lambda index: abs(index - hypothesis.position))
        if not query.has_image and scan_of(query.cloud):  # Its search covers the neighbours.
            indices = indices[: probable and not hypothesis.is_tracked]
        rough = list[Closure]()
        for index in indices:
            if (match := self._fetch(index)) is None:
                continue
            if returns.is_still_leaving(query, match, self._fetch):
                self._reasons.add("still in view")
                continue
            pair = self._pair(query, match, hypothesis)
            is_chance = hypothesis.log_odds < CHANCE_LOG_ODDS and pair.has_images
            if is_chance and returns.distinct_matches(query, match) < MIN_DISTINCT_IF_CHANCE:
                self._reasons.add("too few matches")
                continue
            closure, missed = self._combine(pair)
            if closure and self._is_from_afar(pair, closure):
                self._reasons.add("still in view")
            elif closure and closure.method == "pnp" and query.landmarks:
                rough.append(closure)  # The depth may serve with a neighbour.
            elif closure:
                return closure
            # A deep scene looks the same from metres ahead. The pose says where to look next.
            for found in missed:
                nearer = returns.nearest_to(found.match_from_query, match, self._fetch)
                if len(indices) == len(nearby) and nearer not in indices:
                    indices.append(nearer)
        return min(rough, key=lambda closure: np.trace(closure.covariance), default=None)

    def _by_patches(self, query: Keyframe, hypothesis: Hypothesis) -> Closure | None:
        """A metric pose from guided corners, or else a closure on the patches alone."""
        seen = hypothesis.patch_match
        if not seen or hypothesis.log_odds < CHANCE_LOG_ODDS:
            return None
        match = self._fetch(seen.keyframe)
        if not (match and match.patches):
            return None
        pair = self._pair(query, match, hypothesis)
        # Patches fit any place of the same kind, and odometry alone would accept one that is near.
        least_sigmas = CLEAR_SIGMAS if pair.is_measurable else 0.0
        if not (hypothesis.looks_probable or seen.sigmas > least_sigmas):
            return None
        if returns.is_still_leaving(query, match, self._fetch):
            self._reasons.add("still in view")
            return None
        turned = hypothesis.reversed and len(query.rig) > 1
        if pair.is_calibrated:
            if len(seen.pairs) < MIN_PATCH_PAIRS:
                return None
            pair.guide = guide = Guide(query, match, seen.pairs)
            closure, missed = self._combine(pair) if pair.is_measurable else (None, [])
            if any(map(self._is_far, missed)):
                return None
            if closure:
                return closure
            turned = abs(guide.turn_rad) > np.pi / 2
            unexplained_rad = abs(abs(guide.turn_rad) - np.pi * turned), guide.parallax_rad
            if max(unexplained_rad) > methods.UNMEASURED_SIGMA_RAD:
                self._reasons.add("no pose fits")
                return None
        if pair.is_measurable and hypothesis.lead <= MAX_WORD_LEAD_NATS:
            return None  # Words alone are no excuse for a pose that could not be measured.
        return _closure(pair, "patches", pair.same_place(turned, len(seen.pairs)))

    def _is_from_afar(self, pair: Pair, closure: Closure) -> bool:
        """A few distant features fit a pose "here" from far down the same street."""
        if closure.method != "pnp" or closure.inliers >= 2 * methods.MIN_CLOSURE_INLIERS:
            return False
        now = returns.distinct_matches(pair.query, pair.match)
        return not returns.fits_best_here(pair.query, pair.match, self._fetch, now)

    def _is_far(self, found: Alignment) -> bool:
        return not poses.distance_m(found.match_from_query) <= self._config.verifier.max_distance_m


def _is_vague(found: Alignment) -> bool:
    """Height is left out, since a planar laser cannot measure it."""
    return not np.trace(found.covariance[:2, :2]) <= MAX_POSITION_SIGMA_M**2


def _closure(pair: Pair, method: Method, found: Alignment) -> Closure:
    return Closure(
        query=pair.hypothesis.query,
        match=pair.match.index,
        log_odds=pair.hypothesis.log_odds,
        reversed=bool(found.match_from_query[0, 0] < 0),
        method=method,
        inliers=found.inliers,
        metric=method not in UNMEASURED,
        match_from_query=found.match_from_query,
        covariance=found.covariance,
        measured=_appearance(pair, method, found.view_nats),
    )


def _appearance(pair: Pair, method: Method, nats: float | None) -> Appearance:
    """Patches are already in the lead, so only corners add to the agreement."""
    guess = pair.hypothesis
    is_shape_only = nats is not None
    if nats is None:
        nats = (
            0.0 if method == "patches" else agreement.view_nats(pair.query, pair.match, pair.fetch)
        )
    by_patches = guess.patch_match.sigmas / CLEAR_SIGMAS if guess.patch_match else 1.0
    # A small map gives low odds to any place, which must not outweigh a full match in depth.
    lead = max(guess.lead, 0.0) if method == "stereo" and nats >= FULL_VIEW_NATS else guess.lead
    clarity = by_patches + 2 * max(nats, 0.0) / FULL_VIEW_NATS
    return Appearance(lead, nats, clarity, is_shape_only=is_shape_only)
