import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from catslam_ros.geometry import poses

POSE = poses.from_motion([1, -2, 3, 0.4, -0.9, 1.3])


@pytest.mark.parametrize("angle", [0, 1e-200, 1e-9, 1e-4, 1, 2.5, np.pi - 1e-9, 4, 9])
def test_motions_agree_with_scipy(angle):
    rng = np.random.default_rng(0)
    for axis in [*np.eye(3), *-np.eye(3), *rng.normal(size=(30, 3))]:
        motion = np.r_[rng.normal(size=3), angle * axis / np.linalg.norm(axis)]
        rotation = Rotation.from_rotvec(motion[3:])
        pose = poses.compose(rotation.as_matrix(), motion[:3])
        np.testing.assert_allclose(poses.from_motion(motion), pose, atol=1e-14)
        expected = np.r_[motion[:3], rotation.as_rotvec()]
        np.testing.assert_allclose(poses.to_motion(pose), expected, atol=1e-13 * angle + 1e-100)


@pytest.mark.parametrize("diagonal", [(1, -1, -1), (-1, 1, -1), (-1, -1, 1)])
def test_an_exact_half_turn_in_integers(diagonal):
    motion = poses.to_motion(np.diag([*diagonal, 1]))
    np.testing.assert_allclose(motion[3:], np.pi * (np.array(diagonal) > 0))


@pytest.mark.parametrize("count", [0, 1, 8, 9, 50])
def test_stacks_convert_row_by_row(count):
    motions = np.random.default_rng(1).uniform(-1, 1, (count, 6))
    stack = poses.from_motion(motions)
    assert stack.shape == (count, 4, 4)
    for motion, pose in zip(motions, stack, strict=True):
        np.testing.assert_allclose(pose, poses.from_motion(motion), atol=1e-14)
    np.testing.assert_allclose(poses.to_motion(stack), motions, atol=1e-14)
    np.testing.assert_allclose(poses.invert(stack), np.linalg.inv(stack), atol=1e-14)


def test_quaternions_are_scalar_last_and_positive():
    half = np.sqrt(0.5)
    pose = poses.from_xyz_quat([1, 2, 3, 0, 0, -half, -half])
    np.testing.assert_allclose(poses.transform(pose, np.array([[1.0, 0, 0]])), [[1, 3, 3]])
    np.testing.assert_allclose(poses.to_xyz_quat(pose), [1, 2, 3, 0, 0, half, half])


def test_one_quaternion_of_any_length_converts_as_scipy_does():
    rng = np.random.default_rng(3)
    for quaternion in [*np.eye(4), *rng.normal(size=(200, 4)) * 10 ** rng.uniform(-3, 3, (200, 1))]:
        position, rotation = rng.normal(size=3), Rotation.from_quat(quaternion)
        pose = poses.compose(rotation.as_matrix(), position)
        np.testing.assert_allclose(poses.from_xyz_quat([*position, *quaternion]), pose, atol=1e-14)
        expected = np.r_[position, rotation.as_quat() * (-1 if quaternion[3] < 0 else 1)]
        np.testing.assert_allclose(poses.to_xyz_quat(pose), expected, atol=1e-14)


def test_planar_poses():
    pose = poses.from_planar(3, 4, -2.5)
    np.testing.assert_allclose(poses.to_planar(pose), [3, 4, -2.5])
    assert (poses.distance_m(pose), poses.angle_rad(pose)) == pytest.approx((5, 2.5))


def test_the_adjoint_carries_a_small_motion():
    motion = 1e-7 * np.array([1, 2, -3, 3, -1, 2])
    carried = poses.to_motion(POSE @ poses.from_motion(motion) @ poses.invert(POSE))
    np.testing.assert_allclose(poses.adjoint(POSE) @ motion, carried, atol=1e-11)


def test_skew_is_the_cross_product():
    first, second = np.random.default_rng(2).normal(size=(2, 5, 3))
    products = (poses.skew(first) @ second[..., None])[..., 0]
    np.testing.assert_allclose(products, np.cross(first, second))
