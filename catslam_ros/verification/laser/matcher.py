"""Aligns a keyframe's scan with the scans around an earlier keyframe, and weighs rival fits."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.drift.floors import STOREY_M
from catslam_ros.geometry import poses
from catslam_ros.geometry.edge import PLANAR_AXES
from catslam_ros.geometry.laser_scans import LaserScan, scan_of
from catslam_ros.geometry.lidar.scans import LidarScan
from catslam_ros.geometry.planar import se2, search
from catslam_ros.geometry.planar.icp import Fit, PointMap
from catslam_ros.geometry.planar.merging import with_scan
from catslam_ros.geometry.planar.scans import PlanarScan, moved
from catslam_ros.geometry.planar.se2 import IDENTITY, Pose2
from catslam_ros.records.closures import FULL_VIEW_NATS, Alignment
from catslam_ros.records.keyframes import Keyframe, KeyframeIndex
from catslam_ros.verification.keyframe_cache import Fetch
from catslam_ros.verification.laser.lidar import LidarFit, fit_scans

NEIGHBOURS = 5
"""A submap has so many keyframes on each side of its own."""
MAX_STITCH_M, MAX_STITCH_RAD = 0.3, math.radians(15)
"""Wheels err in heading far more than in distance, so a longer shift is a slide along a wall."""
CACHED_SCANS, CACHED_SUBMAPS, CACHED_LIDAR_SCANS = 1000, 50, 12
PEAKS = 6
BASIN_M, BASIN_RAD = 0.4, math.radians(8)
"""From a guess that is this near, ICP finds the fit. Two fits that are further apart are rivals."""
HALF_TURN_M = 2.0
"""Facing the other way makes a scan as different as standing this far off."""

MIN_INLIERS = 20
MIN_OVERLAP = 0.35
"""Of the query's points. The rest may be of what the map has not seen."""
MAX_CONFLICT = 0.25
"""Limit on the points in the other side's free space, per point that fits. Some things move."""
CONFLICT_WEIGHT = 2.0
CHANCE_SCORE, FULL_SCORE = 0.4, 0.8
"""On real logs, the best fit in a map that lacked the place scored up to 0.55, and three in four
true fits over 0.8."""
SEARCH_GAIN = 0.2
"""By how much chance scores higher in a search than at one pose."""
FULL_CONSTRAINT = 4.0
"""So many points must resist the weakest motion, or the fit would do as well a step further on."""
RIVAL_CONFLICTS = 0.015, 0.07
"""A rival's further conflict counts from the first, and rules it out at the second."""
RIVAL_OVERLAPS = 0.75, 0.55
"""The same for its share of the best fit's overlap. The true place may just be less well mapped."""
WARP_SIGMAS = np.array([0.01, 0.01, math.radians(0.15)])
"""The error from a submap's own distortion, which no number of points averages away."""
UNMEASURED_SIGMAS = np.array([5.0, 5.0, 1.0, 0.3, 0.3, 1.0])


class _Stored(NamedTuple):
    """What matching needs of a keyframe."""

    scan: PlanarScan | None
    """A lidar's is too large to keep, so this is only its view from above."""
    is_lidar: bool
    session: int
    odom_from_base: Pose2
    is_by_wheels: bool


class _Submap(NamedTuple):
    """The scans around a keyframe, in its frame."""

    scans: list[tuple[Pose2, PlanarScan]]
    merged: PointMap


@dataclass(frozen=True, eq=False)
class ScanMatch:
    """A scan's fit to the submap of the keyframe `match`."""

    match: KeyframeIndex
    fit: Fit
    overlap: float
    conflict: float
    """Like `overlap`, a share of the query's points."""
    is_searched: bool = False
    lead: float = 1.0
    """Over the other fits in the area that was searched: from 0 for a twin, to 1 for no rival."""
    in_space: LidarFit | None = None

    @property
    def score(self) -> float:
        return self.overlap - CONFLICT_WEIGHT * self.conflict

    @property
    def is_contradicted(self) -> bool:
        """Whether too many points of either side lie where the other saw through."""
        return self.conflict > MAX_CONFLICT * max(self.overlap, MIN_OVERLAP)

    @property
    def is_strained(self) -> bool:
        return self.conflict > RIVAL_CONFLICTS[1]

    @property
    def stands(self) -> bool:
        is_enough = self.fit.inliers >= MIN_INLIERS and self.overlap >= MIN_OVERLAP
        # Two lidars that both see all around share most of a place, unless one scan is bent.
        is_enough &= self.in_space is None or self.score >= CHANCE_SCORE
        return is_enough and not (self.fit.is_degenerate or self.is_contradicted or not self.lead)

    @property
    def view_nats(self) -> float:
        score = self.score + SEARCH_GAIN * (not self.is_searched)
        by_score = (score - CHANCE_SCORE) / (FULL_SCORE - CHANCE_SCORE)
        shares = by_score, self.fit.constraint / FULL_CONSTRAINT, self.lead
        return FULL_VIEW_NATS * math.prod(min(max(share, 0.0), 1.0) for share in shares)

    def lead_over(self, rival: "ScanMatch") -> float:
        by_conflict = np.interp(rival.conflict - self.conflict, RIVAL_CONFLICTS, (0, 1))
        share = rival.overlap / max(self.overlap, MIN_OVERLAP)
        return float(max(by_conflict, np.interp(share, RIVAL_OVERLAPS[::-1], (1, 0))))

    def alignment(self, other_from_match: Pose | None = None) -> Alignment:
        start = np.eye(4) if other_from_match is None else other_from_match
        if found := self.in_space:
            return Alignment(start @ found.pose, found.covariance, self.fit.inliers, self.view_nats)
        covariance = np.diag(UNMEASURED_SIGMAS**2)
        unmeasured = np.diag(UNMEASURED_SIGMAS[PLANAR_AXES] ** -2)
        measured = np.linalg.inv(self.fit.information + unmeasured) + np.diag(WARP_SIGMAS**2)
        covariance[PLANAR_AXES[:, None], PLANAR_AXES] = (measured + measured.T) / 2
        pose = start @ poses.from_planar(*self.fit.pose)
        return Alignment(pose, covariance, self.fit.inliers, self.view_nats)


class ScanMatcher:
    """Matches scans to the keyframes that `fetch` gives, and keeps the latest in memory."""

    def __init__(self, fetch: Fetch) -> None:
        self._fetch = fetch
        self._cache: dict[int, _Stored | None] = {}
        self._submap = lru_cache(CACHED_SUBMAPS)(self._join)
        self._lidar_scan = lru_cache(CACHED_LIDAR_SCANS)(self._read_lidar_scan)

    def remember(self, keyframe: Keyframe) -> None:
        """Take one that `fetch` is about to give, to spare reading it."""
        self._store(keyframe.index, keyframe)

    def has_scan(self, index: int) -> bool:
        return bool((stored := self._stored(index)) and stored.scan)

    def along(self, index: KeyframeIndex, count: int, before: int) -> dict[KeyframeIndex, Pose2]:
        """By odometry, the poses from a keyframe of itself and its neighbours below `before`."""
        if (centre := self._stored(index)) is None:
            return {}
        placed = {index: IDENTITY}
        for others in (
            range(index - 1, max(index - count, 0) - 1, -1),
            range(index + 1, min(index + count + 1, before)),
        ):
            for other in others:
                if (stored := self._stored(other)) is None or stored.session != centre.session:
                    break
                placed[KeyframeIndex(other)] = se2.between(
                    centre.odom_from_base, stored.odom_from_base
                )
        return placed

    def points(self, placed: Mapping[KeyframeIndex, Pose2]) -> Array:
        """The oriented points of these keyframes at these poses."""
        stored = ((self._stored(index), pose) for index, pose in placed.items())
        parts = [moved(each.scan.points, pose) for each, pose in stored if each and each.scan]
        return np.concatenate([np.zeros((0, 5)), *parts])

    def fit(
        self, scan: LaserScan, match: KeyframeIndex, guess: Pose2, before: int
    ) -> ScanMatch | None:
        """The fit nearest to a guess. None if there is no scan there, below the index `before`."""
        if isinstance(scan, LidarScan):  # One sees all around, and needs no neighbours.
            if (fixed := self._lidar_scan(match) if match < before else None) is None:
                return None
            found = fit_scans(fixed, scan, guess)
            return ScanMatch(match, found.from_above, found.overlap, found.conflict, in_space=found)
        if (submap := self._submap(match, min(match + NEIGHBOURS + 1, before))) is None:
            return None
        fit = submap.merged.align(scan.points, guess)
        ours = max(
            other.count_free(scan.points, se2.between(at, fit.pose)) for at, other in submap.scans
        )
        theirs = scan.count_free(submap.merged.points, se2.between(fit.pose, IDENTITY))
        return ScanMatch(match, fit, fit.inliers / len(scan), (ours + theirs) / 2 / len(scan))

    def search(
        self,
        scan: LaserScan,
        placed: Mapping[KeyframeIndex, Pose2],
        window: search.Window,
        before: int,
        points: Array | None = None,
        heights_m: Array | None = None,
    ) -> ScanMatch | None:
        """The best fit in a window, among keyframes with these poses and these `points`.

        With their `heights_m`, each floor is tried, and is a rival of the others.
        """
        indices = list(placed)
        stations = np.array(list(placed.values()))
        levels_m = np.zeros(len(indices)) if heights_m is None else heights_m
        basin_m = BASIN_M * scan.scale
        fits: list[tuple[ScanMatch, Pose2, float]] = []
        fixed = self.points(placed) if points is None else points
        for peak in search.peaks(fixed, scan.points, window, PEAKS, scan.scale):
            apart_m = np.hypot(stations[:, 0] - peak[0], stations[:, 1] - peak[1])
            unlike_m = apart_m + HALF_TURN_M * (1 - np.cos(stations[:, 2] - peak[2])) / 2
            limit_m = unlike_m.min() + HALF_TURN_M * scan.scale
            while unlike_m[row := int(unlike_m.argmin())] < limit_m:
                match = indices[row]
                if found := self.fit(scan, match, se2.between(placed[match], peak), before):
                    fits.append((found, se2.compose(placed[match], found.fit.pose), levels_m[row]))
                unlike_m[abs(levels_m - levels_m[row]) < 2 * STOREY_M] = np.inf
        if not fits:
            return None
        best, there, level_m = max(fits, key=lambda each: each[0].score)
        (x, y, _), reach_x_m, reach_y_m, _ = window
        if max(abs(there[0] - x) - reach_x_m, abs(there[1] - y) - reach_y_m) > basin_m:
            return None  # ICP has slid out of the window, to where no rival was sought.
        rivals = (
            fit
            for fit, pose, other_m in fits
            if abs(other_m - level_m) >= 2 * STOREY_M
            or not se2.are_near(there, pose, basin_m, BASIN_RAD)
        )
        is_firm = best.fit.constraint >= FULL_CONSTRAINT
        return replace(
            best, is_searched=True, lead=is_firm * min(map(best.lead_over, rivals), default=1.0)
        )

    def _stored(self, index: int) -> _Stored | None:
        if index in self._cache:
            return self._cache[index]
        return self._store(index, self._fetch(index))

    def _store(self, index: int, keyframe: Keyframe | None) -> _Stored | None:
        stored = None
        if keyframe and keyframe.motion == "metric":
            where = keyframe.session, se2.of(keyframe.odom_from_base)
            scan = scan_of(keyframe.cloud)
            flat = PlanarScan(scan.points, (0.0, 0.0)) if isinstance(scan, LidarScan) else scan
            stored = _Stored(flat, flat is not scan, *where, keyframe.motion_covariance is None)
        if len(self._cache) >= CACHED_SCANS:
            del self._cache[next(iter(self._cache))]
        self._cache[index] = stored
        return stored

    def _read_lidar_scan(self, index: KeyframeIndex) -> LidarScan | None:
        keyframe = self._fetch(index)
        return LidarScan.of(keyframe.cloud) if keyframe and keyframe.motion == "metric" else None

    def _join(self, index: KeyframeIndex, before: int) -> _Submap | None:
        """Wheels smear distant walls, so scans that only they placed are matched to each other."""
        scans: list[tuple[Pose2, PlanarScan]] = []
        merged = None
        placed = self.along(index, NEIGHBOURS, before)
        stitched = dict(placed)
        for other in sorted(placed, key=lambda other: abs(other - index)):
            inner = KeyframeIndex(other + int(np.sign(index - other)))
            pose = se2.compose(stitched[inner], se2.between(placed[inner], placed[other]))
            stitched[other] = pose
            if not ((stored := self._stored(other)) and stored.scan) or stored.is_lidar:
                continue
            if merged and stored.is_by_wheels:
                fit = merged.align(stored.scan.points, pose)
                is_near = se2.are_near(pose, fit.pose, MAX_STITCH_M, MAX_STITCH_RAD)
                if not is_near or fit.inliers < MIN_OVERLAP * len(stored.scan):
                    continue
                pose = stitched[other] = fit.pose
            scans.append((pose, stored.scan))
            merged = with_scan(merged, moved(stored.scan.points, pose))
        return _Submap(scans, merged) if merged else None
