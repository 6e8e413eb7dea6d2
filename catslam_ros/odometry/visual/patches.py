"""Find small patches of one image in another, to a fraction of a pixel.

A warp is 2x3: it takes offsets from a patch's centre to image pixels. Patches are compared after
removing their mean and contrast, so a change of exposure does no harm.
"""

import numpy as np
from numba import b1, f4, f8, i8, u1, void

from catslam_ros.arrays import Array, Image
from catslam_ros.runtime.kernels import njit

RADIUS = 6
SIDE = 2 * RADIUS + 3
"""Of a stored patch, which has a rim for its gradients."""
_COARSE_RADIUS = 4
_SEARCH_RADIUS = 4
_STIFFNESS = 1.2e5
"""Holds a patch near its predicted shape: (grey levels of noise / spread of the shape) squared."""

_IMAGE = u1[:, ::1]


@njit(void(_IMAGE, f8[:, ::1], f4[:, ::1]), cache=True, fastmath=True, error_model="numpy")
def _sample(image: Image, warp: Array, patch: Array) -> None:
    """Bilinear, with the image's border repeated. In three passes, so that two are vectorised."""
    values = patch.reshape(-1)
    pixels = image.reshape(-1)
    width = np.uint32(image.shape[1])
    corners, downs = np.empty(len(values), np.uint32), np.empty(len(values), np.float32)
    side, radius, zero = f4(len(patch)), f4(len(patch) // 2), f4(0)
    last_x, last_y = f4(width - 1.001), f4(len(image) - 1.001)
    last_corner = np.uint32(len(pixels) - width - 2)  # Even a warp of NaNs reads within the image.
    xu, xv, x0 = f4(warp[0, 0]), f4(warp[0, 1]), f4(warp[0, 2])
    yu, yv, y0 = f4(warp[1, 0]), f4(warp[1, 1]), f4(warp[1, 2])
    for at in range(len(values)):
        place = f4(np.int32(at))
        row = np.floor((place + f4(0.5)) / side)
        u, v = place - row * side - radius, row - radius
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


@njit(f4(f4[::1], f4[::1]), cache=True, fastmath=True)
def _dot(a: Array, b: Array) -> float:
    total = f4(0)
    for index in range(len(a)):
        total += a[index] * b[index]
    return float(total)


@njit(void(f4[::1]), cache=True, fastmath=True)
def _remove_mean(values: Array) -> None:
    total = f4(0)
    for index in range(len(values)):
        total += values[index]
    mean = total / f4(len(values))
    for index in range(len(values)):
        values[index] -= mean


@njit(void(f8[:, ::1]), cache=True, fastmath=True, error_model="numpy")
def _invert(matrix: Array) -> None:
    """In place, for a positive definite matrix so small that LAPACK's overhead would dominate."""
    for pivot in range(len(matrix)):
        scale = 1 / matrix[pivot, pivot]
        matrix[pivot, pivot] = 1
        for column in range(len(matrix)):
            matrix[pivot, column] *= scale
        for row in range(len(matrix)):
            if row != pivot:
                factor, matrix[row, pivot] = matrix[row, pivot], 0
                for column in range(len(matrix)):
                    matrix[row, column] -= factor * matrix[pivot, column]


@njit(f8(f4[:, ::1], _IMAGE, f8[:, ::1], i8, f8, f8[:, ::1]), cache=True, fastmath=True)
def _fit(
    patch: Array, image: Image, warp: Array, freedoms: int, tolerance_px: float, covariance: Array
) -> float:
    """Inverse compositional alignment (Baker and Matthews 2004). Returns the correlation.

    The first 2 freedoms shift the patch, 4 also stretch and shear it along x, and 6 are affine.
    """
    side = len(patch) - 2
    radius = side // 2
    rows = np.empty((8, side * side), np.float32)
    wanted, seen = rows[6], rows[7]
    for row in range(side):
        for column in range(side):
            at, x, y = row * side + column, f4(column - radius), f4(row - radius)
            dx = f4(0.5) * (patch[row + 1, column + 2] - patch[row + 1, column])
            dy = f4(0.5) * (patch[row + 2, column + 1] - patch[row, column + 1])
            rows[0, at], rows[1, at], wanted[at] = dx, dy, patch[row + 1, column + 1]
            if freedoms > 2:
                rows[2, at], rows[3, at], rows[4, at], rows[5, at] = dx * x, dx * y, dy * x, dy * y
    _remove_mean(wanted)
    energy = _dot(wanted, wanted) + f4(1e-3)
    inverse = np.empty((freedoms, freedoms))
    for i in range(freedoms):
        # What a change of brightness or contrast could explain says nothing about the warp.
        _remove_mean(rows[i])
        share = _dot(rows[i], wanted) / energy
        for at in range(len(wanted)):
            rows[i, at] -= share * wanted[at]
        for j in range(i + 1):
            inverse[i, j] = inverse[j, i] = _dot(rows[i], rows[j])
        inverse[i, i] += 1.0 if i < 2 else _STIFFNESS
    _invert(inverse)

    vectors = np.zeros((3, 6))
    pull, step, total = vectors[0], vectors[1], vectors[2]
    square = seen.reshape(side, side)
    correlation = 0.0
    for _ in range(10):
        _sample(image, warp, square)
        _remove_mean(seen)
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
    noise = 2 * max(1 - correlation, 0.0) * energy / len(wanted)
    for i in range(2):
        for j in range(2):
            covariance[i, j] = noise * inverse[i, j]
    return correlation


@njit(f4[:, :, ::1](_IMAGE, f8[:, ::1]), cache=True)
def cut(image: Image, pixels: Array) -> Array:
    """The upright patch around each pixel."""
    patches = np.empty((len(pixels), SIDE, SIDE), np.float32)
    warp = np.eye(2, 3)
    for index in range(len(pixels)):
        warp[0, 2], warp[1, 2] = pixels[index]
        _sample(image, warp, patches[index])
    return patches


@njit(void(_IMAGE, _IMAGE, f8, f8[:, ::1], f8[:, :, ::1]), cache=True)
def approach(before: Image, after: Image, scale: float, pixels: Array, warps: Array) -> None:
    """Shift each warp towards where its pixel went, in images reduced by `scale`."""
    patch = np.empty((2 * _COARSE_RADIUS + 3, 2 * _COARSE_RADIUS + 3), np.float32)
    upright = np.eye(2, 3)
    warp = np.empty((2, 3))
    covariance = np.empty((2, 2))
    for index in range(len(pixels)):
        for axis in range(2):
            upright[axis, 2] = pixels[index, axis] / scale
            warp[axis, 0], warp[axis, 1] = warps[index, axis, 0], warps[index, axis, 1]
            warp[axis, 2] = warps[index, axis, 2] / scale
        _sample(before, upright, patch)
        # A poor match at one scale, as at an outline, should not spoil a good prediction.
        if _fit(patch, after, warp, 2, 0.15, covariance) > 0.7:
            warps[index, 0, 2], warps[index, 1, 2] = warp[0, 2] * scale, warp[1, 2] * scale


@njit((f4[:, :, ::1], _IMAGE, f8[:, :, ::1], b1), cache=True)
def fit(patches: Array, image: Image, warps: Array, stereo: bool) -> tuple[Array, Array]:
    """Refine the warps in place. Returns correlations, and the 2x2 covariances of the centres.

    Between the images of a `stereo` pair, a patch deforms only along its rows.
    """
    correlations, covariances = np.empty(len(warps)), np.empty((len(warps), 2, 2))
    for index in range(len(warps)):
        correlations[index] = _fit(
            patches[index], image, warps[index], 4 if stereo else 6, 0.02, covariances[index]
        )
    return correlations, covariances


@njit(f8[::1](_IMAGE, _IMAGE, f8[:, ::1], i8), cache=True, fastmath=True, error_model="numpy")
def search_rows(left: Image, right: Image, pixels: Array, max_disparity: int) -> Array:
    """Each pixel's whole disparity, or -1 if no match stands out. Keep pixels off the border."""
    side = 2 * _SEARCH_RADIUS + 1
    disparities = np.full(len(pixels), -1.0)
    for index in range(len(pixels)):
        x = int(pixels[index, 0] + 0.5) - _SEARCH_RADIUS
        y = int(pixels[index, 1] + 0.5) - _SEARCH_RADIUS
        first = max(x - max_disparity, 0)
        count = x - first + 1
        patch = left[y : y + side, x : x + side].astype(np.float32)
        _remove_mean(patch.ravel())
        energy = _dot(patch.ravel(), patch.ravel())
        strip = right[y : y + side, first : x + side].astype(np.float32)
        scores = np.zeros(count, np.float32)
        sums, squares = np.zeros(count, np.float32), np.zeros(count, np.float32)
        for row in range(side):
            for column in range(side):
                weight, values = patch[row, column], strip[row, column:]
                for shift in range(count):
                    value = values[shift]
                    scores[shift] += weight * value
                    sums[shift] += value
                    squares[shift] += value * value
        for shift in range(count):
            spread = max(squares[shift] - sums[shift] ** 2 / side**2, 0)
            scores[shift] /= np.sqrt(energy * spread + 1)
        best = scores.argmax()
        rival = -1.0
        for shift in range(count):
            if abs(shift - best) > 2:
                rival = max(rival, scores[shift])
        if 1.001 - scores[best] < 0.7 * (1 - rival):
            disparities[index] = count - 1 - best
    return disparities
