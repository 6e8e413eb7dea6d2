import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

from catslam_ros.geometry import poses
from catslam_ros.pipeline.map_to_odom import MapToOdom
from catslam_ros.records import ClosureUpdate, KeyframeResult, OdometrySample

ODOM_FROM_KEYFRAME, MAP_FROM_KEYFRAME = poses.from_planar(3, 1, 0.4), poses.from_planar(-2, 5, 2.0)
AHEAD = poses.from_planar(2, 0, 0)


def sample(seconds, pose):
    return OdometrySample(round(seconds * 1e9), tuple(poses.to_xyz_quat(pose)))


def result(anchored=True):
    yaw_only = np.diag([0, 0, 0, 0, 0, 0.01])
    return KeyframeResult(0, ClosureUpdate(), MAP_FROM_KEYFRAME, yaw_only, False, anchored=anchored)


@pytest.fixture
def state():
    state = MapToOdom()
    state.update(ODOM_FROM_KEYFRAME, result())
    return state


def test_it_carries_the_keyframes_pose_and_covariance_along_the_odometry(state):
    now = ODOM_FROM_KEYFRAME @ AHEAD
    map_from_odom = poses.from_xyz_quat(state.add_odometry(sample(1, now)))
    pose, covariance = state.pose()
    assert_allclose([map_from_odom @ now, pose], [MAP_FROM_KEYFRAME @ AHEAD] * 2, atol=1e-12)
    assert covariance.diagonal() == pytest.approx([0, 2**2 * 0.01, 0, 0, 0, 0.01])


def test_nothing_is_known_before_a_keyframe_or_after_the_map_is_replaced(state):
    state.forget()
    for unknown in MapToOdom(), state:
        assert unknown.add_odometry(sample(1, AHEAD)) is None
        assert unknown.pose() is None


@pytest.mark.parametrize("localising", [False, True])
def test_an_unanchored_pose_is_withheld_only_while_localising(localising):
    state = MapToOdom()
    state.update(ODOM_FROM_KEYFRAME, result(anchored=False), localising)
    assert (state.add_odometry(sample(1, AHEAD)) is None) == localising


def test_a_stamp_is_sent_once_unless_the_clock_was_reset(state):
    sent = [bool(state.add_odometry(sample(t, AHEAD))) for t in (5, 5, 4.5, 6, 1, 2)]
    assert sent == [True, False, False, True, True, True]


def test_lost_odometry_keeps_the_transform_and_the_last_pose(state):
    before = state.add_odometry(sample(1, AHEAD)), state.pose()[0].tolist()
    after = state.add_odometry(OdometrySample(2 * 10**9, (math.nan,) * 7)), state.pose()[0].tolist()
    assert after == before


def test_a_suggestion_is_for_now_and_is_carried_back_to_the_keyframe(state):
    state.add_odometry(sample(1, ODOM_FROM_KEYFRAME @ AHEAD))
    there = poses.from_planar(9, 9, 1)
    assert_allclose(state.suggest(there) @ AHEAD, there, atol=1e-12)
    assert_allclose(state.pose()[0], there, atol=1e-12)


def test_beside_wheels_the_transform_is_against_the_wheels_at_the_same_stamp():
    state = MapToOdom(beside_wheels=True)
    state.update(ODOM_FROM_KEYFRAME, result())
    assert state.add_odometry(sample(1, ODOM_FROM_KEYFRAME)) is None
    assert state.add_wheels(sample(0.5, poses.from_planar(10, 0, 0))) is None
    map_from_wheels = poses.from_xyz_quat(
        state.add_wheels(sample(1.5, poses.from_planar(12, 0, 0)))
    )
    assert_allclose(map_from_wheels @ poses.from_planar(11, 0, 0), MAP_FROM_KEYFRAME, atol=1e-12)
