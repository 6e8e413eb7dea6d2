"""The comparison of two sensors, on made paths whose errors are put in by other means."""

import numpy as np
import pytest
from scipy.linalg import logm
from scipy.spatial.transform import Rotation
from support.made_motion import ROUND, Path, turned

from catslam_ros.config import Config
from catslam_ros.geometry import poses
from catslam_ros.geometry.planar import se2
from catslam_ros.odometry.calibration.comparison import Comparison
from catslam_ros.odometry.calibration.regression import fit
from catslam_ros.odometry.calibration.twist_model import DELAY, LEVER, MOUNT
from catslam_ros.odometry.calibration.twists import twists_between
from catslam_ros.odometry.calibration.wheel_errors import CREEP, TURN, WheelErrors, wheel_findings
from catslam_ros.odometry.fusion.camera import WITNESS
from catslam_ros.odometry.wheels import ExternalOdometry

PATH = Path(2 * ROUND)


def compared(path, samples, error=None, late_s=0.0, seed=0):
    """A sensor that is truly at `error` from where it is taken to be, against these wheels."""
    wheels, comparison = ExternalOdometry(Config()), Comparison(WITNESS)
    for sample in samples:
        wheels.add(sample)
    times_s = path.times_s[:-40:10]
    noise = np.random.default_rng(seed).normal(0, 5e-4, (len(times_s), 6))
    seen = path.at(times_s - late_s) @ (np.eye(4) if error is None else error)
    sizes = abs(path.rates[:-40:10]) / 10
    for time_s, pose, size in zip(times_s, seen @ poses.from_motion(noise), sizes, strict=True):
        if comparison.is_due(stamp_ns := round(1e9 * time_s), *size):
            comparison.mark(stamp_ns, pose)
        comparison.update(wheels, stamp_ns)
    return comparison


def faults(comparison):
    return [each.key for each in wheel_findings(comparison.estimate, "it", range(4)) if each.fix]


@pytest.mark.parametrize("seed", range(6))
def test_every_error_is_found_at_once(seed):
    rng = np.random.default_rng(seed)
    travel, turn = rng.uniform(0.85, 1.15, 2)
    veer_deg_m, late_s = rng.uniform(-5, 5), rng.uniform(-0.2, 0.4)
    error = turned(*rng.uniform(-8, 8, 3), (*rng.uniform(-0.3, 0.3, 2), 0))
    comparison = compared(PATH, PATH.wheels(travel, turn, veer_deg_m), error, late_s, seed)
    values = comparison.estimate.values
    by_wheels = travel, 0, turn * 0.5 + np.radians(veer_deg_m)
    _, _, true_turn = WheelErrors(*values[:3]).mended(by_wheels, 1)
    assert (1 + values[0]) * travel == pytest.approx(1, abs=0.01)
    assert true_turn == pytest.approx(0.5, abs=0.005)
    assert values[DELAY] == pytest.approx(late_s, abs=0.01)
    assert values[LEVER] == pytest.approx(error[:2, 3], abs=0.02)
    assert poses.angle_rad(comparison.rotation(values).T @ error[:3, :3]) < np.radians(0.4)


@pytest.mark.parametrize(
    "angles", [(0, 0, 90), (0, 0, 180), (180, 0, 0), (-90, 0, -90), (0, 40, 0)]
)
def test_a_mount_is_found_however_wrong(angles):
    comparison = compared(PATH, PATH.wheels(), turned(*angles))
    found = Rotation.from_matrix(comparison.rotation(comparison.estimate.values))
    assert (found.inv() * Rotation.from_euler("xyz", angles, True)).magnitude() < 0.01
    assert faults(comparison) == []


@pytest.mark.parametrize("slip", [None, (1, 3, 0.4, 0), (6, 8, 0, 0.6), (20, 24, 0.3, -0.3)])
def test_one_slip_is_no_error_of_calibration(slip):
    comparison = compared(PATH, PATH.wheels(slip=slip))
    assert faults(comparison) == []
    assert abs(comparison.estimate.significant).max() < 0.01


def test_a_straight_drive_measures_no_turn_and_no_roll():
    path = Path([(0, 0, 1), (0.8, 0, 40)])
    measured = compared(path, path.wheels(veer_deg_m=2)).estimate.is_measured
    assert not measured[TURN]
    assert measured[MOUNT].tolist() == [False, True, True]
    assert not measured[LEVER].any()


@pytest.mark.parametrize("creep_deg_s", [0.03, -0.1])
def test_a_creep_is_measured_at_rest(creep_deg_s):
    path = Path([*ROUND, (0, 0, 200)])
    comparison = compared(path, path.wheels(creep_deg_s=creep_deg_s))
    assert faults(comparison) == ["wheels_creep"]
    assert np.degrees(comparison.estimate.values[CREEP]) == pytest.approx(-creep_deg_s, rel=0.1)


def test_mended_steps_add_up_to_the_true_path():
    readings = [se2.of_values(each.xyz_quat) for each in PATH.wheels(1.1, 0.9, -4, 0.05)]
    errors = WheelErrors(
        1 / 1.1 - 1, 1 / 0.9 - 1, np.radians(4) / 1.1 / 0.9, -np.radians(0.05) / 0.9
    )
    pose = se2.IDENTITY
    for step in map(se2.between, readings, readings[1:]):
        pose = se2.compose(pose, errors.mended(step, 0.02))
    assert se2.are_near(pose, se2.of(PATH.at(PATH.times_s[::2][-1])), 0.01, 0.002)


def test_without_outliers_the_fit_is_least_squares_and_its_sigmas_are_those_of_theory():
    rng = np.random.default_rng(0)
    design = rng.normal(0, 1, (200, 1, 3))
    observed = design @ [1.0, -2.0, 0.5] + rng.normal(0, 0.3, (200, 1))
    estimate = fit(
        lambda values: (design @ values - observed, design),
        *(np.zeros(3), np.full(3, 1e3), np.ones(200, bool)),
    )
    rows = design[:, 0]
    assert estimate.values == pytest.approx(
        np.linalg.lstsq(rows, observed[:, 0], None)[0], abs=0.002
    )
    assert estimate.sigmas == pytest.approx(
        np.linalg.inv(rows.T @ rows).diagonal() ** 0.5, rel=0.02
    )


def test_a_twist_is_the_matrix_logarithm():
    rng = np.random.default_rng(0)
    starts = poses.from_motion(rng.normal(0, 2, (20, 6)))
    steps = poses.from_motion(rng.normal(0, 0.3, (20, 6)))
    found = twists_between(poses.to_xyz_quat(starts), poses.to_xyz_quat(starts @ steps))
    logarithms = np.array([logm(step) for step in steps])
    assert found == pytest.approx(logarithms[:, [0, 1, 2, 2, 0, 1], [3, 3, 3, 1, 2, 0]], abs=1e-3)
