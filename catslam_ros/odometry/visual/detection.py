"""The kernels that start tracks: they pick corners, and search for their first disparity."""

from typing import Any

import numpy as np
from numba import f4, f8, i8, u1, void

from catslam_ros.arrays import Array, Image
from catslam_ros.runtime.kernels import njit

_SIDE = 9
"""Of the patch that is sought along a row."""
_SOBEL_SCALE = 1 / (4 * 3 * 255)
"""As OpenCV's cornerMinEigenVal has it."""

_IMAGE = u1[:, ::1]
_FAST: dict[str, Any] = {"cache": True, "fastmath": True, "error_model": "numpy"}
_INNER = _FAST | {"_nrt": False}


@njit(void(_IMAGE, i8, f4[:, ::1]), **_INNER)
def _products(image: Image, y: int, out: Array) -> None:
    """A row's xx, xy and yy of Sobel's gradients, from its second pixel on."""
    up, level, down = image[y - 1], image[y], image[y + 1]
    xx, xy, yy = out[0], out[1], out[2]
    for x in range(len(level) - 2):
        falling, rising = f4(down[x + 2]) - f4(up[x]), f4(up[x + 2]) - f4(down[x])
        dx = falling + rising + f4(2) * (f4(level[x + 2]) - f4(level[x]))
        dy = falling - rising + f4(2) * (f4(down[x + 1]) - f4(up[x + 1]))
        xx[x], xy[x], yy[x] = dx * dx, dx * dy, dy * dy


@njit(f4[:, ::1](_IMAGE), **_FAST)
def strengths(image: Image) -> Array:
    """Shi and Tomasi's score over 3x3 pixels, and zero within two of the border."""
    height, width = image.shape
    result = np.zeros((height, width), np.float32)
    recent, sums = np.zeros((3, 3, width), np.float32), np.empty((3, width), np.float32)
    for y in range(1, height - 1):
        _products(image, y, recent[y % 3])
        if y < 3:
            continue
        for kind in range(3):
            total, first, second, third = (
                sums[kind],
                recent[0, kind],
                recent[1, kind],
                recent[2, kind],
            )
            for x in range(width):
                total[x] = first[x] + second[x] + third[x]
        xx, xy, yy, out = sums[0], sums[1], sums[2], result[y - 1, 2:]
        for x in range(width - 4):
            a = f4(0.5) * (xx[x] + xx[x + 1] + xx[x + 2])
            b = xy[x] + xy[x + 1] + xy[x + 2]
            c = f4(0.5) * (yy[x] + yy[x + 1] + yy[x + 2])
            out[x] = f4(_SOBEL_SCALE**2) * (a + c - np.sqrt((a - c) * (a - c) + b * b))
    return result


@njit(f8[:, ::1](f4[:, ::1], i8[:, ::1], i8, i8, f8), **_FAST)
def strongest(scores: Array, taken: Array, cell: int, margin: int, least: float) -> Array:
    """The best pixel of each cell that has none `taken`. It zeroes the scores round those."""
    height, width = scores.shape
    rows, columns = max((height - 2 * margin) // cell, 0), max((width - 2 * margin) // cell, 0)
    top, left = (height - rows * cell) // 2, (width - columns * cell) // 2
    is_free = np.ones((rows, columns), np.bool_)
    reach = cell // 2
    for index in range(len(taken)):
        x, y = taken[index, 0], taken[index, 1]
        for down in range(max(y - reach, 0), min(y + reach + 1, height)):
            for across in range(max(x - reach, 0), min(x + reach + 1, width)):
                scores[np.uint64(down), np.uint64(across)] = 0
        row, column = (y - top) // cell, (x - left) // cell
        if 0 <= row < rows and 0 <= column < columns:
            is_free[row, column] = False
    pixels = np.empty((rows * columns, 2))
    count = 0
    for row in range(rows):
        for column in range(columns):
            if not is_free[row, column]:
                continue
            best, best_x, best_y = f4(least), -1, -1
            for y in range(top + row * cell, top + (row + 1) * cell):
                for x in range(left + column * cell, left + (column + 1) * cell):
                    score = scores[np.uint64(y), np.uint64(x)]
                    if score > best:
                        best, best_x, best_y = score, x, y
            if best_x >= 0:
                pixels[count, 0], pixels[count, 1] = best_x, best_y
                count += 1
    return pixels[:count]


@njit(f8(_IMAGE, _IMAGE, i8, i8, i8, f4[:, ::1]), **_INNER)
def _search_row(left: Image, right: Image, x: int, y: int, count: int, room: Array) -> float:
    """The patch's top left is at x, y, and it is tried at `count` places."""
    strip, sums, squares, scores, weights = room[0], room[1], room[2], room[3], room[4]
    mean = energy = f4(0)
    for row in range(_SIDE):
        for column in range(_SIDE):
            mean += f4(left[y + row, x + column]) / f4(_SIDE**2)
    for at in range(count + _SIDE - 1):
        sums[at] = squares[at] = scores[at] = 0
    for row in range(_SIDE):
        for column in range(_SIDE):
            weights[column] = f4(left[y + row, x + column]) - mean
            energy += weights[column] * weights[column]
        pixels = right[y + row][x - count + 1 :]
        for at in range(count + _SIDE - 1):
            value = f4(pixels[at]) - mean
            strip[at] = value
            sums[at] += value
            squares[at] += value * value
        w0, w1, w2, w3, w4 = weights[0], weights[1], weights[2], weights[3], weights[4]
        w5, w6, w7, w8 = weights[5], weights[6], weights[7], weights[8]
        for at in range(count):
            first = w0 * strip[at] + w1 * strip[at + 1] + w2 * strip[at + 2]
            second = w3 * strip[at + 3] + w4 * strip[at + 4] + w5 * strip[at + 5]
            third = w6 * strip[at + 6] + w7 * strip[at + 7] + w8 * strip[at + 8]
            scores[at] += first + second + third
    for at in range(count):
        total = square = f4(0)
        for column in range(_SIDE):
            total += sums[at + column]
            square += squares[at + column]
        spread = max(square - total * total / f4(_SIDE**2), f4(0))
        scores[at] /= np.sqrt(energy * spread + f4(1))
    best, top, rival = 0, f4(-2), f4(-1)
    for at in range(count):
        if scores[at] > top:
            best, top = at, scores[at]
    for at in range(count):
        if scores[at] > rival and abs(at - best) > 2:
            rival = scores[at]
    return count - 1.0 - best if 1.001 - top < 0.7 * (1 - rival) else -1.0


@njit(f8[::1](_IMAGE, _IMAGE, f8[:, ::1], i8), **_FAST)
def search_rows(left: Image, right: Image, pixels: Array, max_disparity: int) -> Array:
    """Each pixel's whole disparity, or -1 if no match stands out. Keep pixels off the border."""
    disparities = np.empty(len(pixels))
    room = np.empty((5, max_disparity + _SIDE), np.float32)
    for index in range(len(pixels)):
        x = int(pixels[index, 0] + 0.5) - _SIDE // 2
        y = int(pixels[index, 1] + 0.5) - _SIDE // 2
        disparities[index] = _search_row(left, right, x, y, min(x, max_disparity) + 1, room)
    return disparities
