"""The brightness of the point that each ray meets."""

import math
from typing import Any

import numba
import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.runtime.kernels import njit
from catslam_ros.simulation.raycast import FACES, RANGE_M
from catslam_ros.simulation.sampling import (
    BATCH,
    BLUR_U,
    BLUR_V,
    PIXEL,
    TILE,
    WEIGHT,
    U,
    V,
    add_taps,
)
from catslam_ros.simulation.solids import BALL, ROOF, SHEET, SOLID
from catslam_ros.simulation.textures import VARIANTS

_HORIZON, _ZENITH = 235.0, 150.0
_NIGHT_SKY = 0.04
_LIT_WINDOW = 1.6
_CHANGED_PANELS = 28
"""Of 256: the panels that a solid's variant redraws. Two variants differ in twice as many."""


@njit(inline="always")
def _mix(seed: int, first: int, second: int) -> int:
    """A 31-bit hash."""
    value = (seed * 0x2545F491 + first * 0x1B873593 + second * 0x3C6EF372 + 1) & 0x7FFFFFFF
    value = ((value ^ (value >> 15)) * 0x2C1B3C6D) & 0x7FFFFFFF
    value = ((value ^ (value >> 13)) * 0x297A2D39) & 0x7FFFFFFF
    return value ^ (value >> 15)


@njit(inline="always")
def _axes(solid: Any, side: int) -> tuple[float, ...]:
    """A face's unit normal, its level u axis, its v axis, its width and its height."""
    sign = 2.0 * (side & 1) - 1
    cos, sin, height = sign * solid.cos, sign * solid.sin, 2 * solid.half_z
    if side < 2:
        return cos, sin, 0.0, -sin, cos, 0.0, 0.0, 1.0, 2 * solid.half_y, height
    if side >= 4:
        return 0.0, 0.0, sign, cos, sin, -sin, cos, 0.0, 2 * solid.half_x, 2 * solid.half_y
    up, out = 0.0, 1.0
    if solid.shape == ROOF:
        slant = math.hypot(solid.half_y, height)
        up = solid.half_y / slant
        out = height / slant
        height = slant
    return -sin * out, cos * out, up, -cos, -sin, sin * up, -cos * up, out, 2 * solid.half_x, height


@njit(inline="always")
def _lamplight(
    lamps: Array, x: float, y: float, z: float, nx: float, ny: float, nz: float
) -> float:
    """On a surface at this point with this normal. Lamps cast no shadows."""
    total = 0.0
    for lamp in range(len(lamps)):
        dx, dy, dz = lamps[lamp, 0] - x, lamps[lamp, 1] - y, lamps[lamp, 2] - z
        squared = dx * dx + dy * dy + dz * dz + 1e-6
        # A surface within a lamp's own globe shines whichever way it faces.
        facing = 1.0 if squared < 0.1 else (dx * nx + dy * ny + dz * nz) / math.sqrt(squared)
        total += lamps[lamp, 3] * max(facing, 0.0) / (1 + squared)
    return total


@njit(
    (
        numba.from_dtype(SOLID)[::1], numba.u1[::1], numba.f8[:, :, ::1], numba.f8[::1],
        numba.f4[:, ::1], numba.f4[::1], numba.f4[::1], numba.i4[::1],
        numba.f8[::1], numba.f8, numba.f8[::1], numba.f8[::1], numba.f8, numba.f8[:, ::1],
    ),
    cache=True, fastmath=True, error_model="numpy",
)  # fmt: skip
def shade(
    solids: Array,
    atlas: Array,
    fittings: Array,
    origin: Array,
    rays: Array,
    spreads_rad: Array,
    ranges_m: Array,
    faces: Array,
    sun: Array,
    ambient: float,
    band_axis: Array,
    bands: Array,
    darkness: float,
    lamps: Array,
) -> Array:
    """Brightness, about 0 to 255, averaged over each ray's spread. See `Light` for the light."""
    values = np.empty(len(rays), np.float32)
    taps = np.empty(7 * BATCH, np.float32)
    count = 0
    index = np.uint64(0)
    sky = 1 - darkness * (1 - _NIGHT_SKY)
    blur_u: Any  # NumPy 1 does not declare its float64 to be a float.
    blur_v: Any

    def tap(tile: int, u: float, v: float, blur_u: float, blur_v: float, weight: float) -> None:
        at = np.uint32(count)
        taps[TILE * BATCH + at], taps[U * BATCH + at], taps[V * BATCH + at] = tile, u, v
        taps[BLUR_U * BATCH + at], taps[BLUR_V * BATCH + at] = blur_u, blur_v
        taps[WEIGHT * BATCH + at], taps[PIXEL * BATCH + at] = weight, np.int32(index)

    while index < len(rays):
        face = faces[index]
        if face < 0:
            values[index] = sky * (_HORIZON + (_ZENITH - _HORIZON) * max(rays[index, 2], 0))
            index += np.uint64(1)
            continue
        # Neighbouring rays mostly meet one face, so what belongs to it is worked out once.
        solid = solids[face // FACES]
        side = face % FACES
        nx, ny, nz, ux, uy, vx, vy, vz, width, height = _axes(solid, side)
        east, north, above = origin[0] - solid.x, origin[1] - solid.y, origin[2] - solid.z
        bays, storeys = int(width / solid.bay_m + 0.5), int(height / solid.storey_m + 0.5)
        fitted = solid.decor > 0 and bays * storeys > 0 and (side < 4 or solid.shape == SHEET)
        bays_per_m, storeys_per_m, tiles_per_m = bays / width, storeys / height, 1 / solid.tile_m
        seed = solid.seed + side
        ball = solid.shape == BALL
        tone = solid.tone
        panel, tile, middle_u, middle_v, size_u, size_v = -1, 0, 0.0, 0.0, 0.0, 0.0
        per_u = per_v = glow = 0.0
        while index < len(rays) and faces[index] == face and count <= BATCH - 2:
            dx, dy, dz, distance = rays[index, 0], rays[index, 1], rays[index, 2], ranges_m[index]
            x, y, z = east + distance * dx, north + distance * dy, above + distance * dz
            blur_u = blur_v = np.float64(distance * spreads_rad[index])
            if ball:
                nx, ny, nz = x / solid.half_x, y / solid.half_x, z / solid.half_x
                u, v = (x, y) if abs(nz) > 0.7 else (y, z) if abs(x) > abs(y) else (x, z)
                blur_u = blur_v = blur_u / math.sqrt(abs(dx * nx + dy * ny + dz * nz) + 0.01)
            else:
                u, v = x * ux + y * uy, x * vx + y * vy + z * vz
                aslant = 1 / ((dx * nx + dy * ny + dz * nz) ** 2 + 1e-9)
                blur_u *= np.sqrt(np.float32(1 + (dx * ux + dy * uy) ** 2 * aslant))
                blur_v *= np.sqrt(np.float32(1 + (dx * vx + dy * vy + dz * vz) ** 2 * aslant))
            u, v = u + width / 2, v + height / 2

            band = (x + solid.x) * band_axis[0] + (y + solid.y) * band_axis[1]
            band += (z + solid.z) * band_axis[2] + band_axis[3]
            sunlit = bands[np.uint64(int(band) & len(bands) - 1)]
            direct = max(nx * sun[0] + ny * sun[1] + nz * sun[2], 0.0)
            lamplight = _lamplight(lamps, x + solid.x, y + solid.y, z + solid.z, nx, ny, nz)
            # Haze is complete at the limit of range, so that nothing pops into view.
            haze = (distance * (1 / RANGE_M)) ** 2
            light = (1 - haze) * (ambient * (1 + 0.12 * nz) + sunlit * direct + lamplight)
            values[index] = haze * sky * _HORIZON

            cover = 0.0
            if fitted:
                bay, storey = int(u * bays_per_m), int(v * storeys_per_m)
                if panel != bay * 1024 + storey:
                    panel = bay * 1024 + storey
                    draw = _mix(seed, panel, solid.variant)
                    if draw & 255 >= _CHANGED_PANELS:
                        draw = _mix(seed, panel, -1)
                    decor = solid.decor
                    row = (draw >> 8 & 7) + 8 * (storey > 0)
                    pick, shape = draw >> 11, draw >> 20
                    is_lit = fittings[decor, row, 2] and _mix(seed, panel, -2) % 3 == 0
                    glow = darkness * _LIT_WINDOW if is_lit else 0.0
                    if fittings[decor, row, 2]:  # one building's windows are of one make and size
                        shape = _mix(solid.seed, 0, 0)
                        pick = (shape >> 8) * 4 + (pick & 3)
                    tile = int(fittings[decor, row, 0]) + pick % int(fittings[decor, row, 1])
                    size_u, size_v = fittings[decor, row, 3], fittings[decor, row, 4]
                    size_u += min(size_u, 1 - size_u) * ((shape & 15) - 7.5) / 22
                    middle_u = (bay + 0.5 + (1 - size_u) * ((shape >> 4 & 7) - 3.5) / 12) / bays
                    middle_v = (storey + fittings[decor, row, 5]) / storeys
                    middle_u, middle_v = middle_u * width, middle_v * height
                    size_u, size_v = size_u / bays_per_m, size_v / storeys_per_m
                    per_u, per_v = 1 / (size_u + 1e-9), 1 / (size_v + 1e-9)
                inside_u = min((size_u + blur_u) / 2 - abs(u - middle_u), blur_u, size_u)
                inside_v = min((size_v + blur_v) / 2 - abs(v - middle_v), blur_v, size_v)
                if inside_u > 0 and inside_v > 0:
                    cover = inside_u * inside_v / (blur_u * blur_v)
                    at_u, at_v = (u - middle_u) * per_u + 0.5, (v - middle_v) * per_v + 0.5
                    tap(tile, at_u, at_v, blur_u * per_u, blur_v * per_v, cover * (light + glow))
                    count += 1
            if cover < 0.999:
                u, v = u * tiles_per_m, v * tiles_per_m
                column, course = math.floor(u), math.floor(v)
                variant = solid.material * VARIANTS + (_mix(seed, column, course) & VARIANTS - 1)
                blur_u, blur_v = blur_u * tiles_per_m, blur_v * tiles_per_m
                tap(variant, u - column, v - course, blur_u, blur_v, (1 - cover) * tone * light)
                count += 1
            index += np.uint64(1)
        if count > BATCH - 2:
            add_taps(atlas, taps, count, values)
            count = 0
    add_taps(atlas, taps, count, values)
    return values
