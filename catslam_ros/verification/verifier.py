"""Turn a hypothesis into a closure, if the geometry of the two keyframes agrees."""

from dataclasses import replace

import numpy as np

from catslam_ros.appearance import hamming
from catslam_ros.arrays import Array
from catslam_ros.config import Config
from catslam_ros.geometry import poses
from catslam_ros.records import Closure, Hypothesis, Keyframe, Method
from catslam_ros.verification import monocular, stereo, two_view
from catslam_ros.verification.resection import Alignment

MIN_LOG_ODDS = -6.0
"""Geometry is evidence too, so a hypothesis need not be probable to be worth testing."""
MIN_INLIERS = 20
MIN_INLIERS_IF_IMPROBABLE = 28
MAX_ZOOM = 1.35
MAX_POSITION_SIGMA_M = 0.7
UNMEASURED_SIGMA_RAD = 0.3


def is_worth_testing(hypothesis: Hypothesis) -> bool:
    return hypothesis.log_odds >= MIN_LOG_ODDS


class LoopVerifier:
    def __init__(self, config: Config) -> None:
        self._config = config
        self._keyframes: list[Keyframe] = []

    def remember(self, keyframe: Keyframe) -> None:
        self._keyframes.append(replace(keyframe, thumbnail=b""))

    def verify(self, hypothesis: Hypothesis) -> Closure | None:
        """Test the nearest keyframe and, if the hypothesis is probable, those on either side."""
        nearest, probable = hypothesis.match, hypothesis.log_odds > 0
        nearby = range(max(nearest - probable, 0), nearest + probable + 1)
        for index in sorted(nearby, key=lambda index: abs(index - hypothesis.position)):
            needed = MIN_INLIERS if probable else MIN_INLIERS_IF_IMPROBABLE
            if closure := self._test(replace(hypothesis, position=index), needed):
                return closure
        return None

    def _test(self, hypothesis: Hypothesis, needed: int) -> Closure | None:
        query, match = self._keyframes[hypothesis.query], self._keyframes[hypothesis.match]
        if query.landmarks and match.landmarks:
            found = stereo.align(query.landmarks, match.landmarks)
            if found and self._holds(found, needed):
                return _closure(hypothesis, "stereo", found)
        pairs = hamming.match(query.features.descriptors, match.features.descriptors)
        if len(pairs[0]) < needed:
            return None
        if match.motion != "metric" or not all(c.calibrated for c in query.rig + match.rig):
            return self._unmeasured(query, match, hypothesis, pairs, needed)
        others = monocular.neighbours(match, self._keyframes)
        found = monocular.align(query, match, pairs, others, self._config.odometry)
        return _closure(hypothesis, "pnp", found) if found and self._holds(found, needed) else None

    def _holds(self, found: Alignment, needed: int) -> bool:
        return bool(
            found.inliers >= needed
            and poses.distance_m(found.match_from_query) <= self._config.verifier.max_distance_m
            and np.trace(found.covariance[:3, :3]) <= MAX_POSITION_SIGMA_M**2
        )

    def _unmeasured(
        self,
        query: Keyframe,
        match: Keyframe,
        hypothesis: Hypothesis,
        pairs: tuple[Array, Array],
        needed: int,
    ) -> Closure | None:
        """Distant views of one street also pass the epipolar test, but one of them is zoomed."""
        agreement = two_view.compare(query, match, pairs)
        if agreement.inliers < needed or agreement.zoom > MAX_ZOOM:
            return None
        turned = hypothesis.reversed if agreement.reversed is None else agreement.reversed
        step = poses.invert(self._keyframes[query.index - 1].odom_from_base) @ query.odom_from_base
        sigma_m = max(poses.distance_m(step), 2 * self._config.keyframes.spacing_m)
        covariance = np.diag([sigma_m] * 3 + [UNMEASURED_SIGMA_RAD] * 3) ** 2
        guess = Alignment(poses.from_planar(0, 0, np.pi * turned), covariance, agreement.inliers)
        return _closure(hypothesis, "two_view", guess)


def _closure(hypothesis: Hypothesis, method: Method, found: Alignment) -> Closure:
    return Closure(
        query=hypothesis.query,
        match=hypothesis.match,
        log_odds=hypothesis.log_odds,
        reversed=bool(found.match_from_query[0, 0] < 0),
        method=method,
        inliers=found.inliers,
        metric=method != "two_view",
        match_from_query=found.match_from_query,
        covariance=found.covariance,
    )
