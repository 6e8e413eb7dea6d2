"""Rigid transforms as 4x4 matrices.

A small motion, and so a 6x6 covariance, is ordered x, y, z, roll, pitch, yaw as in ROS, and acts
in the moving frame: the true pose is `pose @ from_motion(error)`.
"""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from catslam_ros.arrays import Array, Pose

_FEW = 8
"""Up to this many poses, plain arithmetic costs less than one call to SciPy's Rotation."""


def compose(rotation: Array, translation: ArrayLike) -> Pose:
    """Join a rotation matrix and a translation, or stacks of both."""
    pose = np.zeros((*rotation.shape[:-2], 4, 4))
    pose[..., :3, :3] = rotation
    pose[..., :3, 3] = translation
    pose[..., 3, 3] = 1.0
    return pose


def invert(pose: Pose) -> Pose:
    rotation = np.swapaxes(pose[..., :3, :3], -1, -2)
    return compose(rotation, -(rotation @ pose[..., :3, 3:])[..., 0])


def orthonormal(pose: Pose) -> Pose:
    """A Newton step toward the nearest rotation, or rounding would build up along a chain."""
    rotation = pose[:3, :3]
    mended = pose.copy()
    mended[:3, :3] = 1.5 * rotation - 0.5 * rotation @ rotation.T @ rotation
    return mended


def transform(pose: Pose, points: Array) -> Array:
    """Apply one pose to points that are stored as rows."""
    return np.asarray(points @ pose[:3, :3].T + pose[:3, 3])


def is_pose(xyz_quat: tuple[float, ...]) -> bool:
    """False for the NaNs and the zero quaternion with which drivers say that they are lost."""
    return math.isfinite(sum(xyz_quat)) and math.hypot(*xyz_quat[3:]) > 1e-6


def from_xyz_quat(values: ArrayLike) -> Pose:
    """Convert x, y, z, qx, qy, qz, qw, or rows of them."""
    if not (isinstance(values, tuple) and len(values) == 7 and isinstance(values[0], float)):
        values = np.array(values, dtype=float)
        values = tuple(values.tolist()) if values.shape == (7,) else values
    if isinstance(values, tuple) and is_pose(values):
        tx, ty, tz, x, y, z, w = values
        norm = math.hypot(x, y, z, w)
        return np.array(_entries(tx, ty, tz, x / norm, y / norm, z / norm, w / norm)).reshape(4, 4)
    values = np.asarray(values)
    return compose(Rotation.from_quat(values[..., 3:]).as_matrix(), values[..., :3])


def to_xyz_quat(pose: Pose) -> Array:
    if pose.shape == (4, 4):
        *position, x, y, z, w = _scaled_quaternion(*pose[:3].ravel().tolist())
        norm = math.hypot(x, y, z, w) * (-1 if w < 0 else 1)
        return np.array([*position, x / norm, y / norm, z / norm, w / norm], dtype=float)
    quaternion = Rotation.from_matrix(np.array(pose[..., :3, :3])).as_quat()
    quaternion *= np.where(quaternion[..., 3:] < 0, -1.0, 1.0)
    return np.concatenate([pose[..., :3, 3], quaternion], axis=-1)


def from_motion(motion: ArrayLike) -> Pose:
    """Convert a translation and a rotation vector, six values in all."""
    motion = np.array(motion, dtype=float)
    if motion.size <= 6 * _FEW and motion.shape[-1] == 6:
        rows = [_exponential(*row) for row in motion.reshape(-1, 6).tolist()]
        return np.array(rows).reshape(*motion.shape[:-1], 4, 4)
    return compose(Rotation.from_rotvec(motion[..., 3:]).as_matrix(), motion[..., :3])


def to_motion(pose: Pose) -> Array:
    if pose.size <= 16 * _FEW:
        rows = [_logarithm(*row) for row in pose.reshape(-1, 16)[:, :12].tolist()]
        return np.array(rows, dtype=float).reshape(*pose.shape[:-2], 6)
    rotation = Rotation.from_matrix(np.array(pose[..., :3, :3])).as_rotvec()
    return np.concatenate([pose[..., :3, 3], rotation], axis=-1)


def _exponential(tx: float, ty: float, tz: float, x: float, y: float, z: float) -> list[float]:
    angle = math.hypot(x, y, z)
    scale = math.sin(angle / 2) / angle if angle else 0.5
    return _entries(tx, ty, tz, scale * x, scale * y, scale * z, math.cos(angle / 2))


def _entries(
    tx: float, ty: float, tz: float, x: float, y: float, z: float, w: float
) -> list[float]:
    """A pose's 16 entries. The quaternion is of unit length."""
    return [
        1 - 2 * (y * y + z * z), 2 * (x * y - z * w), 2 * (x * z + y * w), tx,
        2 * (x * y + z * w), 1 - 2 * (x * x + z * z), 2 * (y * z - x * w), ty,
        2 * (x * z - y * w), 2 * (y * z + x * w), 1 - 2 * (x * x + y * y), tz,
        0.0, 0.0, 0.0, 1.0,
    ]  # fmt: skip


def _logarithm(*entries: float) -> list[float]:
    tx, ty, tz, x, y, z, w = _scaled_quaternion(*entries)
    sine = math.hypot(x, y, z)
    scale = 2 * math.atan2(sine, abs(w)) / (-sine if w < 0 else sine) if sine else 0.0
    return [tx, ty, tz, scale * x, scale * y, scale * z]


def _scaled_quaternion(*entries: float) -> list[float]:
    """The position, and the quaternion times its largest part: a half turn is exact (Shepperd)."""
    xx, xy, xz, tx, yx, yy, yz, ty, zx, zy, zz, tz = entries
    trace = xx + yy + zz
    if trace >= max(xx, yy, zz):
        x, y, z, w = zy - yz, xz - zx, yx - xy, 1 + trace
    elif xx >= max(yy, zz):
        x, y, z, w = 1 - trace + 2 * xx, xy + yx, xz + zx, zy - yz
    elif yy >= zz:
        x, y, z, w = xy + yx, 1 - trace + 2 * yy, yz + zy, xz - zx
    else:
        x, y, z, w = xz + zx, yz + zy, 1 - trace + 2 * zz, yx - xy
    return [tx, ty, tz, x, y, z, w]


def from_planar(x_m: float, y_m: float, yaw_rad: float) -> Pose:
    cos, sin = np.cos(yaw_rad), np.sin(yaw_rad)
    return np.array([[cos, -sin, 0, x_m], [sin, cos, 0, y_m], [0, 0, 1, 0], [0, 0, 0, 1.0]])


def to_planar(pose: Pose) -> Array:
    """x, y and yaw."""
    return np.array([pose[0, 3], pose[1, 3], yaw_rad(pose)])


def yaw_rad(pose: Pose) -> float:
    return float(np.arctan2(pose[1, 0], pose[0, 0]))


def distance_m(pose: Pose) -> float:
    position = pose[:3, 3].copy()
    return math.sqrt(position.dot(position))


def angle_rad(pose: Pose) -> float:
    cosine = (pose[0, 0] + pose[1, 1] + pose[2, 2] - 1) / 2
    return float(np.arccos(min(max(cosine, -1.0), 1.0)))


def skew(vectors: Array) -> Array:
    """The matrix of the cross product with each vector."""
    matrices = np.zeros((*vectors.shape, 3))
    for axis, (row, column) in enumerate([(2, 1), (0, 2), (1, 0)]):
        matrices[..., row, column] = vectors[..., axis]
        matrices[..., column, row] = -vectors[..., axis]
    return matrices


def adjoint(a_from_b: Pose) -> Array:
    """The 6x6 matrix that carries a small motion from frame b to frame a."""
    rotation = a_from_b[:3, :3]
    matrix = np.zeros((6, 6))
    matrix[:3, :3] = matrix[3:, 3:] = rotation
    matrix[:3, 3:] = skew(a_from_b[:3, 3]) @ rotation
    return matrix
