"""How well repeated passes agree on a wall (Newman et al. 2009, section 6.3 and Table 4).

The paper's patches were picked by hand. Here they are sought wherever the path returns to itself,
whether or not a loop was closed there.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.spatial import cKDTree

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry import poses
from catslam_ros.geometry.clouds import Cloud, thin
from catslam_ros.records.keyframes import KeyframeSummary

MAX_SITES, SEEDS, PATCHES_PER_SITE = 24, 60, 4
REVISIT_M = 4.0
"""Passes that come this close share a site."""
PASS_GAP_M = 20.0
"""Travel that separates one pass from the next."""
STRETCH_M = 3.0
"""Each pass contributes the clouds of this much of its path, on each side of a site."""
RADIUS_M = 1.0
MAX_RANGE_M = 15.0
MIN_POINTS = 15
MIN_SPREAD_M = 0.3
MAX_ROUGHNESS_M = 0.03
MAX_LEAN = np.sin(np.radians(15))
MAX_ANGLE_DEG, MAX_SLIDE_M = 30.0, 0.3
"""Planes that are turned further, or centred further apart along it, are not of one wall."""


@dataclass(frozen=True)
class WallPatch:
    """A planar patch of wall. Each field has a value for every pair of passes that saw it."""

    angles_deg: tuple[float, ...]
    offsets_m: tuple[float, ...]
    """Along the normal. Along the wall, centroids differ only by where the beams fell."""


@dataclass(frozen=True)
class Quality:
    """The map's consistency on wall patches, before and after optimisation."""

    before: list[WallPatch]
    """The same points placed by odometry. Passes of different sessions cannot be compared so."""
    after: list[WallPatch]


@dataclass(frozen=True, eq=False)
class _Plane:
    """A plane fitted to a patch of wall."""

    centre: Array
    normal: Array
    """Towards the sensor."""


class _Pass:
    """The points of one pass by a site, at both the optimised and the odometry poses."""

    def __init__(self, parts: list[tuple[KeyframeSummary, Cloud]]) -> None:
        self.session = parts[0][0].session
        self.relaxed = _placed([(keyframe.map_from_base, cloud) for keyframe, cloud in parts])
        self.raw = _placed([(keyframe.odom_from_base, cloud) for keyframe, cloud in parts])
        self.tree = cKDTree(self.relaxed[0], balanced_tree=False)

    def planes(self, seed: Array) -> tuple[_Plane, _Plane] | None:
        """The plane around `seed` before and after relaxation, or None if it is no flat wall."""
        rows = self.tree.query_ball_point(seed, RADIUS_M)
        if len(rows) < MIN_POINTS:
            return None
        after, roughness_m, spread_m = _fit(*self.relaxed[:, rows])
        if roughness_m > MAX_ROUGHNESS_M or spread_m < MIN_SPREAD_M:
            return None
        return None if abs(after.normal[2]) > MAX_LEAN else (_fit(*self.raw[:, rows])[0], after)


def measure(
    keyframes: Sequence[KeyframeSummary], cloud_of: Callable[[int], Cloud | None]
) -> Quality:
    """`keyframes` are in the order driven, and all in one frame."""
    quality = Quality([], [])
    rng = np.random.default_rng(0)
    taken = np.zeros((0, 3))
    for stretches in _sites(keyframes):
        parts = [[(p, cloud) for p in one if (cloud := cloud_of(p.index))] for one in stretches]
        passes = [_Pass(part) for part in parts if part]
        if len(passes) < 2:
            continue
        points, origins = passes[0].relaxed
        points = points[np.linalg.norm(points - origins, axis=1) < MAX_RANGE_M]
        rows, _ = thin(points - origins[0], RADIUS_M, len(points))
        enough = len(taken) + PATCHES_PER_SITE
        for seed in points[rng.permutation(rows)[:SEEDS]]:
            is_new = (np.linalg.norm(taken - seed, axis=1) > 2 * RADIUS_M).all()
            if len(taken) < enough and is_new and _compare(passes, seed, quality):
                taken = np.vstack([taken, seed])
    return quality


def table(patches: Sequence[WallPatch]) -> dict[str, tuple[float, float]]:
    """The rows of Table 4, each as an angle in degrees and an offset in metres."""
    pairs = [np.c_[patch.angles_deg, patch.offsets_m] for patch in patches]
    every = np.vstack(pairs)
    means = np.array([values.mean(axis=0) for values in pairs])
    rows = {
        "mean": every.mean(axis=0),
        "best patch's mean": means.min(axis=0),
        "worst patch's mean": means.max(axis=0),
        "least": every.min(axis=0),
        "greatest": every.max(axis=0),
    }
    return {name: (float(angle), float(offset)) for name, (angle, offset) in rows.items()}


def _sites(keyframes: Sequence[KeyframeSummary]) -> Iterator[list[list[KeyframeSummary]]]:
    """For each of a spread of revisited spots, the stretch of each pass by it."""
    if len(keyframes) < 2:
        return
    positions = np.array([keyframe.map_from_base[:3, 3] for keyframe in keyframes])
    steps_m = np.linalg.norm(np.diff(positions, axis=0), axis=1)
    steps_m[np.diff([keyframe.session for keyframe in keyframes]) != 0] = 2 * PASS_GAP_M
    travel_m = np.r_[0, steps_m.cumsum()]
    spots = positions[thin(positions - positions[0], STRETCH_M, len(positions))[0]]
    sites = []
    tree = cKDTree(positions)
    for spot in spots:
        rows = np.sort(tree.query_ball_point(spot, REVISIT_M))
        visits = np.split(rows, 1 + np.flatnonzero(np.diff(travel_m[rows]) > PASS_GAP_M))
        if len(visits) > 1:
            sites.append([v[np.linalg.norm(positions[v] - spot, axis=1).argmin()] for v in visits])
    for number in np.linspace(0, len(sites) - 1, min(len(sites), MAX_SITES)).astype(int):
        spans = (np.abs(travel_m - travel_m[row]) <= STRETCH_M for row in sites[number])
        yield [[keyframes[row] for row in np.flatnonzero(span).tolist()] for span in spans]


def _compare(passes: list[_Pass], seed: Array, quality: Quality) -> bool:
    seen = [(one.session, planes) for one in passes if (planes := one.planes(seed))]
    before, after = [], []
    for (session, ours), (other_session, theirs) in combinations(seen, 2):
        slide_m = np.linalg.norm(np.cross(theirs[1].centre - ours[1].centre, ours[1].normal))
        if (gap := _gap(ours[1], theirs[1]))[0] < MAX_ANGLE_DEG and slide_m < MAX_SLIDE_M:
            after.append(gap)
            if session == other_session:
                before.append(_gap(ours[0], theirs[0]))
    for patches, gaps in (quality.before, before), (quality.after, after):
        if gaps:
            patches.append(WallPatch(*zip(*gaps, strict=True)))
    return bool(after)


def _gap(ours: _Plane, theirs: _Plane) -> tuple[float, float]:
    angle_deg = np.degrees(np.arccos(np.clip(ours.normal @ theirs.normal, -1, 1)))
    offsets_m = np.abs(np.array([ours.normal, theirs.normal]) @ (theirs.centre - ours.centre))
    return float(angle_deg), float(offsets_m.mean())


def _placed(clouds: list[tuple[Pose, Cloud]]) -> Array:
    """The points, and where the ray of each began."""
    points = [poses.transform(pose, cloud.points) for pose, cloud in clouds]
    origins = [poses.transform(pose, cloud.origins)[cloud.origin_rows] for pose, cloud in clouds]
    return np.array([np.vstack(points), np.vstack(origins)])


def _fit(points: Array, origins: Array) -> tuple[_Plane, float, float]:
    """The plane, the standard deviation across it, and the least one along it."""
    centre = points.mean(axis=0)
    rays = points - origins
    # A planar laser draws a wall as a line, which is then taken to be upright.
    axes = 2 if np.abs(rays[:, 2]).max() < MAX_ROUGHNESS_M else 3
    variances, directions = np.linalg.eigh(np.cov(points[:, :axes].T))
    normal = np.r_[directions[:, 0], np.zeros(3 - axes)]
    roughness_m, spread_m = np.sqrt(np.abs(variances[:2]))
    facing = -normal if rays.mean(axis=0) @ normal > 0 else normal
    return _Plane(centre, facing), roughness_m, spread_m
