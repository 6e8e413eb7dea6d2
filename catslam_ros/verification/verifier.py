"""Turn a hypothesis into a closure, if the geometry of the two keyframes agrees."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from catslam_ros.appearance import hamming
from catslam_ros.arrays import Array, Pose
from catslam_ros.config import Config
from catslam_ros.geometry import poses
from catslam_ros.geometry.clouds import Cloud
from catslam_ros.records.closures import Candidate, Closure, Hypothesis, Method, PatchMatch
from catslam_ros.records.keyframes import Keyframe, KeyframeIndex
from catslam_ros.verification.alignment import Alignment
from catslam_ros.verification.keyframe_cache import Fetch, walk
from catslam_ros.verification.laser import icp
from catslam_ros.verification.visual import agreement, monocular, returns, stereo, two_view
from catslam_ros.verification.visual.guided import Guide

CHANCE_LOG_ODDS = -6.0
"""Every hypothesis is tested, since odometry may vouch for it. Below this, a cheap count of
matches comes first, to save time."""
MIN_DISTINCT_IF_CHANCE = 30
MIN_INLIERS = 20
MAX_POSITION_SIGMA_M = 0.7
UNMEASURED_SIGMA_RAD = 0.3
MIN_PATCH_PAIRS = 10
CLOUD_KEYFRAMES = 30
UNMEASURED = ("two_view", "patches")


class GeometricVerifier:
    """The geometric verifier of loop candidates: by stereo, ICP, PnP, two views or patches."""

    def __init__(self, config: Config, fetch: Fetch) -> None:
        """`fetch` gives the keyframe of an index, the query included."""
        self._config, self._fetch = config, fetch

    def verify(self, hypothesis: Hypothesis) -> Closure | None:
        """Corners are matched over the whole image, and failing that where patches correspond."""
        query = self._fetch(hypothesis.query)
        if query is None:
            return None
        closure, patch_match = self._by_corners(query, hypothesis), hypothesis.patch_match
        if closure is None and patch_match and hypothesis.log_odds >= CHANCE_LOG_ODDS:
            return self._by_patches(query, hypothesis, patch_match)
        return closure

    def examine(
        self, query_index: KeyframeIndex, match_index: KeyframeIndex, measures: bool = True
    ) -> Candidate:
        """Test a place on one view alone. A laser may veto it, and can never vouch for it.

        Unless it `measures` the pose, it only counts the matches, which is far quicker.
        """
        query, match = self._fetch(query_index), self._fetch(match_index)
        if query is None or match is None:
            return Candidate(match_index)
        descriptors = query.features.descriptors, match.features.descriptors
        pairs = hamming.match(*descriptors, hamming.DISTINCT_RATIO)
        if len(pairs[0]) < MIN_INLIERS or not _are_calibrated(query, match):
            return Candidate(match_index, len(pairs[0]))
        found = Candidate(match_index, len(pairs[0]), None, agreement.yaw_rad(query, match, pairs))
        if not measures:
            return found
        even_odds = Hypothesis(query_index, match_index, 0.0)
        for method, pose in self._trials(query, match, even_odds, both_ways=False):
            if self._is_near(method, pose):
                if (query.cloud and match.cloud) and icp.contradicts(
                    self._clouds(query), self._clouds(match), pose.match_from_query
                ):
                    break
                return replace(found, closure=_closure(even_odds, match_index, method, pose))
        return found

    def _by_corners(self, query: Keyframe, hypothesis: Hypothesis) -> Closure | None:
        """Test the nearest keyframe and, if the hypothesis is probable, those on either side."""
        probable, is_chance = hypothesis.looks_probable, hypothesis.log_odds < CHANCE_LOG_ODDS
        nearby = range(max(hypothesis.match - probable, 0), hypothesis.match + probable + 1)
        indices = sorted(nearby, key=lambda index: abs(index - hypothesis.position))
        for index in indices:
            match = self._fetch(index)
            if match is None or returns.is_still_leaving(query, match, self._fetch):
                continue
            if is_chance and returns.distinct_matches(query, match) < MIN_DISTINCT_IF_CHANCE:
                continue
            for method, found in self._trials(query, match, hypothesis):
                if self._is_near(method, found):
                    # A few distant features fit a pose "here" from far down the same street.
                    is_weak = method == "pnp" and found.inliers < 2 * MIN_INLIERS
                    if is_weak and not returns.fits_best_here(query, match, self._fetch):
                        continue
                    return _closure(hypothesis, KeyframeIndex(index), method, found)
                # A deep scene looks the same from metres ahead. The pose says where to look next.
                nearer = returns.nearest_to(found.match_from_query, match, self._fetch)
                if len(indices) == len(nearby) and nearer not in indices:
                    indices.append(nearer)
        return None

    def _by_patches(
        self, query: Keyframe, hypothesis: Hypothesis, patch_match: PatchMatch
    ) -> Closure | None:
        """A metric pose from guided corners, or else the patches' word that this is the place."""
        match, pairs = self._fetch(patch_match.keyframe), patch_match.pairs
        if not (match and match.patches) or len(pairs) < MIN_PATCH_PAIRS:
            return None
        is_calibrated = _are_calibrated(query, match)
        is_measurable = is_calibrated and match.motion == "metric"
        # In the same light, corners would have measured a true revisit, and words must agree.
        by_words = hypothesis.looks_probable or hypothesis.found_by == "both"
        if not (patch_match.is_relit or (by_words and not is_measurable)):
            return None
        if returns.is_still_leaving(query, match, self._fetch):
            return None
        turned = hypothesis.reversed and len(query.rig) > 1
        if is_calibrated:
            guide = Guide(query, match, pairs)
            trials = self._trials(query, match, hypothesis, guide) if is_measurable else ()
            for method, found in trials:
                if self._is_near(method, found):
                    return _closure(hypothesis, match.index, method, found)
                if self._is_far(found):
                    return None
            turned = abs(guide.turn_rad) > np.pi / 2
            unexplained_rad = abs(abs(guide.turn_rad) - np.pi * turned), guide.parallax_rad
            if max(unexplained_rad) > UNMEASURED_SIGMA_RAD:
                return None
        return _closure(hypothesis, match.index, "patches", self._here(query, turned, len(pairs)))

    def _trials(
        self,
        query: Keyframe,
        match: Keyframe,
        hypothesis: Hypothesis,
        guide: Guide | None = None,
        both_ways: bool = True,
    ) -> Iterator[tuple[Method, Alignment]]:
        """The poses that have enough inliers, the most exact first."""
        for method, found in self._attempts(query, match, hypothesis, guide, both_ways):
            if found and found.inliers >= MIN_INLIERS:
                yield method, found

    def _attempts(
        self,
        query: Keyframe,
        match: Keyframe,
        hypothesis: Hypothesis,
        guide: Guide | None,
        both_ways: bool,
    ) -> Iterator[tuple[Method, Alignment | None]]:
        """Each method that the two keyframes and the odds allow."""
        if query.landmarks and match.landmarks:
            known = guide.match_landmarks(query.landmarks, match.landmarks) if guide else None
            found = stereo.align(query.landmarks, match.landmarks, known)
            yield "stereo", monocular.with_timing(found, query, match, self._fetch)
        if guide:
            pairs = guide.match_features(query, match)
        else:
            pairs = hamming.match(query.features.descriptors, match.features.descriptors)
        if len(pairs[0]) < MIN_INLIERS:
            return
        # Laser geometry is too alike from place to place to confirm an improbable hypothesis.
        by_shape = hypothesis.looks_probable and match.index == hypothesis.match
        shape = None
        if by_shape and query.cloud and match.cloud:
            shape = icp.align(self._clouds(query), self._clouds(match), hypothesis.reversed)
        # A corridor is symmetric to a laser, so its pose stands only where the camera agrees.
        if shape and not agreement.fits_matches(query, match, pairs, shape.match_from_query):
            shape = None
        if match.motion == "metric" and _are_calibrated(query, match):
            seen = monocular.align(
                query, match, pairs, self._fetch, self._config.odometry, both_ways
            )
            rival = seen if seen and seen.inliers >= MIN_INLIERS else None
            if not (shape and rival and agreement.differs(rival, shape.match_from_query)):
                yield "icp", shape
            yield "pnp", seen
        else:
            yield "icp", shape
            yield "two_view", self._unmeasured(query, match, pairs, hypothesis)

    def _is_near(self, method: Method, found: Alignment) -> bool:
        """Height is left out of the uncertainty, since a planar laser cannot measure it."""
        is_sure = bool(np.trace(found.covariance[:2, :2]) <= MAX_POSITION_SIGMA_M**2)
        return method in UNMEASURED or (is_sure and not self._is_far(found))

    def _is_far(self, found: Alignment) -> bool:
        return not poses.distance_m(found.match_from_query) <= self._config.verifier.max_distance_m

    def _clouds(self, centre: Keyframe) -> list[tuple[Pose, Cloud]]:
        """The clouds of a keyframe and of its neighbours, nearest first, each with its pose."""
        sides = (walk(centre, direction, CLOUD_KEYFRAMES, self._fetch) for direction in (-1, 1))
        others = sorted(chain([centre], *sides), key=lambda other: abs(other.index - centre.index))
        centre_from_odom = poses.invert(centre.odom_from_base)
        return [
            (centre_from_odom @ other.odom_from_base, other.cloud)
            for other in others
            if other.cloud
        ]

    def _unmeasured(
        self, query: Keyframe, match: Keyframe, pairs: tuple[Array, Array], hypothesis: Hypothesis
    ) -> Alignment | None:
        """Distant views of one street also pass the epipolar test, so this one must fit best."""
        epipolar = two_view.compare(query, match, pairs)
        if epipolar.inliers < MIN_INLIERS:
            return None
        if not returns.is_seen_again(query, match, self._fetch):
            return None
        turned = hypothesis.reversed if epipolar.reversed is None else epipolar.reversed
        return self._here(query, turned, epipolar.inliers)

    def _here(self, query: Keyframe, turned: bool, inliers: int) -> Alignment:
        """The pose of a closure that is not metric, with a covariance as wide as a place."""
        previous = next(walk(query, -1, 1, self._fetch), query)
        step = poses.invert(previous.odom_from_base) @ query.odom_from_base
        sigma_m = max(poses.distance_m(step), 2 * self._config.keyframes.spacing_m)
        covariance = np.diag([sigma_m] * 3 + [UNMEASURED_SIGMA_RAD] * 3) ** 2
        return Alignment(poses.from_planar(0, 0, np.pi * turned), covariance, inliers)


def _are_calibrated(query: Keyframe, match: Keyframe) -> bool:
    return all(camera.calibrated for camera in query.rig + match.rig)


def _closure(
    hypothesis: Hypothesis, match: KeyframeIndex, method: Method, found: Alignment
) -> Closure:
    return Closure(
        query=hypothesis.query,
        match=match,
        log_odds=hypothesis.log_odds,
        reversed=bool(found.match_from_query[0, 0] < 0),
        method=method,
        inliers=found.inliers,
        metric=method not in UNMEASURED,
        match_from_query=found.match_from_query,
        covariance=found.covariance,
        appearance_log_odds=hypothesis.appearance_log_odds,
    )
