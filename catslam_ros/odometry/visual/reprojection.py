"""The normal equations of stereo reprojection error.

A lens is fx, fy, cx, cy and the baseline. A landmark is x/z, y/z and 1/z in a fixed frame, its
anchor, which keeps distant ones well behaved. A view is x, y and disparity. No rig is exactly as
calibrated: a slight toe-in adds the same bias to every disparity, which would distort the scale.
"""

import numpy as np
from numba import f8, njit, void

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry.stereo import StereoCamera

HUBER = 1.5
"""In standard deviations."""
_1D, _2D, _3D, _4D = f8[::1], f8[:, ::1], f8[:, :, ::1], f8[:, :, :, ::1]


def lens_of(camera: StereoCamera) -> Array:
    return np.array([*camera.rectified.focal_px, *camera.rectified.centre_px, camera.baseline_m])


def landmarks_of(lens: Array, views: Array) -> Array:
    """Anchored at the camera that has these views."""
    fx, fy, cx, cy, baseline_m = lens
    return np.asarray((views - (cx, cy, 0)) / (fx, fy, fx * baseline_m))


@njit(void(_1D, _2D, _2D, _1D, _1D, _2D), cache=True, fastmath=True, error_model="numpy")
def _linearise(
    lens: Array, pose: Pose, anchor: Pose, landmark: Array, view: Array, out: Array
) -> None:
    """Fill 3x10: the derivatives by the pose (6) and by the landmark (3), then the residual."""
    fx, fy, cx, cy, baseline_m = lens[0], lens[1], lens[2], lens[3], lens[4]
    nearness = landmark[2]
    for i in range(3):
        along_x = along_y = along_z = offset = 0.0
        for k in range(3):
            along_x += pose[k, i] * anchor[k, 0]
            along_y += pose[k, i] * anchor[k, 1]
            along_z += pose[k, i] * anchor[k, 2]
            offset += pose[k, i] * (anchor[k, 3] - pose[k, 3])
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


@njit((_1D, _2D, _2D, _2D, f8), cache=True, fastmath=True)
def refine_pose(
    lens: Array, start: Pose, landmarks: Array, views: Array, inlier_px: float
) -> tuple[Pose, Array]:
    """Fit one pose to fixed landmarks under a narrowing Geman-McClure cost. Also the inliers."""
    pose, inliers = start.copy(), np.empty(len(views), np.bool_)
    rows, origin = np.empty((3, 10)), np.eye(4)
    for width in (4.0, 2.0, 1.0, 1.0):
        system = 1e-6 * np.eye(6, 10)
        for index in range(len(views)):
            _linearise(lens, pose, origin, landmarks[index], views[index], rows)
            square = (rows[0, 9] ** 2 + rows[1, 9] ** 2 + rows[2, 9] ** 2) / inlier_px**2
            inliers[index], weight = square < 1, 1 / (1 + square / width**2) ** 2
            for k in range(3):
                for i in range(6):
                    for j in range(10):
                        system[i, j] += weight * rows[k, i] * rows[k, j]
        step = np.linalg.solve(system[:, :6], system[:, 9])
        # Cayley's rotation, which matches a rotation vector to second order.
        x, y, z = step[3:] / 2
        cross, change = np.array(((0, -z, y), (z, 0, -x), (-y, x, 0))), np.eye(4)
        change[:3, :3] += 2 * (cross + cross @ cross) / (1 + x * x + y * y + z * z)
        change[:3, 3] = step[:3]
        pose = pose @ change
    return pose, inliers


@njit(void(_2D, _2D), cache=True, fastmath=True, error_model="numpy")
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


@njit((_1D, _3D, f8, _3D, _2D, _3D, _4D), cache=True, fastmath=True, error_model="numpy")
def window_equations(
    lens: Array,
    path: Pose,
    bias_px: float,
    anchors: Pose,
    landmarks: Array,
    views: Array,
    whiteners: Array,
) -> tuple[Array, Array, Array, Array]:
    """The Huber-weighted equations of the poses and then the bias, with landmarks eliminated.

    `views` and `whiteners` are indexed by landmark and pose; a zero whitener means unseen. A
    whitener is lower triangular, and leaves disparity independent of x and y.
    Returns the information matrix and vector, `gains` such that a landmark's step is
    `gains @ [-steps, 1]`, and each view's error in standard deviations.
    """
    bias_at = 6 * len(path)
    size = bias_at + 1
    system, gains = np.zeros((size, size + 1)), np.zeros((len(views), 3, size + 1))
    errors = np.zeros(views.shape[:2])
    rows, own, cross = np.empty((3, 10)), np.empty((3, 3)), np.empty((3, size + 1))
    for index in range(len(views)):
        own[:], cross[:] = 0, 0
        for frame in range(len(path)):
            white, view = whiteners[index, frame], views[index, frame]
            if white[0, 0] == 0:
                continue
            _linearise(lens, path[frame], anchors[index], landmarks[index], view, rows)
            rows[2, 9] -= bias_px
            for j in range(10):
                rows[1, j] = white[1, 0] * rows[0, j] + white[1, 1] * rows[1, j]
                rows[0, j] *= white[0, 0]
                rows[2, j] *= white[2, 2]
            error = np.sqrt(rows[0, 9] ** 2 + rows[1, 9] ** 2 + rows[2, 9] ** 2)
            errors[index, frame], weight = error, HUBER / max(error, HUBER)

            at = 6 * frame
            for i in range(6):
                a, b, c = weight * rows[0, i], weight * rows[1, i], weight * rows[2, i]
                system[at + i, size] += a * rows[0, 9] + b * rows[1, 9] + c * rows[2, 9]
                for j in range(6):
                    system[at + i, at + j] += a * rows[0, j] + b * rows[1, j] + c * rows[2, j]
                system[at + i, bias_at] += c * white[2, 2]
            for i in range(3):
                a, b, c = weight * rows[0, 6 + i], weight * rows[1, 6 + i], weight * rows[2, 6 + i]
                cross[i, size] += a * rows[0, 9] + b * rows[1, 9] + c * rows[2, 9]
                for j in range(3):
                    own[i, j] += a * rows[0, 6 + j] + b * rows[1, 6 + j] + c * rows[2, 6 + j]
                for j in range(6):
                    cross[i, at + j] = a * rows[0, j] + b * rows[1, j] + c * rows[2, j]
                cross[i, bias_at] += c * white[2, 2]
            system[bias_at, bias_at] += weight * white[2, 2] ** 2
            system[bias_at, size] += weight * white[2, 2] * rows[2, 9]
        if own[0, 0] == 0:
            continue
        gain = gains[index]
        for i in range(3):
            for j in range(size + 1):
                gain[i, j] = cross[i, j]
        _solve_in_place(own, gain)
        for i in range(size):
            a, b, c = cross[0, i], cross[1, i], cross[2, i]
            if a or b or c:
                for j in range(size + 1):
                    system[i, j] -= a * gain[0, j] + b * gain[1, j] + c * gain[2, j]
    for i in range(size):
        for j in range(i):
            system[i, j] = system[j, i]
    return system[:, :size], system[:, size], gains, errors
