"""The normal equations of stereo reprojection error.

A lens is fx, fy, cx, cy and the baseline. A landmark is x/z, y/z and 1/z in a fixed frame, its
anchor, which keeps distant ones well behaved. A view is x, y and disparity.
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
def pose_equations(
    lens: Array, pose: Pose, landmarks: Array, views: Array, scale_px: float
) -> tuple[Array, Array, Array]:
    """For one pose among fixed landmarks, with a redescending cost. Also each error, in pixels."""
    system, errors_px = np.zeros((6, 10)), np.empty(len(views))
    rows, origin = np.empty((3, 10)), np.eye(4)
    for index in range(len(views)):
        _linearise(lens, pose, origin, landmarks[index], views[index], rows)
        errors_px[index] = np.sqrt(rows[0, 9] ** 2 + rows[1, 9] ** 2 + rows[2, 9] ** 2)
        weight = 1 / (1 + (errors_px[index] / scale_px) ** 2) ** 2
        for k in range(3):
            for i in range(6):
                for j in range(10):
                    system[i, j] += weight * rows[k, i] * rows[k, j]
    return system[:, :6], system[:, 9], errors_px


@njit((_1D, _3D, _3D, _2D, _3D, _4D), cache=True, fastmath=True, error_model="numpy")
def window_equations(
    lens: Array, path: Pose, anchors: Pose, landmarks: Array, views: Array, whiteners: Array
) -> tuple[Array, Array, Array, Array]:
    """The Huber-weighted equations of the poses, with the landmarks eliminated.

    `views` and `whiteners` are indexed by landmark and pose; a zero whitener means unseen.
    Returns the information matrix and vector, `gains` such that a landmark's step is
    `gains @ [-pose_steps, 1]`, and each view's error in standard deviations.
    """
    size = 6 * len(path)
    system, gains = np.zeros((size, size + 1)), np.zeros((len(views), 3, size + 1))
    errors = np.zeros(views.shape[:2])
    raw, rows, block = np.empty((3, 10)), np.empty((3, 10)), np.empty((9, 10))
    own, cross = np.empty((3, 3)), np.empty((3, size + 1))
    for index in range(len(views)):
        own[:], cross[:] = 0, 0
        first, last = size, 0
        for frame in range(len(path)):
            white = whiteners[index, frame]
            if white[0, 0] == 0:
                continue
            _linearise(
                lens, path[frame], anchors[index], landmarks[index], views[index, frame], raw
            )
            for i in range(3):
                for j in range(10):
                    rows[i, j] = (
                        white[i, 0] * raw[0, j] + white[i, 1] * raw[1, j] + white[i, 2] * raw[2, j]
                    )
            error = np.sqrt(rows[0, 9] ** 2 + rows[1, 9] ** 2 + rows[2, 9] ** 2)
            errors[index, frame], weight = error, HUBER / max(error, HUBER)
            for i in range(9):
                for j in range(10):
                    block[i, j] = weight * (
                        rows[0, i] * rows[0, j] + rows[1, i] * rows[1, j] + rows[2, i] * rows[2, j]
                    )
            at = 6 * frame
            first, last = min(first, at), at + 6
            for i in range(6):
                system[at + i, size] += block[i, 9]
                for j in range(6):
                    system[at + i, at + j] += block[i, j]
            for i in range(3):
                cross[i, size] += block[6 + i, 9]
                for j in range(3):
                    own[i, j] += block[6 + i, 6 + j]
                for j in range(6):
                    cross[i, at + j] = block[6 + i, j]
        if last == 0:
            continue
        gain = gains[index]
        gain[:] = cross
        for pivot in range(3):  # Gauss-Jordan, leaving inverse(own) @ cross
            scale = 1 / own[pivot, pivot]
            for i in range(3):
                factor = own[i, pivot] * scale
                if i != pivot:
                    for j in range(3):
                        own[i, j] -= factor * own[pivot, j]
                    for j in range(size + 1):
                        gain[i, j] -= factor * gain[pivot, j]
        for i in range(3):
            scale = 1 / own[i, i]
            for j in range(size + 1):
                gain[i, j] *= scale
        for i in range(first, last):
            a, b, c = cross[0, i], cross[1, i], cross[2, i]
            for j in range(size + 1):
                system[i, j] -= a * gain[0, j] + b * gain[1, j] + c * gain[2, j]
    return system[:, :size], system[:, size], gains, errors
