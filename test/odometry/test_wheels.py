import numpy as np
import pytest

from catslam_ros.config import Config, OdometryConfig
from catslam_ros.geometry.poses import adjoint, from_motion, from_planar, invert, to_motion
from catslam_ros.odometry.wheels import ExternalOdometry, step_covariance
from catslam_ros.records.events import Frame, OdometrySample

CONFIG = OdometryConfig(translation_noise_m=0.02, rotation_noise_deg=1.0)


def test_the_settings_are_the_deviations_after_one_metre():
    sigmas = np.sqrt(step_covariance(from_planar(1, 0, 0), CONFIG).diagonal())
    assert sigmas[0] == pytest.approx(0.02)
    assert sigmas[5] == pytest.approx(np.radians(1))


@pytest.mark.parametrize("step", [from_planar(0.1, 0, 0), from_planar(0, 0, 0.05)])
def test_keyframe_spacing_does_not_matter(step):
    total, carry = np.zeros((6, 6)), adjoint(invert(step))
    for _ in range(40):
        total = carry @ total @ carry.T + step_covariance(step, CONFIG)
    whole = step_covariance(np.linalg.matrix_power(step, 40), CONFIG)
    np.testing.assert_allclose(whole, total, rtol=0.1, atol=1e-12)


def test_a_long_step_matches_a_simulated_random_walk():
    rng = np.random.default_rng(0)
    poses = np.tile(np.eye(4), (2000, 1, 1))
    sigmas = np.array([0.02, 0.02, 0, 0, 0, np.radians(1)]) * np.sqrt(0.1)
    for _ in range(50):
        poses = poses @ from_planar(0.1, 0, 0) @ from_motion(rng.normal(size=(2000, 6)) * sigmas)
    step = from_planar(5, 0, 0)
    sampled = np.cov(to_motion(invert(step) @ poses).T)
    np.testing.assert_allclose(step_covariance(step, CONFIG), sampled, rtol=0.1, atol=5e-4)


def test_only_odometry_that_leaves_the_plane_is_free_to():
    planar = step_covariance(from_planar(1, 0, 0.3), CONFIG).diagonal()
    tilting = step_covariance(from_motion([1, 0, 0, 0.05, 0, 0.3]), CONFIG).diagonal()
    assert planar[3] < 1e-3 * planar[5]
    assert tilting[3] == tilting[5]


def test_standing_still_is_positive_definite():
    assert np.linalg.eigvalsh(step_covariance(np.eye(4), CONFIG))[0] > 0


def test_motion_is_interpolated_and_has_no_information_across_a_reset():
    wheels = ExternalOdometry(Config(odometry=CONFIG))
    for tenth, x_m in enumerate([5.0, 5.1, 5.2, 5.3, 0.0, 0.1, 0.2]):
        wheels.add(OdometrySample(tenth * 10**8, (x_m, 0, 0, 0, 0, 0, 1)))
    first, driven, *reset, after, late = (
        wheels.add(Frame(ms * 10**6, ())) for ms in (50, 250, 350, 450, 550, 900)
    )
    np.testing.assert_allclose([driven.step[0, 3], after.step[0, 3]], [0.2, 0.1])
    assert driven.information[0, 0] == pytest.approx(1 / (0.02**2 * 0.2))
    assert not any(motion.information.any() for motion in (first, *reset))
    assert np.linalg.eigvalsh(first.covariance)[0] >= 1
    assert late is None
