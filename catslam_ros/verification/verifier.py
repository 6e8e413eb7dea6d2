"""Turn a hypothesis into a closure, if the geometry of the two keyframes agrees."""

from collections.abc import Iterator
from itertools import chain

import numpy as np

from catslam_ros.appearance import hamming
from catslam_ros.arrays import Array, Pose
from catslam_ros.config import Config
from catslam_ros.geometry import poses
from catslam_ros.geometry.clouds import Cloud
from catslam_ros.records import Closure, Hypothesis, Keyframe, Method
from catslam_ros.verification.alignment import Alignment
from catslam_ros.verification.keyframe_cache import Fetch, walk
from catslam_ros.verification.laser import icp
from catslam_ros.verification.visual import monocular, returns, stereo, two_view

CHANCE_LOG_ODDS = -6.0
"""Every hypothesis is tested, since odometry may vouch for it. Below this, a cheap count of
matches comes first, to save time."""
MIN_DISTINCT_IF_CHANCE = 30
MIN_INLIERS = 20
MAX_POSITION_SIGMA_M = 0.7
UNMEASURED_SIGMA_RAD = 0.3
CLOUD_KEYFRAMES = 30


class LoopVerifier:
    """The geometric verifier of loop candidates: by stereo, ICP, PnP or the epipolar test."""

    def __init__(self, config: Config, fetch: Fetch) -> None:
        """`fetch` gives the keyframe of an index, the query included."""
        self._config, self._fetch = config, fetch

    def verify(self, hypothesis: Hypothesis) -> Closure | None:
        """Test the nearest keyframe and, if the hypothesis is probable, those on either side."""
        query, probable = self._fetch(hypothesis.query), hypothesis.looks_probable
        if query is None:
            return None
        is_chance = hypothesis.log_odds < CHANCE_LOG_ODDS
        nearby = range(max(hypothesis.match - probable, 0), hypothesis.match + probable + 1)
        indices = sorted(nearby, key=lambda index: abs(index - hypothesis.position))
        for index in indices:
            match = self._fetch(index)
            if match is None or returns.is_still_leaving(query, match, self._fetch):
                continue
            if is_chance and returns.distinct_matches(query, match) < MIN_DISTINCT_IF_CHANCE:
                continue
            for method, found in self._trials(query, match, hypothesis):
                if found is None or found.inliers < MIN_INLIERS:
                    continue
                if self._is_near(method, found):
                    return _closure(hypothesis, index, method, found)
                # A deep scene looks the same from metres ahead. The pose says where to look next.
                nearer = returns.nearest_to(found.match_from_query, match, self._fetch)
                if len(indices) == len(nearby) and nearer not in indices:
                    indices.append(nearer)
        return None

    def _trials(
        self, query: Keyframe, match: Keyframe, hypothesis: Hypothesis
    ) -> Iterator[tuple[Method, Alignment | None]]:
        """Each method that the two keyframes and the odds allow, the most exact first."""
        if query.landmarks and match.landmarks:
            yield "stereo", stereo.align(query.landmarks, match.landmarks)
        pairs = hamming.match(query.features.descriptors, match.features.descriptors)
        if len(pairs[0]) < MIN_INLIERS:
            return
        # Laser geometry is too alike from place to place to confirm an improbable hypothesis.
        by_shape = hypothesis.looks_probable and match.index == hypothesis.match
        if by_shape and query.cloud and match.cloud:
            yield "icp", icp.align(self._clouds(query), self._clouds(match), hypothesis.reversed)
        if match.motion == "metric" and all(c.calibrated for c in query.rig + match.rig):
            yield "pnp", monocular.align(query, match, pairs, self._fetch, self._config.odometry)
        else:
            yield "two_view", self._unmeasured(query, match, pairs, hypothesis)

    def _is_near(self, method: Method, found: Alignment) -> bool:
        """Height is left out of the uncertainty, since a planar laser cannot measure it."""
        return method == "two_view" or bool(
            poses.distance_m(found.match_from_query) <= self._config.verifier.max_distance_m
            and np.trace(found.covariance[:2, :2]) <= MAX_POSITION_SIGMA_M**2
        )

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
        agreement = two_view.compare(query, match, pairs)
        if agreement.inliers < MIN_INLIERS:
            return None
        if not returns.is_seen_again(query, match, self._fetch):
            return None
        turned = hypothesis.reversed if agreement.reversed is None else agreement.reversed
        previous = next(walk(query, -1, 1, self._fetch), query)
        step = poses.invert(previous.odom_from_base) @ query.odom_from_base
        sigma_m = max(poses.distance_m(step), 2 * self._config.keyframes.spacing_m)
        covariance = np.diag([sigma_m] * 3 + [UNMEASURED_SIGMA_RAD] * 3) ** 2
        return Alignment(poses.from_planar(0, 0, np.pi * turned), covariance, agreement.inliers)


def _closure(hypothesis: Hypothesis, match: int, method: Method, found: Alignment) -> Closure:
    return Closure(
        query=hypothesis.query,
        match=match,
        log_odds=hypothesis.log_odds,
        reversed=bool(found.match_from_query[0, 0] < 0),
        method=method,
        inliers=found.inliers,
        metric=method != "two_view",
        match_from_query=found.match_from_query,
        covariance=found.covariance,
        appearance_log_odds=hypothesis.appearance_log_odds,
    )
