"""A robot whose only motion sensors are its wheels and an IMU. Everything is simulated."""

from dataclasses import replace

import numpy as np
import pytest
from support.made_motion import ROUND, START_S, Path, fuse, turned
from support.runs import number_after

from catslam_ros.records.events import OdometrySample

PATH = Path(2 * ROUND)
OPTICAL = turned(-90, 0, -90, (0.2, 0.1, 0.4))


@pytest.mark.parametrize(("seed", "mount"), [(0, None), (1, OPTICAL), (2, turned(180, 0, 30))])
def test_a_healthy_robot_gets_no_fault_and_stays_on_its_flat_floor(seed, mount):
    samples, faults = fuse(PATH.wheels(), PATH.imu(mount, seed=seed))
    assert faults == {}
    assert PATH.worst_m(samples) < 0.05
    assert not any(any(sample.xyz_quat[2:5]) for sample in samples)
    assert len(samples) == len(PATH.wheels())


@pytest.mark.parametrize(("veer_deg_m", "turn"), [(3.75, 1.1), (-5, 0.8), (6, 1.9)])
def test_the_gyro_mends_and_names_the_wheels(veer_deg_m, turn):
    wheels = PATH.wheels(turn=turn, veer_deg_m=veer_deg_m)
    samples, faults = fuse(wheels, PATH.imu())
    assert PATH.worst_m(samples) < 0.3 < 1.5 < PATH.worst_m(wheels)
    assert faults.keys() == {"wheels_veer", "wheels_turn"}
    assert number_after("veer", faults["wheels_veer"]) == pytest.approx(abs(veer_deg_m), abs=0.3)
    assert ("to the left" in faults["wheels_veer"]) == (veer_deg_m > 0)
    assert number_after("separation", faults["wheels_turn"]) == pytest.approx(turn, abs=0.01)


def test_wheels_that_spin_in_a_turn_are_overruled():
    samples, faults = fuse(PATH.wheels(slip=(29, 31, 0, 0.6)), PATH.imu())
    assert PATH.worst_m(samples) < 0.08
    assert faults == {}


def test_odometry_that_holds_the_same_imu_is_no_surer_for_it():
    (alone, _), (both, _) = fuse(PATH.wheels()), fuse(PATH.wheels(), PATH.imu())
    headings = [sum(each.step_covariance[5, 5] for each in run) for run in (alone, both)]
    assert headings[1] == pytest.approx(headings[0], rel=0.05)


@pytest.mark.parametrize("slope_deg", [4.8, -8])
def test_a_ramp_is_climbed(slope_deg):
    legs = [(0, 0, 2), (0.6, 0, 4), (0, 0.8, 2), (0.6, 0, 4), (0, 0.8, 2), (0.6, 0, 30)]
    ends_m = [7, 7.5, 17, 17.5]
    path = Path(legs, lambda m: np.radians(slope_deg) * np.interp(m, ends_m, [0, 1, 1, 0]))
    samples, faults = fuse(path.wheels(), path.imu())
    assert samples[-1].xyz_quat[2] == pytest.approx(10 * np.sin(np.radians(slope_deg)), rel=0.25)
    assert faults == {}


def glitched(value):
    imu = PATH.imu()
    imu[3000] = replace(imu[3000], angular_velocity=(value,) * 3)
    return imu


def changed(imu, since_s=0.0, **halves):
    since_ns = 1e9 * (START_S + since_s)
    return [
        replace(
            each, **{name: tuple(f(np.array(getattr(each, name)))) for name, f in halves.items()}
        )
        if each.stamp_ns >= since_ns
        else each
        for each in imu
    ]


@pytest.mark.parametrize(
    ("make", "key", "words"),
    [
        (lambda: changed(PATH.imu(), acceleration=lambda a: a / 9.81), None, ""),
        (lambda: PATH.imu(told=turned(yaw=90)), None, ""),
        (lambda: PATH.imu(gyro_scale=57.3), "imu_unit", "degrees a second"),
        (lambda: PATH.imu(gyro_scale=-1), "imu_gyro", "signs"),
        (lambda: PATH.imu(late_s=0.1), "imu_delay", "late"),
        (lambda: PATH.imu(late_s=-0.15), "imu_delay", "early"),
        (lambda: PATH.imu(OPTICAL, told=np.eye(4)), "imu_gravity", "degrees from the robot's"),
        (lambda: changed(PATH.imu(), acceleration=lambda a: a * 1000), "imu_gravity", "m/s²"),
        (lambda: changed(PATH.imu(), 12, angular_velocity=np.zeros_like), "imu_gyro", "one value"),
        (lambda: PATH.imu()[::11], "imu_silent", "too slow"),
        (lambda: glitched(35), None, ""),
        (lambda: glitched(1e3), None, ""),
        (lambda: glitched(1e20), None, ""),
        (lambda: PATH.imu()[:1500], "imu_silent", "silent"),
        (lambda: PATH.imu(late_s=-5000), "imu_silent", "clock is behind"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_imu_that_is_wrong_is_named_and_does_no_harm(make, key, words):
    samples, faults = fuse(PATH.wheels(), make())
    assert list(faults) == [key] * bool(key)
    assert words in faults.get(key, "")
    assert PATH.worst_m(samples) < 0.2


def test_a_reset_of_the_wheels_is_passed_on_as_a_break():
    wheels = PATH.wheels()
    shifted = [OdometrySample(e.stamp_ns, (e.xyz_quat[0] + 50, *e.xyz_quat[1:])) for e in wheels]
    samples, _ = fuse(wheels[:500] + shifted[500:], PATH.imu())
    assert [each.stamp_ns for each in samples if each.is_unrelated] == [wheels[500].stamp_ns]


def test_a_gyro_that_dies_late_is_named_and_the_covariance_owns_up_to_the_harm():
    path, rng = Path(4 * ROUND), np.random.default_rng(0)
    dead = changed(path.imu(), 48, angular_velocity=lambda _: rng.normal(0, 0.003, 3))
    samples, faults = fuse(path.wheels(), dead)
    assert "imu_gyro" in faults
    assert sum(each.step_covariance[5, 5] for each in samples) > 1


@pytest.mark.parametrize("late_s", [0.7, -0.5])
def test_an_imu_that_is_too_far_out_of_step_to_mend_is_named(late_s):
    _, faults = fuse(PATH.wheels(), PATH.imu(late_s=late_s))
    assert "clock" in faults["imu_gyro"]
