"""The verifiers, each of which measures the pose between two keyframes by one method."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import Protocol

import numpy as np

from catslam_ros.appearance import hamming
from catslam_ros.arrays import Array
from catslam_ros.config import Config
from catslam_ros.geometry import poses
from catslam_ros.geometry.laser_scans import scan_of
from catslam_ros.geometry.lidar.scans import LidarScan
from catslam_ros.geometry.planar import se2
from catslam_ros.geometry.planar.se2 import IDENTITY
from catslam_ros.geometry.planar.search import Window
from catslam_ros.records.closures import FULL_VIEW_NATS, Alignment, Hypothesis, Method, Reason
from catslam_ros.records.keyframes import Keyframe
from catslam_ros.verification.keyframe_cache import Fetch, walk
from catslam_ros.verification.laser import icp
from catslam_ros.verification.laser.matcher import NEIGHBOURS, ScanMatcher
from catslam_ros.verification.laser.surfaces import Neighbourhood, kind_of
from catslam_ros.verification.visual import monocular, returns, stereo, two_view
from catslam_ros.verification.visual.guided import Guide

MIN_CLOSURE_INLIERS = 20
UNMEASURED_SIGMA_RAD = 0.3
CLOUD_KEYFRAMES = 30
SEARCH_M, SEARCHED_KEYFRAMES = 4.0, 8
SAME_VIEW_COSINE = 0.7
SLACK_M, SLACK_RAD, SIGMAS = 0.3, 0.1, 3.0
"""Two poses differ if they are further apart than the slack and so many of the camera's sigmas."""


@dataclass(eq=False)
class Pair:
    """Two keyframes under test. What several verifiers need of them is computed once."""

    query: Keyframe
    match: Keyframe
    hypothesis: Hypothesis
    fetch: Fetch
    config: Config
    guide: Guide | None = None
    """If set, corners are matched only where patches correspond."""
    has_path: bool = True
    """False if the query is a single view, of a robot that may not have driven."""
    reasons: set[Reason] = field(default_factory=set)
    """Each test that fails adds why."""
    scans: ScanMatcher | None = None
    _poses: dict["Verifier", Alignment | None] = field(default_factory=dict)

    @property
    def has_images(self) -> bool:
        return self.query.has_image and self.match.has_image

    @property
    def is_calibrated(self) -> bool:
        return all(camera.calibrated for camera in self.query.rig + self.match.rig)

    @property
    def is_measurable(self) -> bool:
        """Whether cameras with no depth of their own can give a metric pose."""
        return self.is_calibrated and self.match.motion == "metric"

    @cached_property
    def matches(self) -> tuple[Array, Array]:
        """Rows of the query's and of the match's features."""
        if self.guide:
            return self.guide.match_features(self.query, self.match)
        return hamming.match(self.query.features.descriptors, self.match.features.descriptors)

    @property
    def has_matches(self) -> bool:
        return len(self.matches[0]) >= MIN_CLOSURE_INLIERS

    def shares_view(self, found: Alignment) -> bool:
        """Whether both cameras can see, and at this pose would see the same."""
        seen = min(len(self.query.features), len(self.match.features))
        is_facing = len(self.query.rig) > 1 or found.match_from_query[0, 0] > SAME_VIEW_COSINE
        return bool(seen >= MIN_CLOSURE_INLIERS and is_facing)

    def pose_by(self, verifier: "Verifier") -> Alignment | None:
        """What a verifier measures, if it has enough inliers."""
        if verifier not in self._poses:
            self._poses[verifier] = verifier.measure(self)
        found = self._poses[verifier]
        return found if found and found.inliers >= MIN_CLOSURE_INLIERS else None

    def same_place(self, turned: bool, inliers: int) -> Alignment:
        """The pose of a closure that is not metric, with a covariance as wide as a place."""
        previous = next(walk(self.query, -1, 1, self.fetch), self.query)
        step = poses.invert(previous.odom_from_base) @ self.query.odom_from_base
        sigma_m = max(poses.distance_m(step), 2 * self.config.keyframes.spacing_m)
        covariance = np.diag([sigma_m] * 3 + [UNMEASURED_SIGMA_RAD] * 3) ** 2
        return Alignment(poses.from_planar(0, 0, np.pi * turned), covariance, inliers)


class Verifier(Protocol):
    """One method of verification. If a keyframe lacks its data, it says nothing either way."""

    method: Method
    sensor: str = "camera"
    needs_check: bool = False
    """Whether its pose stands only if the other sensors' verifiers do not object."""

    def measure(self, pair: Pair) -> Alignment | None: ...

    def rules_out(self, _pair: Pair, /) -> bool:
        """Whether it would contradict any pose, so that another sensor need not measure one."""
        return False

    def contradicts(self, _pair: Pair, _found: Alignment, /) -> bool:
        """Whether its data disagree with a pose that another sensor measured."""
        return False


class StereoVerifier(Verifier):
    """A metric pose from the landmarks of a stereo or depth camera."""

    method: Method = "stereo"

    def measure(self, pair: Pair) -> Alignment | None:
        ours, theirs = pair.query.landmarks, pair.match.landmarks
        if not (ours and theirs):
            return None
        guided = pair.guide.match_landmarks(ours, theirs) if pair.guide else None
        found = stereo.align(ours, theirs, guided)
        return found and monocular.with_timing(found, pair.query, pair.match, pair.fetch)


class ScanVerifier(Verifier):
    """A metric pose from scans, at any heading. A camera that should agree has its say."""

    method: Method = "icp"
    sensor = "laser"

    def measure(self, pair: Pair) -> Alignment | None:
        guess = pair.hypothesis
        scan = scan_of(pair.query.cloud)
        # Laser geometry is too alike from place to place to confirm an improbable hypothesis.
        is_due = guess.looks_probable and pair.match.index == guess.match and not guess.is_tracked
        if not (is_due and scan and pair.scans and pair.query.motion == "metric"):
            return None
        before = _first_recent(pair)
        if not (placed := pair.scans.along(pair.match.index, SEARCHED_KEYFRAMES, before)):
            return None
        window = Window(IDENTITY, SEARCH_M * scan.scale, SEARCH_M * scan.scale, np.pi)
        best = pair.scans.search(scan, placed, window, before)
        if not (best and best.stands and best.view_nats >= FULL_VIEW_NATS / 2):
            return None
        match_from_best = poses.from_planar(*placed[best.match])
        if best.in_space and (other := pair.fetch(best.match)):
            match_from_best = poses.invert(pair.match.odom_from_base) @ other.odom_from_base
        found = best.alignment(match_from_best)
        if not pair.shares_view(found):
            return found
        if _PNP.contradicts(pair, found) or _TWO_VIEW.contradicts(pair, found):
            pair.reasons.add("sensors disagree")
            return None
        return replace(found, view_nats=None)

    def contradicts(self, pair: Pair, found: Alignment) -> bool:
        if not (pair.scans and (scan := scan_of(pair.query.cloud))):
            return False
        guess = se2.of(found.match_from_query)
        window = Window(guess, SLACK_M, SLACK_M, SLACK_RAD)
        match = pair.match.index
        before = _first_recent(pair)
        best = pair.scans.search(scan, {match: IDENTITY}, window, before)
        best = best or pair.scans.fit(scan, match, guess, before)
        return bool(best and best.is_contradicted)


class IcpVerifier(Verifier):
    """A metric pose from 3D laser clouds. It needs a check, since a corridor is symmetric to it."""

    method: Method = "icp"
    sensor = "laser"
    needs_check = True

    def measure(self, pair: Pair) -> Alignment | None:
        # Laser geometry is too alike from place to place to confirm an improbable hypothesis.
        if not pair.hypothesis.looks_probable or pair.match.index != pair.hypothesis.match:
            return None
        if not pair.has_images and LidarScan.of(pair.query.cloud):
            return None  # Nothing would check it, and `ScanVerifier` has had its say.
        clouds = _clouds(pair)
        return clouds and icp.align(*clouds, pair.hypothesis.reversed)

    def contradicts(self, pair: Pair, found: Alignment) -> bool:
        clouds = _clouds(pair)
        return clouds is not None and icp.contradicts(*clouds, found.match_from_query)


class PnpVerifier(Verifier):
    """A metric pose from calibrated cameras, with the odometry's scale."""

    method: Method = "pnp"

    def measure(self, pair: Pair) -> Alignment | None:
        if not (pair.is_measurable and pair.has_matches):
            return None
        ends = pair.query, pair.match
        return monocular.align(*ends, pair.matches, pair.fetch, pair.config.odometry, pair.has_path)

    def contradicts(self, pair: Pair, found: Alignment) -> bool:
        """Unlike the epipolar test, this can tell how far along a corridor the robot is."""
        if (own := pair.pose_by(self)) is None:
            return False
        gap = poses.to_planar(poses.invert(own.match_from_query) @ found.match_from_query)
        sigma_m, sigma_rad = np.sqrt([np.trace(own.covariance[:2, :2]), own.covariance[5, 5]])
        is_shifted = np.hypot(*gap[:2]) > SLACK_M + SIGMAS * sigma_m
        return bool(is_shifted or abs(gap[2]) > SLACK_RAD + SIGMAS * sigma_rad)


class TwoViewVerifier(Verifier):
    """The epipolar test, which measures no distance and so is used only where PnP cannot be."""

    method: Method = "two_view"

    def measure(self, pair: Pair) -> Alignment | None:
        if pair.is_measurable or not pair.has_matches:
            return None
        inliers, turned = two_view.compare(pair.query, pair.match, pair.matches)
        if inliers < MIN_CLOSURE_INLIERS:
            return None
        # Distant views of one street also pass the epipolar test, so this one must fit best.
        if not returns.is_seen_again(pair.query, pair.match, pair.fetch):
            pair.reasons.add("still in view")
            return None
        return pair.same_place(pair.hypothesis.reversed if turned is None else turned, inliers)

    def rules_out(self, pair: Pair) -> bool:
        return pair.has_images and not pair.has_matches

    def contradicts(self, pair: Pair, found: Alignment) -> bool:
        if not pair.has_images:
            return False
        return not two_view.fits_pose(pair.query, pair.match, pair.matches, found.match_from_query)


_PNP, _TWO_VIEW = PnpVerifier(), TwoViewVerifier()
VERIFIERS = StereoVerifier(), ScanVerifier(), IcpVerifier(), _PNP, _TWO_VIEW
"""The most exact first."""


def _first_recent(pair: Pair) -> int:
    """The query's own neighbours would fit it wherever the match is."""
    own = NEIGHBOURS * (pair.query.session == pair.match.session)
    return max(pair.query.index - own, pair.match.index + 1)


def _clouds(pair: Pair) -> tuple[Neighbourhood, Neighbourhood] | None:
    """None unless both have a 3D cloud, and metric odometry by which to join their neighbours'."""
    ends = pair.query, pair.match
    if not all(e.cloud and e.motion == "metric" and kind_of([(np.eye(4), e.cloud)]) for e in ends):
        return None
    return _neighbourhood(pair.query, pair.fetch), _neighbourhood(pair.match, pair.fetch)


def _neighbourhood(centre: Keyframe, fetch: Fetch) -> Neighbourhood:
    sides = (walk(centre, direction, CLOUD_KEYFRAMES, fetch) for direction in (-1, 1))
    others = sorted(chain([centre], *sides), key=lambda other: abs(other.index - centre.index))
    centre_from_odom = poses.invert(centre.odom_from_base)
    return [
        (centre_from_odom @ other.odom_from_base, other.cloud)
        for other in others
        if other.cloud and other.motion == "metric"
    ]
