"""What a sensor that sees in 3D shows: the floor, its drops, and each band of height above it."""

import math
from dataclasses import dataclass

import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.config import MappingConfig
from catslam_ros.geometry.clouds import FINEST_VOXEL_M, thin
from catslam_ros.mapping.occupancy.evidence import CLEAR, HIDDEN, HIT, MIN_EVIDENCE, MISS, updated
from catslam_ros.mapping.occupancy.terrain import (
    BELOW,
    BIN_M,
    BRIDGE_M,
    DOUBTED,
    FLOOR,
    NEAR_HEIGHTS,
    OBSTACLE,
    SECTOR_RAD,
    SEEN,
    SHADOW_M,
    SIGMAS,
    UNSURE,
    VOID,
    Terrain,
)
from catslam_ros.runtime.kernels import njit

BANDS = 12
"""Of equal height, from the floor to the headroom. A cell has evidence for each, and for a drop."""
DROP = BANDS
RAY_RAD = math.radians(2.0)
"""Of the rays within this angle of each other, only the shortest is traced."""
MAX_RAY_M = 12.0
GLIMPSED = -3
"""Less evidence than this does not count against a shadow. From afar, a table top is not seen."""
DROP_MARK = 3
"""It blocks a cell whose floor was never seen. On a glossy floor, a view of a drop counts one."""

# The planes of a keyframe's marks. The first three have a bit for each band.
HITS, MISSED, HIDDEN_BANDS, SURFACE = range(4)
_FLOOR, _SEEN, _SMOOTH, _VOID, _DOUBTED, _NEAR = 1, 2, 4, 8, 16, 32
_BARE = 64
"""Smooth floor, with no obstacle and no drop beside it."""
_ALL = (1 << BANDS) - 1
NO_END = 255


@dataclass(frozen=True, eq=False)
class VolumeView:
    """The 3D returns of one keyframe, in the frame of its ground. Heights are counted in bands."""

    hits: Array
    """Rows of x, y and height."""
    rays: Array
    """Rows of x0, y0, x1, y1, and the two heights."""
    ends: Array
    """What each ray met, as in `terrain`."""
    spans: Array
    """As from `Terrain.spans`."""
    smooth_m: float
    """Up to this range, the floor's noise would not hide a step."""
    near_m: float
    is_glossy: bool


def volume_view(
    origins: Array, ends: Array, returns: int, terrain: Terrain, noise: float, config: MappingConfig
) -> VolumeView:
    """The arguments are those of `survey`, and its result."""
    band_m = config.headroom_m / BANDS
    heights = terrain.heights_m / np.float32(band_m)
    kinds = terrain.kinds.copy()
    kinds[returns:][kinds[returns:] != BELOW] = NO_END
    hits = np.c_[ends[:, :2], heights][(kinds == OBSTACLE) & (heights < BANDS)]
    hits[:, 2] = np.floor(hits[:, 2])
    hits = hits[thin(hits, min(config.cell_m / 2, FINEST_VOXEL_M), len(hits))[0]]
    rows = _shortest(origins, ends)
    rays = np.c_[origins[rows, :2], ends[rows, :2], origins[rows, 2] / band_m, heights[rows]]
    return VolumeView(
        hits.astype(np.float16),
        rays.astype(np.float16),
        kinds[rows],
        terrain.spans(),
        # Whatever the step, the lowest band must be cleared somewhere.
        max(config.step_m, band_m / 2) / max(SIGMAS * noise, 1e-6),
        NEAR_HEIGHTS * float(origins[:, 2].max()),
        terrain.is_glossy,
    )


@njit("i8[::1](f4[:, ::1], f4[:, ::1])", cache=True)
def _shortest(origins: Array, ends: Array) -> Array:
    """The rows of the shortest ray in each direction from each place."""
    bits = int(np.log2(len(ends) + 1)) + 2
    keys = np.full(1 << bits, -1, np.int64)
    rows = np.full(1 << bits, -1, np.int64)
    squares = np.empty(len(ends))
    for row in range(len(ends)):
        x, y = ends[row, 0] - origins[row, 0], ends[row, 1] - origins[row, 1]
        z = ends[row, 2] - origins[row, 2]
        squares[row] = x * x + y * y + z * z
        key = int((math.atan2(y, x) + 4) / RAY_RAD) << 10
        key |= int((math.atan2(z, math.sqrt(x * x + y * y)) + 2) / RAY_RAD)
        for axis in range(3):
            key = key << 12 | math.floor(origins[row, axis] * 10) & 0xFFF
        slot = np.int64(np.uint64(key) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(64 - bits))
        while keys[slot] != -1 and keys[slot] != key:
            slot = (slot + 1) & (len(keys) - 1)
        if keys[slot] == -1 or squares[row] < squares[rows[slot]]:
            keys[slot], rows[slot] = key, row
    return np.sort(rows[rows >= 0])


@njit(inline="always")
def _bands(low: float, high: float) -> int:
    """The bits of those that these heights touch, and of one more above the headroom."""
    first, last = max(math.floor(low), 0), min(math.floor(high), BANDS)
    return (2 << last) - (1 << first) if first <= last else 0


@njit(inline="always")
def _mark(plane: Array, x: float, y: float, bits: int) -> None:
    if 0 <= x < plane.shape[1] and 0 <= y < plane.shape[0]:
        plane[int(y), int(x)] |= bits


@njit("void(u2[:, :, ::1], f8[:, ::1], f4[:, ::1], u1[::1], f8, f8)", cache=True)
def trace(
    marks: Array, rays: Array, heights: Array, ends: Array, cell_m: float, band_m: float
) -> None:
    """Mark the bands that each ray passed, and those behind its end. `rays` are in cells."""
    for ray in range(len(rays)):
        x, y = rays[ray, 0], rays[ray, 1]
        dx, dy = rays[ray, 2] - x, rays[ray, 3] - y
        length = math.sqrt(dx * dx + dy * dy) + 1e-9
        dx = dx / length
        dy = dy / length
        slope = (heights[ray, 1] - heights[ray, 0]) / length
        spread = RAY_RAD / 2 * cell_m / band_m
        is_hiding = ends[ray] == OBSTACLE or ends[ray] == UNSURE
        reach = min(length + is_hiding * SHADOW_M / cell_m, MAX_RAY_M / cell_m)
        # The floor under a sensor is out of its view, and is bridged like any other gap.
        is_underfoot = ends[ray] == FLOOR and length * cell_m < BRIDGE_M
        for step in range(int(reach) + 1):
            height = heights[ray, 0] + slope * step
            thickness = spread * step + abs(slope) / 2
            bits = _bands(height - thickness, height + thickness)
            if height + thickness < 0 or (slope > 0 and not bits):
                break
            plane = marks[MISSED] if step < length else marks[HIDDEN_BANDS]
            width = RAY_RAD * step
            count = int(width) + 1
            for part in range(count):
                aside = width * ((part + 0.5) / count - 0.5)
                _mark(plane, x + dx * step - dy * aside, y + dy * step + dx * aside, bits)
            if is_underfoot:
                _mark(marks[SURFACE], x + dx * step, y + dy * step, _FLOOR)


@njit("void(u2[:, ::1], u2[:, ::1], f8[:, ::1], f8, f8)", cache=True)
def paint(surface: Array, spans: Array, affine: Array, smooth_m: float, near_m: float) -> None:
    """Mark spans of floor, or of none. `affine` leads from the ground's frame to cells."""
    step_m = 0.7 / math.hypot(affine[0, 0], affine[1, 0])
    for sector, first, end, kind in spans:
        bearing_rad = (sector + 0.5) * SECTOR_RAD
        first_m, last_m = BIN_M * first, BIN_M * end
        base = _VOID if kind == VOID else _DOUBTED if kind == DOUBTED else _FLOOR
        base |= _SEEN * (kind == SEEN)
        count = int(last_m * SECTOR_RAD / step_m) + 1
        steps = int((last_m - first_m) / step_m) + 1
        for part in range(count):
            angle_rad = bearing_rad + SECTOR_RAD * ((part + 0.5) / count - 0.5)
            dx = affine[0, 0] * math.cos(angle_rad) + affine[0, 1] * math.sin(angle_rad)
            dy = affine[1, 0] * math.cos(angle_rad) + affine[1, 1] * math.sin(angle_rad)
            for step in range(steps):
                range_m = first_m + (last_m - first_m) * (step + 0.5) / steps
                bits = base | _SMOOTH * (range_m < smooth_m) | _NEAR * (range_m < near_m)
                _mark(surface, affine[0, 2] + dx * range_m, affine[1, 2] + dy * range_m, bits)


@njit("u2[:, :, ::1](u2[:, :, ::1], f8[:, ::1], f4[::1], f8)", cache=True)
def concluded(marks: Array, hits: Array, heights: Array, cell_m: float) -> Array:
    """With the hits, and only the misses that hold. Sure misses are in a fifth plane."""
    reach = int(0.9 * FINEST_VOXEL_M / cell_m + 1) // 2  # A point stands for its whole voxel.
    for row in range(len(hits)):
        for dy in range(-reach, reach + 1):
            for dx in range(-reach, reach + 1):
                _mark(marks[HITS], hits[row, 0] + dx, hits[row, 1] + dy, 1 << int(heights[row]))
    result = np.zeros((5, *marks.shape[1:]), np.uint16)
    for row in range(1, marks.shape[1] - 1):
        for column in range(1, marks.shape[2] - 1):
            hit, passed = marks[HITS, row, column], marks[MISSED, row, column]
            hidden, surface = marks[HIDDEN_BANDS, row, column], marks[SURFACE, row, column]
            if not (hit or passed or surface):
                continue
            beside = 0
            for near_row in range(row - 1, row + 2):
                for near in range(column - 1, column + 2):
                    beside |= marks[HITS, near_row, near]
                    beside |= (marks[SURFACE, near_row, near] & _VOID) > 0
            is_floor = surface & (_FLOOR | _VOID) == _FLOOR
            # A ray may pass over or under a thin thing in the same band. So a band is missed only
            # if those above and below were passed too, and the lowest only if its floor was seen.
            passed |= is_floor
            missed = passed & passed << 1 & passed >> 1 & ~hidden & ~hit & _ALL
            if is_floor and surface & _SMOOTH and not beside & 1:
                missed |= 1
                surface |= _BARE * (not beside)
            result[HITS, row, column] = hit
            result[MISSED, row, column] = missed
            result[HIDDEN_BANDS, row, column] = hidden & _ALL & ~np.uint16(is_floor)
            result[SURFACE, row, column] = surface
            result[4, row, column] = missed & ~(beside | beside << 1 | beside >> 1)
    return result


@njit(inline="always")
def _drop_evidence(old: int, surface: int, is_glossy: bool) -> int:
    """From afar, a polished floor looks like a drop, and a small drop like floor."""
    if not surface & (_VOID | _FLOOR):
        return max(old, HIDDEN)
    if not surface & _VOID:
        if old > 0:  # A trench that was bridged from afar is still there.
            return int(updated(old, CLEAR)) if surface & _SEEN else old
        is_sure = surface & _NEAR and surface & _SEEN
        return MIN_EVIDENCE if is_sure else min(old, -1) if old > HIDDEN else -1
    if HIDDEN < old < 0 and (is_glossy or (old == MIN_EVIDENCE and not surface & _NEAR)):
        return old
    old = 0 if MIN_EVIDENCE < old < 0 and surface & _NEAR else old
    return int(updated(old, 1 if is_glossy else DROP_MARK))


@njit("void(i1[:, :, :], u2[:, :, :], b1)", cache=True)
def add_volume_marks(evidence: Array, marks: Array, is_glossy: bool) -> None:
    for row in range(marks.shape[1]):
        for column in range(marks.shape[2]):
            hit, missed = marks[HITS, row, column], marks[MISSED, row, column]
            hidden, surface = marks[HIDDEN_BANDS, row, column], marks[SURFACE, row, column]
            if not (hit or missed or hidden or surface):
                continue
            # What stood on the floor has gone with its foot, even where it is now out of view.
            is_standing = surface & _BARE > 0
            for band in range(BANDS):
                old = evidence[band, row, column]
                is_standing &= old > 0
                if hit >> band & 1:
                    evidence[band, row, column] = updated(old, HIT)
                elif is_standing or marks[4, row, column] >> band & 1:
                    evidence[band, row, column] = updated(old, CLEAR)
                elif missed >> band & 1:
                    evidence[band, row, column] = updated(old, MISS)
                elif hidden >> band & 1 and (old < HIDDEN or GLIMPSED <= old < 0):
                    evidence[band, row, column] = HIDDEN
            if surface:
                old = evidence[DROP, row, column]
                evidence[DROP, row, column] = _drop_evidence(old, surface, is_glossy)
