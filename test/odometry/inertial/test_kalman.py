"""The inertial filter, against a hand-held path whose derivatives SciPy knows."""

import numpy as np
import pytest
from scipy.interpolate import CubicSpline
from scipy.spatial.transform import Rotation, RotationSpline

from catslam_ros.geometry import poses
from catslam_ros.geometry.edge import squared_distance
from catslam_ros.odometry.inertial.kalman import ACCELEROMETER_NOISE, GYRO_NOISE, InertialFilter
from catslam_ros.odometry.inertial.samples import Chunk, ImuSamples
from catslam_ros.records.events import ImuSample

PLACE = np.array([0.2, -0.1, 0.15])
NOISE = np.diag(np.repeat([1e-3, 5e-4], 3) ** 2)
UPRIGHT, ZEROS = (0, 0, 0, 0, 0, 0, 1), (0.0, 0.0, 0.0)


class Waved:
    """It starts in motion, and at a tilt. The splines are of the IMU, at `PLACE` on the base."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.places = CubicSpline(np.arange(-1, 24), rng.normal(0, 0.4, (25, 3)))
        turns = Rotation.from_rotvec(rng.normal(0, 0.35, (25, 3)))
        self.attitudes = RotationSpline(np.arange(-1, 24), turns)
        self.biases = rng.normal(0, 0.04, 3), rng.normal(0, 0.1, 3)

    def base(self, time_s):
        rotation = self.attitudes(time_s).as_matrix()
        return poses.compose(rotation, self.places(time_s) - rotation @ PLACE)

    def chunk(self, step):
        times_s = 0.05 * step + 0.005 * (np.arange(10) + 0.5)
        in_world = self.places(times_s, 2) + np.array([0, 0, 9.81])
        exact = self.attitudes(times_s, 1), self.attitudes(times_s).inv().apply(in_world)
        noises = GYRO_NOISE, ACCELEROMETER_NOISE
        halves = (
            values + bias + self.rng.normal(0, noise / 0.005**0.5, (10, 3))
            for values, bias, noise in zip(exact, self.biases, noises, strict=True)
        )
        return Chunk(np.full(10, 0.005), *halves)

    def step(self, first, last):
        return poses.invert(self.base(0.05 * first)) @ self.base(0.05 * last)


def followed(waved, steps):
    inertial = InertialFilter(waved.chunk(0).accelerations.mean(axis=0))
    distances = []
    for step in range(steps):
        inertial.propagate(waved.chunk(step))
        seen = waved.step(step, step + 1)
        seen = seen @ poses.from_motion(waved.rng.multivariate_normal(np.zeros(6), NOISE))
        distances.append(inertial.correct(seen, NOISE, PLACE, np.inf))
        inertial.anchor()
    return inertial, np.array(distances)


@pytest.mark.parametrize("seed", range(4))
def test_it_learns_up_and_the_biases_and_is_as_sure_as_it_should_be(seed):
    waved = Waved(seed)
    inertial, distances = followed(waved, 400)
    tilt_rad = np.linalg.norm(inertial.up - waved.base(20.0)[2, :3])
    assert tilt_rad < min(np.radians(0.5), 4 * inertial.tilt_sigma_rad)
    assert inertial.biases[0] == pytest.approx(waved.biases[0], abs=0.001)
    assert inertial.biases[1] == pytest.approx(waved.biases[1], abs=0.06)
    assert distances[40:].mean() == pytest.approx(6, abs=0.8)


@pytest.mark.parametrize("seed", range(4))
def test_a_blind_second_is_bridged_within_its_covariance(seed):
    waved = Waved(seed)
    inertial, _ = followed(waved, 200)
    for step in range(200, 220):
        inertial.propagate(waved.chunk(step))
    predicted, covariance = inertial.step(PLACE)
    error = poses.to_motion(poses.invert(predicted) @ waved.step(200, 220))
    assert np.linalg.norm(error[:3]) < 0.06
    assert squared_distance(error, covariance) < 22.5


def test_a_step_beyond_the_gate_changes_nothing():
    waved = Waved(0)
    inertial, _ = followed(waved, 100)
    inertial.propagate(waved.chunk(100))
    before = inertial.step(PLACE)[0]
    assert inertial.correct(before @ poses.from_planar(0.1, 0, 0), NOISE, PLACE, 60) > 60
    assert np.array_equal(inertial.step(PLACE)[0], before)


@pytest.mark.parametrize("first", ["gyro", "accel"])
def test_split_topics_at_two_rates_make_one_imu(first):
    samples = ImuSamples()
    for tick in range(41):
        ns, value = tick * 5_000_000, float(tick)
        gyro = [ImuSample(ns, "gyro", UPRIGHT, (value, 0.0, 0.0), ZEROS)]
        accel = [ImuSample(ns, "accel", UPRIGHT, ZEROS, (0.0, value, 9.8))] * (tick % 4 == 0)
        for sample in gyro + accel if first == "gyro" else accel + gyro:
            samples.add(sample)
    chunk = samples.chunk(12_500_000, 50_000_000)
    middles = [2.75, *np.arange(3.5, 10)]
    assert chunk.periods_s.sum() == pytest.approx(0.0375)
    assert chunk.angular_velocities[:, 0] == pytest.approx(middles)
    assert chunk.accelerations[:, 1] == pytest.approx(middles)


def test_nothing_is_integrated_over_a_gap_or_past_the_end():
    samples = ImuSamples()
    for ms in (0, 10, 20, 300, 310):
        samples.add(ImuSample(ms * 10**6, "imu", UPRIGHT, (0.0, 0.0, 1.0), (0.0, 0.0, 9.8)))
    spans_ms = (0, 20), (15, 305), (300, 310), (305, 311), (-1, 5)
    found = [samples.chunk(a * 10**6, b * 10**6) is not None for a, b in spans_ms]
    assert found == [True, False, True, False, False]
