"""A rendered ground robot with a depth camera, one of whose sensors is wrong."""

from dataclasses import replace

import numpy as np
import pytest
from support.made_motion import START_S, Path, delayed, depth_camera, fuse, turned
from support.made_scans import Laser, boxes
from support.runs import number_after

from catslam_ros.geometry import poses

PATH = Path()


def scans(late_s=0.0):
    rng, walls = np.random.default_rng(0), boxes((-3, -3, 5, 5))

    def pose_at(times_s):
        return poses.to_planar(PATH.at(times_s[0] - late_s))

    return [Laser().scan(walls, pose_at, time_s, rng) for time_s in PATH.times_s[4:-5:20]]


def scaled(factor):
    return [replace(each, depth_m=each.depth_m * np.float32(factor)) for each in PATH.frames]


def outside(events, since_s, until_s):
    return [e for e in events if not since_s < e.stamp_ns / 1e9 - START_S < until_s]


def test_a_healthy_robot_with_every_sensor_gets_no_fault_and_a_pose_at_every_pair():
    streams = PATH.wheels(1.01, 0.99, 0.3), PATH.imu(), PATH.frames, scans()
    samples, faults = fuse(*streams, camera=depth_camera(), source="laser")
    assert faults == {}
    assert PATH.worst_m(samples) < 0.04
    assert {each.stamp_ns for each in PATH.frames} <= {each.stamp_ns for each in samples}
    assert samples[-1].gravity.up_in_odom == pytest.approx([0, 0, 1], abs=0.015)


@pytest.mark.parametrize(
    ("angles", "bound_m"), [((0, 4, 0), 0.08), ((3, -6, 5), 0.08), ((0, 0, 90), 0.2)]
)
def test_a_mount_is_mended_and_its_value_for_the_urdf_is_given(angles, bound_m):
    samples, faults = fuse(PATH.wheels(), PATH.frames, camera=depth_camera(turned(*angles)))
    assert PATH.worst_m(samples) < bound_m
    assert abs(PATH.errors_m(samples)[:, 2]).max() < 0.05
    (text,) = faults.values()
    rpy = np.array(text.split('rpy="')[1].rstrip('"').split(), float)
    assert rpy == pytest.approx(np.radians([0, 15, 0]), abs=0.01)
    true = depth_camera().left.base_from_camera
    told = poses.from_xyz_quat(samples[-2].camera.mount(depth_camera(turned(*angles)).left))
    assert told == pytest.approx(true, abs=0.02)


@pytest.mark.parametrize("late_s", [0.1, -0.15])
def test_a_delay_is_named_and_each_image_is_placed_where_it_was_taken(late_s):
    frames = delayed(PATH.frames[2:-3], late_s)
    samples, faults = fuse(PATH.wheels(), frames, scans(), camera=depth_camera(), source="laser")
    assert list(faults) == ["camera_delay"]
    assert number_after("driver add", faults["camera_delay"]) == pytest.approx(-late_s, abs=0.01)
    corrections = [each.camera for each in samples if each.camera][-60:]
    times_s = np.array([each.stamp_ns / 1e9 for each in corrections])
    taken = PATH.at(times_s) @ np.array([each.change for each in corrections])
    assert taken == pytest.approx(PATH.at(times_s - late_s), abs=0.015)


@pytest.mark.parametrize(("factor", "unit"), [(4, "0.00025"), (0.5, "0.002"), (1.25, "0.0008")])
def test_the_unit_of_depth_is_mended_and_named(factor, unit):
    samples, faults = fuse(PATH.wheels(), scaled(factor), camera=depth_camera())
    assert PATH.worst_m(samples) < 0.1
    assert list(faults) == ["depth_unit"]
    assert number_after("depth_unit_m", faults["depth_unit"]) == pytest.approx(float(unit), 0.02)


@pytest.mark.parametrize("travel", [2, 0.6])
def test_the_floor_shows_that_it_is_the_wheels_that_are_out_of_scale(travel):
    samples, faults = fuse(PATH.wheels(travel), PATH.frames, camera=depth_camera())
    assert PATH.worst_m(samples) < 0.1
    assert list(faults) == ["wheels_scale"]
    assert number_after("radius", faults["wheels_scale"]) == pytest.approx(1 / travel, rel=0.02)


def test_wheels_that_the_camera_has_calibrated_bridge_the_dark():
    wheels = PATH.wheels(1.03, 0.9, -4)
    lit = {each.stamp_ns for each in outside(PATH.frames, 14, 22)}
    frames = [
        each
        if each.stamp_ns in lit
        else replace(each, left=0 * each.left, depth_m=0 * each.depth_m)
        for each in PATH.frames
    ]
    samples, faults = fuse(wheels, frames, camera=depth_camera())
    assert PATH.worst_m(samples) < 0.1 < 0.8 < PATH.worst_m(wheels)
    assert "wheels_veer" in faults


@pytest.mark.parametrize("slip", [(0, 1.3, 0.5, 0), (13.3, 13.8, 0.5, 0.8), (7, 9, 0.4, 0.4)])
def test_wheels_that_spin_are_overruled_and_not_blamed(slip):
    samples, faults = fuse(PATH.wheels(slip=slip), PATH.frames, camera=depth_camera())
    assert PATH.worst_m(samples) < 0.1
    assert faults == {}


def test_encoders_that_stop_are_named():
    wheels = PATH.wheels()
    wheels[300:] = [replace(each, xyz_quat=wheels[300].xyz_quat) for each in wheels[300:]]
    samples, faults = fuse(wheels, PATH.frames, camera=depth_camera())
    assert PATH.worst_m(samples) < 0.1
    assert "encoders" in faults["wheels_motion"]


def test_two_sensors_that_agree_say_that_it_is_the_wheels_that_are_late():
    wheels = delayed(PATH.wheels(), 0.12)
    samples, faults = fuse(
        wheels, PATH.frames[2:], scans()[1:], camera=depth_camera(), source="laser"
    )
    assert list(faults) == ["wheels_delay"]
    assert PATH.worst_m(samples) < 0.08


@pytest.mark.parametrize("silent", range(3), ids=["wheels", "camera", "laser"])
def test_any_sensor_may_fall_silent_and_come_back(silent):
    streams = [PATH.wheels(veer_deg_m=2), PATH.frames, scans()]
    streams[silent] = outside(streams[silent], 8, 15)
    samples, _ = fuse(*streams, camera=depth_camera(), source="laser")
    assert PATH.worst_m(samples) < 0.08
    assert np.diff([each.stamp_ns for each in samples]).max() < 0.3e9
    assert not any(each.is_unrelated for each in samples)


@pytest.mark.parametrize(("travel", "turn"), [(1, -1), (-1, 1), (-1, -1)])
def test_miswired_encoders_do_not_turn_a_good_camera_over(travel, turn):
    streams = PATH.wheels(travel, turn), PATH.imu(), PATH.frames
    samples, faults = fuse(*streams, camera=depth_camera())
    assert PATH.worst_m(samples) < 0.15
    assert list(faults) == ["wheels_signs"]


def test_a_laser_that_agrees_with_the_wheels_shows_that_the_camera_faces_backwards():
    camera = depth_camera(turned(yaw=180))
    samples, faults = fuse(PATH.wheels(), PATH.frames, scans(), camera=camera, source="laser")
    assert PATH.worst_m(samples[100:]) < 0.15
    assert list(faults) == ["camera_mount"]


@pytest.mark.parametrize(
    "frames", [lambda f: outside(f, 8, 15), lambda f: f[::5]], ids=["gap", "2 Hz"]
)
def test_with_no_wheels_a_laser_carries_a_camera_that_is_silent_or_slow(frames):
    samples, faults = fuse(frames(PATH.frames), scans(), camera=depth_camera(), source="laser")
    assert PATH.worst_m(samples) < 0.1
    assert faults == {}


def test_a_wrong_radius_is_not_also_put_down_to_the_separation():
    _, faults = fuse(PATH.wheels(1.12, 1.12), scans(), source="laser")
    assert list(faults) == ["wheels_scale"]


def test_a_laser_that_turns_against_the_wheels_is_named():
    _, faults = fuse(PATH.wheels(turn=-1), scans(), source="laser")
    assert "upside down" in faults["laser_mount"]
