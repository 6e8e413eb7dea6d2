"""Which returns are floor, which stand on it, and where it ends.

The floor is followed outward from the robot along each bearing. It may climb or fall as a ramp
does, but never by a step. All is in the frame of the ground plane.
"""

import math
from typing import NamedTuple

import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.runtime.kernels import njit

SECTORS = 240
SECTOR_RAD = math.tau / SECTORS
BIN_M = 0.1
MAX_RANGE_M = 25.0
SIGMAS = 6.0
"""A height within so much noise of the floor cannot be told from it, whatever the step."""
MAX_SLOPE = 0.15
UNSEEN_SLOPE = 0.03
"""Across a gap, a return is surely floor within this slope, and surely not beyond the other."""
SLOPE_GAIN = 0.1
LOW_M = 0.3
"""What is lower than this hides the floor behind it. Anything higher may be an overhang."""
BRIDGE_M = 0.55
BRIDGE_RAD = math.radians(2.5)
"""The floor is taken to be whole between returns that are this close, or this close in angle."""
MAX_BRIDGE_M = 2.0
MAX_MIRRORED = 0.2
"""A floor is glossy if more than this share of the rays under it are proven reflections."""
GLOSSY_SECTORS = 4
EDGE_SECTORS = 5
NEAR_HEIGHTS = 4.5
"""Within so many of the sensor's heights it looks down steeply, and tells floor from drop well."""
SHADOW_M = 1.5
"""An obstacle or a drop may reach this far behind what was seen of it."""

# What a return is.
FLOOR, OBSTACLE, BELOW, UNSURE = range(4)
# What a bin holds.
BRIDGED, SEEN, VOID, DOUBTED = 1, 2, 3, 4


class Terrain(NamedTuple):
    """The floor round a keyframe, and what its returns are."""

    kinds: Array
    heights_m: Array
    """Of each return, over the floor at its place."""
    bins: Array
    levels_m: Array
    """The floor's height in each bin, or that of the last floor on the way to it."""
    is_glossy: bool = False

    def spans(self) -> Array:
        """Rows of a sector, its first ring and the one after its last, and what those bins hold."""
        bins = np.pad(self.bins, ((0, 0), (1, 1)))
        sectors, edges = np.nonzero(bins[:, 1:] != bins[:, :-1])
        rows = np.c_[sectors, edges, np.roll(edges, -1), bins[sectors, edges + 1]]
        return np.asarray(rows[rows[:, 3] > 0], np.uint16)

    def is_floor(self, points: Array, tolerance_m: float) -> Array:
        """Whether each point lies on floor that goes on behind it."""
        return np.asarray(_is_floor(self.bins, self.levels_m, points, tolerance_m))


def survey(
    origins: Array, ends: Array, returns: int, step_m: float, noise: float, finds_drops: bool
) -> Terrain:
    """The first `returns` of the rays met something, and the rest nothing."""
    sensor_m = float(origins[:, 2].max())
    terrain = Terrain(*_follow(ends, returns, sensor_m, step_m, noise))
    if not finds_drops:
        return terrain
    sunk = np.flatnonzero((terrain.kinds == UNSURE) & (terrain.heights_m < -step_m))
    _mark_over(terrain.bins, origins[sunk], ends[sunk], terrain.heights_m[sunk], DOUBTED)
    _doubt_gaps(terrain.bins, ends[terrain.kinds == OBSTACLE], NEAR_HEIGHTS * sensor_m)
    if not len(below := np.flatnonzero(terrain.kinds == BELOW)):
        return terrain
    rays = origins[below], ends[below], terrain.heights_m[below]
    is_floor = terrain.bins == SEEN
    is_glossy = np.mean(_pass_under(is_floor, *rays) & (rays[2] < -LOW_M)) > MAX_MIRRORED
    if is_glossy:  # Such a floor shows only in patches.
        shifts = range(-GLOSSY_SECTORS, GLOSSY_SECTORS + 1)
        is_floor = np.any([np.roll(is_floor, shift, axis=0) for shift in shifts], axis=0)
    is_real = ~_pass_under(is_floor, *rays)
    real = below[is_real]
    _mark_over(terrain.bins, origins[real], ends[real], terrain.heights_m[real], VOID)
    return terrain._replace(is_glossy=bool(is_glossy))


@njit(inline="always")
def _bin(x: float, y: float) -> tuple[int, int]:
    sector = int(math.atan2(y, x) / SECTOR_RAD + SECTORS) % SECTORS
    return sector, int(math.sqrt(x * x + y * y) / BIN_M)


@njit("(f4[:, ::1], i8, f8, f8, f8)", cache=True)
def _follow(
    ends: Array, returns: int, sensor_m: float, step_m: float, noise: float
) -> tuple[Array, Array, Array, Array]:
    places = np.empty((len(ends), 2), np.int64)
    for row in range(len(ends)):
        places[row, 0], places[row, 1] = _bin(ends[row, 0], ends[row, 1])
    rings = places[:, 1].max() + int(SHADOW_M / BIN_M)
    # The rays of each bin, as a linked list.
    firsts = np.full((SECTORS, rings), -1, np.int32)
    nexts = np.empty(len(ends), np.int32)
    for row in range(len(ends)):
        nexts[row] = firsts[places[row, 0], places[row, 1]]
        firsts[places[row, 0], places[row, 1]] = row

    kinds = np.full(len(ends), UNSURE, np.uint8)
    heights_m = np.zeros(len(ends), np.float32)
    bins = np.zeros((SECTORS, rings), np.uint8)
    levels_m = np.zeros((SECTORS, rings), np.float32)
    for sector in range(SECTORS):
        last_m = slope = 0.0
        last = -1  # The ring of the last floor.
        empty_m = 0.0
        is_whole = False  # Whether nothing but floor has been met since.
        has_dropped = False
        for ring in range(rings):
            gap_m = BIN_M * (ring - last) * (last >= 0)
            levels_m[sector, ring] = level_m = last_m + slope * min(gap_m, LOW_M)
            if firsts[sector, ring] < 0:
                empty_m += BIN_M * is_whole
                continue
            range_m = BIN_M * ring
            tolerance_m = step_m if has_dropped else max(step_m, SIGMAS * noise * range_m)
            floor_m = tolerance_m + UNSEEN_SLOPE * empty_m
            sure_m = max(floor_m, tolerance_m + MAX_SLOPE * min(gap_m - BRIDGE_M, MAX_BRIDGE_M))
            nearest_m = np.inf
            is_blocked = is_sunk = is_on_plane = False
            row = firsts[sector, ring]
            while row >= 0:
                is_on_plane |= row < returns and abs(ends[row, 2]) < tolerance_m / 2
                row = nexts[row]
            if is_on_plane and abs(level_m) > floor_m:  # It has left a ramp by the side.
                level_m = last_m = slope = 0.0
                is_whole = False
            row = firsts[sector, ring]
            while row >= 0:
                heights_m[row] = height_m = ends[row, 2] - level_m
                if height_m < -(floor_m if has_dropped else sure_m):
                    kinds[row] = BELOW
                elif row < returns and height_m > sure_m:
                    kinds[row] = OBSTACLE
                elif row < returns and abs(height_m) <= floor_m:
                    kinds[row] = FLOOR
                    nearest_m = height_m if abs(height_m) < abs(nearest_m) else nearest_m
                is_sunk |= height_m < -floor_m
                has_dropped |= row < returns and kinds[row] == BELOW
                row = nexts[row]
            # Noise spreads a wall over several bins, and after a gap its foot would pass for floor.
            for near in range(ring, min(ring + 1 + 2 * (gap_m > LOW_M), rings)):
                row = firsts[sector, near]
                while row >= 0:
                    is_blocked |= row < returns and floor_m < abs(ends[row, 2] - level_m) < LOW_M
                    row = nexts[row]
            if nearest_m == np.inf or is_blocked:
                is_whole &= not (is_blocked or is_sunk)
                continue
            bridge_m = min(BRIDGE_RAD * range_m**2 / max(sensor_m, BIN_M), MAX_BRIDGE_M)
            if is_whole and gap_m <= max(bridge_m, BRIDGE_M):
                bins[sector, last + 1 : ring] = BRIDGED if ring > last + 2 else SEEN
            bins[sector, ring] = SEEN
            climb_m = MAX_SLOPE * max(gap_m, BIN_M)
            rise_m = min(max(level_m + nearest_m - last_m, -climb_m), climb_m)
            slope += SLOPE_GAIN * (rise_m / max(gap_m, BIN_M) - slope)
            last_m += rise_m
            levels_m[sector, ring] = last_m
            last = ring
            empty_m = 0.0
            is_whole = True
            has_dropped = False
    return kinds, heights_m, bins, levels_m


@njit(inline="always")
def _sunk_part(origin: Array, end: Array, height_m: float) -> tuple[float, float, int]:
    """The steps that lead from a ray's end back to where it went under the floor, and how many."""
    share = min(-height_m / max(origin[2] - end[2], 1e-6), 1.0)
    dx, dy = share * (origin[0] - end[0]), share * (origin[1] - end[1])
    steps = int(math.sqrt(dx * dx + dy * dy) / BIN_M) + 1
    return dx / steps, dy / steps, steps


@njit("b1[::1](b1[:, ::1], f4[:, ::1], f4[:, ::1], f4[::1])", cache=True)
def _pass_under(is_floor: Array, origins: Array, ends: Array, heights_m: Array) -> Array:
    """Which rays seem to run beneath floor that was seen. They are reflections."""
    found = np.zeros(len(ends), np.bool_)
    for ray in range(len(ends)):
        dx, dy, steps = _sunk_part(origins[ray], ends[ray], heights_m[ray])
        for step in range(2, steps - 1):  # The ends may be at a wall's foot, and at the edge.
            sector, ring = _bin(ends[ray, 0] + dx * step, ends[ray, 1] + dy * step)
            if ring < is_floor.shape[1] and is_floor[sector, ring]:
                found[ray] = True
                break
    return found


@njit("void(u1[:, ::1], f4[:, ::1], f4[:, ::1], f4[::1], i8)", cache=True)
def _mark_over(bins: Array, origins: Array, ends: Array, heights_m: Array, kind: int) -> None:
    """There is no floor over a ray that runs below it."""
    for ray in range(len(ends)):
        dx, dy, steps = _sunk_part(origins[ray], ends[ray], heights_m[ray])
        for step in range(steps + 1):
            sector, ring = _bin(ends[ray, 0] + dx * step, ends[ray, 1] + dy * step)
            if ring < bins.shape[1] and bins[sector, ring] != SEEN:
                bins[sector, ring] = kind


@njit("void(u1[:, ::1], f4[:, ::1], f8)", cache=True)
def _doubt_gaps(bins: Array, obstacles: Array, near_m: float) -> None:
    """Floor may end at a drop, if it ends at no obstacle: close by, or before rays that sink."""
    stops = bins > 0
    for row in range(len(obstacles)):
        sector, ring = _bin(obstacles[row, 0], obstacles[row, 1])
        for near in range(sector - 1, sector + 2):
            stops[near % SECTORS, max(ring - 1, 0) : ring + 1] = True
    has_floor = (bins == SEEN).sum(axis=1) > 0
    for sector in range(SECTORS):
        # At the side of the view, it may be the view that ends.
        is_inside = (
            has_floor[sector - EDGE_SECTORS] and has_floor[(sector + EDGE_SECTORS) % SECTORS]
        )
        reach = int(near_m / BIN_M) * is_inside
        for sunk in np.flatnonzero(bins[sector] == DOUBTED)[:1]:
            reach = max(reach, sunk)
        for last in np.flatnonzero(bins[sector, :reach] == SEEN):
            for ring in range(last + 1, min(last + int(SHADOW_M / BIN_M), bins.shape[1])):
                if stops[sector, ring]:
                    break
                bins[sector, ring] = DOUBTED


@njit("(u1[:, ::1], f4[:, ::1], f4[:, ::1], f8)", cache=True)
def _is_floor(bins: Array, levels_m: Array, points: Array, tolerance_m: float) -> Array:
    found = np.zeros(len(points), np.bool_)
    for row in range(len(points)):
        sector, ring = _bin(points[row, 0], points[row, 1])
        if ring + 1 < bins.shape[1] and abs(points[row, 2] - levels_m[sector, ring]) < tolerance_m:
            here, behind = bins[sector, ring], bins[sector, ring + 1]
            found[row] = BRIDGED <= here <= SEEN and BRIDGED <= behind <= SEEN
    return found
