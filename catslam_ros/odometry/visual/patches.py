"""Find small patches of one image in another, to a fraction of a pixel.

A warp is 2x3: it takes offsets from a patch's centre to image pixels. Patches are compared after
removing their mean and contrast, so a change of exposure does no harm.
"""

from typing import Any

import numpy as np
from numba import b1, f4, f8, i8, u1, u4, void

from catslam_ros.arrays import Array, Image
from catslam_ros.runtime.kernels import njit

RADIUS = 6
SIDE = 2 * RADIUS + 3
"""Of a stored patch, which has a rim for its gradients."""
_COARSE_RADIUS = 4
_SETTLED_PX = 0.05
"""The step that is left after one this small is a few times smaller still."""
_STIFFNESS = 1.2e5
"""Holds a patch near its predicted shape: (grey levels of noise / spread of the shape) squared."""

_IMAGE = u1[:, ::1]
_INNER: dict[str, Any] = {"cache": True, "fastmath": True, "error_model": "numpy", "_nrt": False}
"""For kernels that allocate nothing. Counting references would take a third of their time."""
_LANES = 16
"""Patches are padded to a multiple of this, so that a vectorised loop has no scalar tail."""
_WANTED, _SEEN, _U, _V, _INSIDE, _DOWN = range(6, 12)
"""The rows of a workspace that follow the six derivatives."""


@njit(cache=True)
def _workspace(side: int) -> tuple[Array, Array, Array]:
    """For patches of this side: rows of values, a row of addresses, and room for the equations."""
    rows = np.zeros((_DOWN + 1, -(-side * side // _LANES) * _LANES), np.float32)
    for at in range(side * side):
        rows[_U, at], rows[_V, at] = at % side - side // 2, at // side - side // 2
        rows[_INSIDE, at] = 1
    return rows, np.empty(rows.shape[1], np.uint32), np.empty((9, 6))


@njit(void(_IMAGE, f8[:, ::1], f4[:, ::1], u4[::1]), **_INNER)
def _sample(image: Image, warp: Array, rows: Array, corners: Array) -> None:
    """Bilinear, with the image's border repeated. In three passes, so that two are vectorised."""
    values, downs, us, vs = rows[_SEEN], rows[_DOWN], rows[_U], rows[_V]
    pixels = image.reshape(-1)
    width = np.uint32(image.shape[1])
    zero = f4(0)
    last_x, last_y = f4(width - 1.001), f4(len(image) - 1.001)
    last_corner = np.uint32(len(pixels) - width - 2)  # Even a warp of NaNs reads within the image.
    xu, xv, x0 = f4(warp[0, 0]), f4(warp[0, 1]), f4(warp[0, 2])
    yu, yv, y0 = f4(warp[1, 0]), f4(warp[1, 1]), f4(warp[1, 2])
    for at in range(len(values)):
        u, v = us[at], vs[at]
        x = min(max(x0 + xu * u + xv * v, zero), last_x)
        y = min(max(y0 + yu * u + yv * v, zero), last_y)
        left, top = np.floor(x), np.floor(y)
        corners[at] = min(np.uint32(np.int32(top) * width + np.int32(left)), last_corner)
        values[at], downs[at] = x - left, y - top
    for at in range(len(values)):
        above = np.uint64(corners[at])
        below = np.uint64(corners[at]) + width
        one = np.uint64(1)
        four = pixels[above] | pixels[above + one] << 8
        corners[at] = four | pixels[below] << 16 | pixels[below + one] << 24
    for at in range(len(values)):
        a, b = f4(np.uint8(corners[at])), f4(np.uint8(corners[at] >> 8))
        c, d = f4(np.uint8(corners[at] >> 16)), f4(np.uint8(corners[at] >> 24))
        upper, lower = a + values[at] * (b - a), c + values[at] * (d - c)
        values[at] = upper + downs[at] * (lower - upper)


@njit(f4(f4[::1], f4[::1]), **_INNER)
def _dot(a: Array, b: Array) -> float:
    total = f4(0)
    for index in range(len(a)):
        total += a[index] * b[index]
    return float(total)


@njit(void(f4[::1], f4[::1], f4), **_INNER)
def _remove_mean(values: Array, inside: Array, count: float) -> None:
    mean = _dot(values, inside) / count
    for index in range(len(values)):
        values[index] = (values[index] - mean) * inside[index]


@njit(void(f8[:, ::1], i8), **_INNER)
def _invert(matrix: Array, size: int) -> None:
    """In place, for a positive definite matrix so small that LAPACK's overhead would dominate."""
    for pivot in range(size):
        scale = 1 / matrix[pivot, pivot]
        matrix[pivot, pivot] = 1
        for column in range(size):
            matrix[pivot, column] *= scale
        for row in range(size):
            if row != pivot:
                factor, matrix[row, pivot] = matrix[row, pivot], 0
                for column in range(size):
                    matrix[row, column] -= factor * matrix[pivot, column]


@njit(
    f8(f4[:, ::1], _IMAGE, f8[:, ::1], i8, f8, f8[:, ::1], f4[:, ::1], u4[::1], f8[:, ::1]),
    **_INNER,
)
def _fit(
    patch: Array,
    image: Image,
    warp: Array,
    freedoms: int,
    tolerance_px: float,
    covariance: Array,
    rows: Array,
    corners: Array,
    inverse: Array,
) -> float:
    """Inverse compositional alignment (Baker and Matthews 2004). Returns the correlation.

    The first 2 freedoms shift the patch, 4 also stretch and shear it along x, and 6 are affine.
    """
    side = len(patch) - 2
    count = f4(side * side)
    wanted, seen, inside = rows[_WANTED], rows[_SEEN], rows[_INSIDE]
    for row in range(side):
        for column in range(side):
            to = np.uint64(row * side + column)
            y, x, one = np.uint64(row + 1), np.uint64(column + 1), np.uint64(1)
            rows[0, to] = f4(0.5) * (patch[y, x + one] - patch[y, x - one])
            rows[1, to] = f4(0.5) * (patch[y + one, x] - patch[y - one, x])
            wanted[to] = patch[y, x]
    for i in range(2, freedoms):
        product, slope, offset = rows[i], rows[i // 2 - 1], rows[_U + i % 2]
        for at in range(len(product)):
            product[at] = slope[at] * offset[at]
    _remove_mean(wanted, inside, count)
    energy = _dot(wanted, wanted) + f4(1e-3)
    for i in range(freedoms):
        # What a change of brightness or contrast could explain says nothing about the warp.
        own = rows[i]
        mean, share = _dot(own, inside) / count, _dot(own, wanted) / energy
        for at in range(len(wanted)):
            own[at] = (own[at] - mean) * inside[at] - share * wanted[at]
        for j in range(i + 1):
            inverse[i, j] = inverse[j, i] = _dot(rows[i], rows[j])
        inverse[i, i] += 1.0 if i < 2 else _STIFFNESS
    _invert(inverse, freedoms)

    pull, step, total = inverse[6], inverse[7], inverse[8]
    for i in range(6):
        step[i] = total[i] = 0
    correlation = 0.0
    for _ in range(10):
        _sample(image, warp, rows, corners)
        _remove_mean(seen, inside, count)
        gain = np.sqrt(energy / (_dot(seen, seen) + 1e-3))
        correlation = gain * _dot(seen, wanted) / energy
        for i in range(freedoms):
            pull[i] = gain * _dot(rows[i], seen) - (0.0 if i < 2 else _STIFFNESS * total[i])
        for i in range(freedoms):
            step[i] = 0
            for j in range(freedoms):
                step[i] += inverse[i, j] * pull[j]
            total[i] += step[i]
        for axis in range(2):
            a, b = warp[axis, 0], warp[axis, 1]
            warp[axis, 2] -= a * step[0] + b * step[1]
            warp[axis, 0] -= a * step[2] + b * step[4]
            warp[axis, 1] -= a * step[3] + b * step[5]
        if step[0] ** 2 + step[1] ** 2 < tolerance_px**2:
            break
    noise = 2 * max(1 - correlation, 0.0) * energy / count
    for i in range(2):
        for j in range(2):
            covariance[i, j] = noise * inverse[i, j]
    return correlation


@njit(void(_IMAGE, f8[:, ::1], f4[:, ::1], u4[::1], f4[:, ::1]), **_INNER)
def _cut(image: Image, warp: Array, rows: Array, corners: Array, patch: Array) -> None:
    _sample(image, warp, rows, corners)
    values, seen = patch.reshape(-1), rows[_SEEN]
    for at in range(len(values)):
        values[at] = seen[at]


@njit(f4[:, :, ::1](_IMAGE, f8[:, ::1]), cache=True)
def cut(image: Image, pixels: Array) -> Array:
    """The upright patch around each pixel."""
    patches = np.empty((len(pixels), SIDE, SIDE), np.float32)
    warp = np.eye(2, 3)
    rows, corners, _ = _workspace(SIDE)
    for index in range(len(pixels)):
        warp[0, 2], warp[1, 2] = pixels[index]
        _cut(image, warp, rows, corners, patches[index])
    return patches


@njit(b1[::1](_IMAGE, _IMAGE, f8, f8[:, ::1], f8[:, :, ::1], b1[::1], f8), cache=True)
def approach(
    before: Image,
    after: Image,
    scale: float,
    pixels: Array,
    warps: Array,
    chosen: Array,
    least: float,
) -> Array:
    """Shift the chosen warps towards where their pixels went, in images reduced by `scale`.

    Returns those whose correlation stayed below `least`, which are left as they were.
    """
    missed = chosen.copy()
    patch = np.empty((2 * _COARSE_RADIUS + 3, 2 * _COARSE_RADIUS + 3), np.float32)
    upright = np.eye(2, 3)
    warp = np.empty((2, 3))
    covariance = np.empty((2, 2))
    outer_rows, outer_corners, _ = _workspace(len(patch))
    rows, corners, inverse = _workspace(len(patch) - 2)
    for index in range(len(pixels)):
        if not chosen[index]:
            continue
        for axis in range(2):
            upright[axis, 2] = pixels[index, axis] / scale
            warp[axis, 0], warp[axis, 1] = warps[index, axis, 0], warps[index, axis, 1]
            warp[axis, 2] = warps[index, axis, 2] / scale
        _cut(before, upright, outer_rows, outer_corners, patch)
        if _fit(patch, after, warp, 2, 0.15, covariance, rows, corners, inverse) > least:
            warps[index, 0, 2], warps[index, 1, 2] = warp[0, 2] * scale, warp[1, 2] * scale
            missed[index] = False
    return missed


@njit((f4[:, :, ::1], _IMAGE, f8[:, :, ::1], b1), cache=True)
def fit(patches: Array, image: Image, warps: Array, stereo: bool) -> tuple[Array, Array]:
    """Refine the warps in place. Returns correlations, and the 2x2 covariances of the centres.

    Between the images of a `stereo` pair, a patch deforms only along its rows.
    """
    correlations, covariances = np.empty(len(warps)), np.empty((len(warps), 2, 2))
    rows, corners, inverse = _workspace(patches.shape[1] - 2)
    freedoms = 4 if stereo else 6
    for index in range(len(warps)):
        patch, warp, covariance = patches[index], warps[index], covariances[index]
        correlations[index] = _fit(
            patch, image, warp, freedoms, _SETTLED_PX, covariance, rows, corners, inverse
        )
    return correlations, covariances
