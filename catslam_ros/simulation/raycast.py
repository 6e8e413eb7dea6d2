"""Cast many rays from one point.

The solids are first sorted into a polar grid about that point. Each sector lists, nearest first,
the solids that cross it and the slopes between which they appear, so a ray tests only one or two.
"""

import math
from typing import Any

import numba
import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.runtime.kernels import njit
from catslam_ros.simulation.solids import BALL, ROOF, SHEET, SOLID

RANGE_M = 160.0
"""Nothing is seen beyond this."""
FACES = 8
"""A face's number is FACES * solid + 2 * axis, plus 1 on the axis's positive side."""

_SECTORS = 1024
_SECTOR_RAD = 8 / _SECTORS  # the widest: `_turn` grows by at least 1/2 a radian
_SOLIDS = numba.from_dtype(SOLID)[::1]
_FAST: dict[str, Any] = {
    "cache": True,
    "error_model": "numpy",
    "fastmath": {"contract", "arcp", "nsz", "reassoc"},
}


@njit(inline="always")
def _turn(x: float, y: float) -> float:
    """A cheap stand-in for the azimuth, which rises from 0 to 4 over a full turn."""
    share = x / (abs(x) + abs(y) + 1e-30)
    return 1 - share if y >= 0 else 3 + share


@njit(inline="always")
def _slab(start: float, step: float, half: float) -> tuple[float, float]:
    """Where a ray enters and leaves the interval from -half to half."""
    inverse = 1 / (step if abs(step) > 1e-12 else 1e-12)
    middle, reach = -start * inverse, half * abs(inverse)
    return middle - reach, middle + reach


@njit((_SOLIDS, numba.f8[::1], numba.f8), **_FAST)
def sort_into_sectors(solids: Array, origin: Array, time_s: float) -> tuple[Array, Array]:
    """Each sector's first row, and rows of: least distance, lowest and highest slope, solid."""
    spans = np.empty((len(solids), 3), np.int64)
    distances = np.empty(len(solids))
    starts = np.zeros(_SECTORS + 1, np.int64)
    count = 0
    for index in range(1, len(solids)):
        solid = solids[index]
        east, north = solid.x - origin[0], solid.y - origin[1]
        gap_x = abs(east * solid.cos + north * solid.sin) - solid.half_x
        gap_y = abs(north * solid.cos - east * solid.sin) - solid.half_y
        if max(gap_x, gap_y) > RANGE_M or not solid.from_s <= time_s < solid.until_s:
            continue
        first = 0
        last = _SECTORS - 1
        if max(gap_x, gap_y) > 0.01:
            middle = _turn(east, north)
            low = 0.0
            high = 0.0
            for x in (-solid.half_x, solid.half_x):
                for y in (-solid.half_y, solid.half_y):
                    corner = _turn(
                        east + x * solid.cos - y * solid.sin, north + x * solid.sin + y * solid.cos
                    )
                    offset = (corner - middle + 6) % 4 - 2
                    low = min(low, offset)
                    high = max(high, offset)
            first = math.floor((middle + low) * _SECTORS / 4)
            last = math.floor((middle + high) * _SECTORS / 4)
        spans[count, 0], spans[count, 1], spans[count, 2] = index, first, last
        distances[count] = math.hypot(max(gap_x, 0), max(gap_y, 0))
        count += 1
        for sector in range(first, last + 1):
            starts[sector % _SECTORS + 1] += 1

    axes = np.empty((_SECTORS, 2))
    for sector in range(_SECTORS):
        starts[sector + 1] += starts[sector]
        turn = (sector + 0.5) * 4 / _SECTORS
        x = 1 - turn if turn < 2 else turn - 3
        y = 1 - abs(x) if turn < 2 else abs(x) - 1
        axes[sector, 0], axes[sector, 1] = x / math.hypot(x, y), y / math.hypot(x, y)

    rows = np.empty((starts[-1], 4), np.float32)
    ends = starts.copy()
    for span in np.argsort(distances[:count]):  # so that the insertion sort has little to do
        solid = solids[spans[span, 0]]
        east, north = origin[0] - solid.x, origin[1] - solid.y
        x, y = east * solid.cos + north * solid.sin, north * solid.cos - east * solid.sin
        # Grown by this much, the solid meets a sector's axis wherever it meets the sector.
        margin = (distances[span] + 2 * (solid.half_x + solid.half_y)) * _SECTOR_RAD * 0.51
        bottom, top = solid.z - solid.half_z - origin[2], solid.z + solid.half_z - origin[2]
        for unwrapped in range(spans[span, 1], spans[span, 2] + 1):
            sector = unwrapped % _SECTORS
            east, north = axes[sector, 0], axes[sector, 1]
            in_x, out_x = _slab(x, east * solid.cos + north * solid.sin, solid.half_x + margin)
            in_y, out_y = _slab(y, north * solid.cos - east * solid.sin, solid.half_y + margin)
            near = max(in_x, in_y, distances[span] * 0.999, 1e-15)
            far = max(min(out_x, out_y), near)
            row = ends[sector]
            ends[sector] += 1
            while row > starts[sector] and rows[row - 1, 0] > near:
                for column in range(4):
                    rows[row, column] = rows[row - 1, column]
                row -= 1
            rows[row, 0], rows[row, 3] = near, spans[span, 0]
            rows[row, 1] = min(bottom / near, bottom / far)
            rows[row, 2] = max(top / near, top / far)
    return starts, rows


@njit(inline="always")
def _meet(solid: Any, start: tuple[float, ...], ray: tuple[float, ...]) -> tuple[float, int]:
    """The distance to a solid, which is not positive for a miss, and the side that is met."""
    east, north, z = start[0] - solid.x, start[1] - solid.y, start[2] - solid.z
    dz = ray[2]
    if solid.shape == BALL:
        closest = -(east * ray[0] + north * ray[1] + z * dz)
        miss = (east + closest * ray[0]) ** 2 + (north + closest * ray[1]) ** 2
        chord = solid.half_x**2 - miss - (z + closest * dz) ** 2
        return (closest - math.sqrt(chord) if chord > 0 else -1.0), 0
    x, y = east * solid.cos + north * solid.sin, north * solid.cos - east * solid.sin
    dx, dy = ray[0] * solid.cos + ray[1] * solid.sin, ray[1] * solid.cos - ray[0] * solid.sin
    if solid.shape == SHEET:
        enter = -z / dz
        inside = abs(x + enter * dx) <= solid.half_x and abs(y + enter * dy) <= solid.half_y
        return (enter if inside else -1.0), 4 + (dz < 0)
    in_x, out_x = _slab(x, dx, solid.half_x)
    in_y, out_y = _slab(y, dy, solid.half_y)
    in_z, out_z = _slab(z, dz, solid.half_z)
    enter = max(in_x, in_y, in_z)
    leave = min(out_x, out_y, out_z)
    side = 0 + (dx < 0) if enter == in_x else 2 + (dy < 0) if enter == in_y else 4 + (dz < 0)
    if solid.shape == ROOF:
        for positive in range(2):
            pitch = (4 * positive - 2) * solid.half_z / solid.half_y
            rate = dz + pitch * dy
            crossing = (solid.half_z - z - pitch * y) / rate
            if rate >= 0:
                leave = min(leave, crossing)
            elif crossing > enter:
                enter = crossing
                side = 2 + positive
    return (enter if enter <= leave else -1.0), side


@njit((_SOLIDS, numba.i8[::1], numba.f4[:, ::1], numba.f8[::1], numba.f4[:, ::1]), **_FAST)
def trace(
    solids: Array, starts: Array, rows: Array, origin: Array, rays: Array
) -> tuple[Array, Array]:
    """The distance along each unit ray and the face that it meets, or RANGE_M and -1.

    Solid 0 is the ground, an endless level plane.
    """
    ranges_m, faces = np.empty(len(rays), np.float32), np.empty(len(rays), np.int32)
    start = origin[0], origin[1], origin[2]
    drop = np.float32(solids[0].z - origin[2])
    # A loop of its own, because without branches it runs on vectors.
    slopes, levels = np.empty(len(rays), np.float32), np.empty(len(rays), np.float32)
    for index in range(len(rays)):
        x, y, z = rays[index, 0], rays[index, 1], rays[index, 2]
        levels[index] = np.sqrt(x * x + y * y) + np.float32(1e-12)
        slopes[index] = z / levels[index]
        faces[index] = np.int32(min(_turn(x, y) * (_SECTORS / 4), _SECTORS - 1.0))
        ranges_m[index] = drop / z
    for index in range(len(rays)):
        best = ranges_m[index] * 1.0
        face = 5
        if not 0 < best < RANGE_M:
            best = RANGE_M
            face = -1
        slope = slopes[index]
        level = levels[index]
        sector = np.uint32(faces[index])
        reach = np.float32(best * level)
        for row in range(np.uint64(starts[sector]), np.uint64(starts[sector + 1])):
            if rows[row, 0] > reach:
                break
            if (slope <= rows[row, 2]) & (slope >= rows[row, 1]):
                number = np.uint32(rows[row, 3])
                ray = rays[index, 0], rays[index, 1], rays[index, 2]
                distance, side = _meet(solids[number], start, ray)
                if 0 < distance < best:
                    best = distance
                    face = FACES * int(number) + side
                    reach = np.float32(best * level + 1e-12)
        ranges_m[index], faces[index] = best, face
    return ranges_m, faces
