"""The normal equations of stereo reprojection error.

A lens is a `StereoCamera.lens`. A landmark is x/z, y/z and 1/z in a fixed frame, its host, which
keeps distant ones well behaved. A view is x, y and disparity. No rig is exactly as
calibrated: a slight toe-in adds the same bias to every disparity, which would distort the scale.
"""

from typing import Any

import numpy as np
from numba import f8, i8, void

from catslam_ros.arrays import Array, Pose
from catslam_ros.runtime.kernels import njit

HUBER = 1.5
"""In standard deviations."""
_LINK_CHI2 = 50.0
"""A link that is this far from the rest counts half."""
_1D, _2D, _3D, _4D = f8[::1], f8[:, ::1], f8[:, :, ::1], f8[:, :, :, ::1]
_INNER: dict[str, Any] = {"cache": True, "fastmath": True, "error_model": "numpy", "_nrt": False}


def landmarks_of(lens: Array, views: Array) -> Array:
    """Their host is the camera that has these views."""
    fx, fy, cx, cy, baseline_m = lens
    return np.asarray((views - (cx, cy, 0)) / (fx, fy, fx * baseline_m))


@njit(void(_1D, _2D, _2D, _1D, _1D, _2D), **_INNER)
def linearise(
    lens: Array, pose: Pose, host: Pose, landmark: Array, view: Array, out: Array
) -> None:
    """Fill 3x10: the derivatives by the pose (6) and by the landmark (3), then the residual."""
    fx, fy, cx, cy, baseline_m = lens[0], lens[1], lens[2], lens[3], lens[4]
    nearness = landmark[2]
    for i in range(3):
        along_x = along_y = along_z = offset = 0.0
        for k in range(3):
            along_x += pose[k, i] * host[k, 0]
            along_y += pose[k, i] * host[k, 1]
            along_z += pose[k, i] * host[k, 2]
            offset += pose[k, i] * (host[k, 3] - pose[k, 3])
        for k in range(6):
            out[i, k] = 0
        out[i, i], out[i, 6], out[i, 7], out[i, 8] = -nearness, along_x, along_y, offset
        out[i, 9] = along_x * landmark[0] + along_y * landmark[1] + along_z + offset * nearness
    x, y, z = out[0, 9], out[1, 9], max(out[2, 9], 1e-3)
    out[0, 4], out[0, 5], out[1, 3], out[1, 5], out[2, 3], out[2, 4] = -z, y, z, -x, -y, x
    scale = 1 / z
    disparity = fx * baseline_m * nearness * scale
    for k in range(9):
        deeper = out[2, k] * scale
        out[0, k] = fx * scale * (out[0, k] - x * deeper)
        out[1, k] = fy * scale * (out[1, k] - y * deeper)
        out[2, k] = -disparity * deeper
    out[2, 8] += fx * baseline_m * scale
    out[0, 9] = view[0] - fx * x * scale - cx
    out[1, 9] = view[1] - fy * y * scale - cy
    out[2, 9] = view[2] - disparity


@njit(void(_2D, f8[:]), cache=True, fastmath=True, error_model="numpy")
def apply_step(pose: Pose, step: Array) -> None:
    """In place, by Cayley's rotation, which matches a rotation vector to second order."""
    x, y, z = step[3] / 2, step[4] / 2, step[5] / 2
    factor = 2 / (1 + x * x + y * y + z * z)
    for row in range(3):
        p, q, r = pose[row, 0], pose[row, 1], pose[row, 2]
        pose[row, 3] += p * step[0] + q * step[1] + r * step[2]
        a, b, c = q * z - r * y, r * x - p * z, p * y - q * x
        pose[row, 0] += factor * (a + b * z - c * y)
        pose[row, 1] += factor * (b + c * x - a * z)
        pose[row, 2] += factor * (c + a * y - b * x)


@njit((_1D, _2D, _2D, _2D, _1D, f8), cache=True, fastmath=True)
def refine_pose(
    lens: Array, start: Pose, landmarks: Array, views: Array, trusts: Array, inlier_px: float
) -> tuple[Pose, Array]:
    """Fit one pose to fixed landmarks under a narrowing Geman-McClure cost. Also the inliers.

    `trusts` scales the error of each disparity.
    """
    pose = start.copy()
    inliers = np.empty(len(views), np.bool_)
    rows = np.empty((3, 10))
    origin = np.eye(4)
    for width in (4.0, 2.0, 1.0, 1.0):
        system = 1e-6 * np.eye(6, 10)
        for index in range(len(views)):
            linearise(lens, pose, origin, landmarks[index], views[index], rows)
            for j in range(10):
                rows[2, j] *= trusts[index]
            square = (rows[0, 9] ** 2 + rows[1, 9] ** 2 + rows[2, 9] ** 2) / inlier_px**2
            inliers[index], weight = square < 1, 1 / (1 + square / width**2) ** 2
            for k in range(3):
                for i in range(6):
                    for j in range(10):
                        system[i, j] += weight * rows[k, i] * rows[k, j]
        apply_step(pose, np.linalg.solve(system[:, :6], system[:, 9]))
    return pose, inliers


@njit(void(_2D, _2D), **_INNER)
def _solve_in_place(matrix: Array, columns: Array) -> None:
    """Gauss-Jordan elimination of a positive definite 3x3 matrix."""
    for pivot in range(3):
        for i in range(3):
            if i != pivot:
                factor = matrix[i, pivot] / matrix[pivot, pivot]
                for j in range(3):
                    matrix[i, j] -= factor * matrix[pivot, j]
                target, source = columns[i], columns[pivot]
                for j in range(len(target)):
                    target[j] -= factor * source[j]
    for i in range(3):
        scale = 1 / matrix[i, i]
        for j in range(columns.shape[1]):
            columns[i, j] *= scale


@njit((_1D, f8, _3D, f8, _3D, _2D, _3D, _4D), cache=True, fastmath=True, error_model="numpy")
def window_equations(
    lens: Array,
    disparity_width: float,
    path: Pose,
    bias_px: float,
    hosts: Pose,
    landmarks: Array,
    views: Array,
    whiteners: Array,
) -> tuple[Array, Array, Array, Array]:
    """The Huber-weighted equations of the poses and then the bias, with landmarks eliminated.

    `views` and `whiteners` are indexed by landmark and pose; a zero whitener means unseen. A
    whitener is lower triangular, and leaves disparity independent of x and y. A disparity that is
    `disparity_width` standard deviations off counts half, and its x and y count no less for that.
    Returns the information matrix and vector, `gains` such that a landmark's step is
    `gains @ [-steps, 1]`, and each view's error in standard deviations.
    """
    bias_at = 6 * len(path)
    size = bias_at + 1
    system, gains = np.zeros((size, size + 1)), np.zeros((len(views), 3, size + 1))
    errors = np.zeros(views.shape[:2])
    rows, own, cross = np.empty((3, 10)), np.empty((3, 3)), np.empty((3, size + 1))
    for index in range(len(views)):
        seen = 0
        for frame in range(len(path)):
            seen += whiteners[index, frame, 0, 0] != 0
        if seen < 2:  # One view places the landmark, and says nothing about the poses.
            continue
        own[:], cross[:] = 0, 0
        for frame in range(len(path)):
            white, view = whiteners[index, frame], views[index, frame]
            if white[0, 0] == 0:
                continue
            linearise(lens, path[frame], hosts[index], landmarks[index], view, rows)
            rows[2, 9] -= bias_px
            by_disparity = white[2, 2] / np.sqrt(
                1 + (white[2, 2] * rows[2, 9] / disparity_width) ** 2
            )
            for j in range(10):
                rows[1, j] = white[1, 0] * rows[0, j] + white[1, 1] * rows[1, j]
                rows[0, j] *= white[0, 0]
                rows[2, j] *= by_disparity
            error = np.sqrt(rows[0, 9] ** 2 + rows[1, 9] ** 2 + rows[2, 9] ** 2)
            errors[index, frame], weight = error, HUBER / max(error, HUBER)

            at = 6 * frame
            for i in range(6):
                a, b, c = weight * rows[0, i], weight * rows[1, i], weight * rows[2, i]
                system[at + i, size] += a * rows[0, 9] + b * rows[1, 9] + c * rows[2, 9]
                for j in range(6):
                    system[at + i, at + j] += a * rows[0, j] + b * rows[1, j] + c * rows[2, j]
                system[at + i, bias_at] += c * by_disparity
            for i in range(3):
                a, b, c = weight * rows[0, 6 + i], weight * rows[1, 6 + i], weight * rows[2, 6 + i]
                cross[i, size] += a * rows[0, 9] + b * rows[1, 9] + c * rows[2, 9]
                for j in range(3):
                    own[i, j] += a * rows[0, 6 + j] + b * rows[1, 6 + j] + c * rows[2, 6 + j]
                for j in range(6):
                    cross[i, at + j] = a * rows[0, j] + b * rows[1, j] + c * rows[2, j]
                cross[i, bias_at] += c * by_disparity
            system[bias_at, bias_at] += weight * by_disparity**2
            system[bias_at, size] += weight * by_disparity * rows[2, 9]
        gain = gains[index]
        for i in range(3):
            for j in range(size + 1):
                gain[i, j] = cross[i, j]
        _solve_in_place(own, gain)
        for i in range(size):
            a, b, c = cross[0, i], cross[1, i], cross[2, i]
            if a or b or c:
                row, x, y, z = system[i, i:], gain[0, i:], gain[1, i:], gain[2, i:]
                for j in range(len(row)):
                    row[j] -= a * x[j] + b * y[j] + c * z[j]
    for i in range(size):
        for j in range(i):
            system[i, j] = system[j, i]
    return system[:, :size], system[:, size], gains, errors


@njit(void(_2D, _2D, _2D, _1D, f8[:, :], f8[:, :]), cache=True, fastmath=True)
def _compare(
    first: Pose, second: Pose, expected: Pose, residual: Array, by_first: Array, by_second: Array
) -> None:
    """Fill in the motion from `second` to where `first @ expected` is, and its step's derivatives.

    The derivatives are of the step from `first` to `second`. They must come as zeros.
    """
    back, error = np.zeros((3, 4)), np.zeros((3, 4))
    for i in range(3):
        for k in range(3):
            for j in range(4):
                back[i, j] += second[k, i] * first[k, j]
            back[i, 3] -= second[k, i] * second[k, 3]
        for j in range(4):
            for k in range(4):
                error[i, j] += back[i, k] * expected[k, j]
    for i in range(3):
        j, k = (i + 1) % 3, (i + 2) % 3
        # The turn is tiny, so its sine serves as its angle.
        residual[i], residual[3 + i] = error[i, 3], (error[k, j] - error[j, k]) / 2
        by_second[i, i] = by_second[3 + i, 3 + i] = 1
        for column in range(3):
            by_first[i, column] = by_first[3 + i, 3 + column] = -back[i, column]
            by_first[i, 3 + column] = back[k, 3] * back[j, column] - back[j, 3] * back[k, column]


@njit((_3D, i8, _2D, _2D, f8[:, :], f8[:]), cache=True, fastmath=True)
def add_link(
    path: Pose, index: int, measured: Pose, information: Array, matrix: Array, vector: Array
) -> None:
    """Add a measurement of pose `index + 1` from pose `index`, under a Cauchy loss."""
    residual = np.empty(6)
    jacobian = np.zeros((6, 12))
    _compare(path[index], path[index + 1], measured, residual, jacobian[:, :6], jacobian[:, 6:])
    weighted = jacobian.T @ information / (1 + residual @ information @ residual / _LINK_CHI2)
    span = slice(6 * index, 6 * index + 12)
    matrix[span, span] += weighted @ jacobian
    vector[span] += weighted @ residual


@njit((_3D, _2D, _1D, _3D, f8, f8[:, :], f8[:]), cache=True, fastmath=True)
def add_prior(
    path: Pose,
    information: Array,
    gradient: Array,
    expected: Pose,
    bias_change_px: float,
    matrix: Array,
    vector: Array,
) -> None:
    """Add the equations that held when the poses after the oldest were `expected` from it."""
    residuals = np.empty(len(gradient))
    jacobian = np.zeros((len(gradient), len(vector)))
    residuals[-1], jacobian[-1, -1] = -bias_change_px, 1
    for index in range(len(expected)):
        at = 6 * index
        rows, residual = jacobian[at : at + 6], residuals[at : at + 6]
        by_oldest, by_own = rows[:, :6], rows[:, at + 6 : at + 12]
        _compare(path[0], path[index + 1], expected[index], residual, by_oldest, by_own)
    matrix += jacobian.T @ information @ jacobian
    vector += jacobian.T @ (gradient + information @ residuals)
