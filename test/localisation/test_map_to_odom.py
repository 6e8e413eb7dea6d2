import math
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from catslam_ros.config import Config
from catslam_ros.errors import CatslamError
from catslam_ros.geometry import poses
from catslam_ros.localisation.map_to_odom import MapToOdom
from catslam_ros.records.closures import ClosureUpdate
from catslam_ros.records.events import OdometrySample
from catslam_ros.records.stages import KeyframeResult

ODOM_FROM_KEYFRAME, MAP_FROM_KEYFRAME = poses.from_planar(3, 1, 0.4), poses.from_planar(-2, 5, 2.0)
AHEAD, LOST = poses.from_planar(2, 0, 0), (math.nan,) * 7
RESULT = KeyframeResult(0, ClosureUpdate(), MAP_FROM_KEYFRAME, np.diag([0] * 5 + [0.01]), False)


def ns(seconds):
    return round(seconds * 1e9)


def values(pose):
    return tuple(poses.to_xyz_quat(pose).tolist())


def placed(result=RESULT, **settings):
    """Its keyframe is at 10 s."""
    correction = MapToOdom(Config().updated(settings))
    correction.add_odometry(OdometrySample(ns(10), values(ODOM_FROM_KEYFRAME)))
    correction.state.update(ns(10), ODOM_FROM_KEYFRAME, result)
    return correction


def sent(correction, seconds, pose=ODOM_FROM_KEYFRAME, now_s=0):
    correction.add_odometry(OdometrySample(ns(seconds), pose if pose is LOST else values(pose)))
    correction.align("odom", "base")
    return correction.transform(ns(now_s))


def test_it_carries_the_keyframes_pose_and_covariance_along_the_odometry():
    correction, now = placed(), ODOM_FROM_KEYFRAME @ AHEAD
    map_from_odom = poses.from_xyz_quat(sent(correction, 11, now).xyz_quat)
    pose, covariance = correction.pose()
    assert_allclose([map_from_odom @ now, pose], [MAP_FROM_KEYFRAME @ AHEAD] * 2, atol=1e-12)
    assert covariance.diagonal() == pytest.approx([0, 2**2 * 0.01, 0, 0, 0, 0.01])


@pytest.mark.parametrize(("localize", "found"), [(False, "mapping"), (True, "localised")])
def test_a_pose_is_sent_only_while_it_is_known(localize, found):
    correction = placed(replace(RESULT, anchored=False), localize=localize)
    state, seen = correction.state, []
    assert "must move" in state.advice
    for second, anchored in enumerate([False, True, False, True, None], 11):
        if anchored is None:
            state.forget()
        else:
            state.update(ns(second), ODOM_FROM_KEYFRAME, replace(RESULT, anchored=anchored))
        seen.append(state.state)
        assert bool(sent(correction, second)) == bool(correction.pose()) == bool(anchored)
    assert seen == ["searching", found, "lost", found, "searching"]


@pytest.mark.parametrize(
    "fault",
    [
        [(10.05, ODOM_FROM_KEYFRAME), (10.1, np.eye(4))],
        [(10.1, LOST), (10.7, LOST)],
        [(10.1, LOST), (10.7, ODOM_FROM_KEYFRAME)],
        [(1, ODOM_FROM_KEYFRAME), (2.1, ODOM_FROM_KEYFRAME)],
    ],
    ids=["reset", "NaN", "NaN and back", "clock"],
)
def test_a_break_in_the_odometry_ends_the_pose_until_a_later_keyframe_is_placed(fault):
    correction = placed(localize=True)
    transforms = [sent(correction, *sample) for sample in fault]
    assert (transforms[-1], correction.state.state) == (None, "lost")
    correction.state.update(ns(10), ODOM_FROM_KEYFRAME, RESULT)  # It was still on its way.
    assert correction.state.state == "lost"
    later_s, pose = fault[-1][0] + 0.1, fault[-1][1]
    pose = ODOM_FROM_KEYFRAME if pose is LOST else pose
    assert not sent(correction, later_s, pose)
    correction.state.update(ns(later_s), pose, RESULT)
    map_from_odom = poses.from_xyz_quat(sent(correction, later_s + 0.1, pose).xyz_quat)
    assert_allclose(map_from_odom @ pose, MAP_FROM_KEYFRAME, atol=1e-12)


def test_a_moment_of_nan_or_a_stray_stamp_is_no_break():
    correction = placed()
    before = sent(correction, 10.1).xyz_quat
    sent(correction, 10.2, LOST), sent(correction, 0)
    assert sent(correction, 10.3).xyz_quat == before


def test_it_is_dated_ahead_of_the_clock_or_else_of_the_odometry_and_never_twice():
    correction = placed()
    assert sent(correction, 10.1, now_s=1e9).stamp_ns == ns(10.4)  # A bag with no /clock.
    assert sent(correction, 10.05) is correction.transform(0) is None
    assert [correction.transform(ns(now_s)).stamp_ns for now_s in (10.5, 12)] == [
        ns(10.8),
        ns(12.3),
    ]
    assert correction.transform(ns(13)) is None  # The odometry has stopped.
    assert sent(placed(**{"ros.transform_tolerance_s": 1}), 11).stamp_ns == ns(12)


@pytest.mark.parametrize("seed", range(5))
def test_the_base_is_right_on_tf_whatever_an_ekf_makes_of_the_odometry(seed):
    correction, rng = placed(), np.random.default_rng(seed)
    up, ekf = poses.from_motion([0, 0, 0.3, 0, 0, 0]), poses.from_planar(*rng.normal(0, 3, 3))
    correction.tf.add("footprint", "base", values(up))
    correction.tf.add("map", "ekf_odom", values(AHEAD), False, ns(10))
    for seconds, share in (10.9, -0.1), (11.1, 0.1):
        then = values(ekf @ poses.from_planar(share, 0, 0))
        correction.tf.add("ekf_odom", "footprint", then, False, ns(seconds))
    transform = sent(correction, 11, ODOM_FROM_KEYFRAME @ AHEAD)
    assert transform.child == "ekf_odom"
    on_tf = poses.from_xyz_quat(transform.xyz_quat) @ ekf @ up
    assert_allclose([on_tf, correction.pose()[0]], [MAP_FROM_KEYFRAME @ AHEAD @ up] * 2, atol=1e-9)


@pytest.mark.parametrize("rise_m", [0, 0.5], ids=["planar", "climbing"])
def test_beside_wheels_it_is_against_the_wheels_and_as_level_as_they_are(rise_m):
    sunk = MAP_FROM_KEYFRAME @ poses.from_motion([0, 0, -0.27, 0, 0.05, 0])
    settings = {"ros.stereo": "eyes", "ros.wheels": True}
    correction = placed(replace(RESULT, map_from_base=sunk), **settings)
    assert sent(correction, 10.5) is None
    for seconds in 10.5, 11.5, 12.5:
        wheels = poses.from_motion([seconds, 0, rise_m * seconds, 0, 0, 0])
        correction.add_wheels("odom", "base", OdometrySample(ns(seconds), values(wheels)))
        transform = sent(correction, seconds - 0.5)
    then = poses.from_motion([12, 0, rise_m * 12, 0, 0, 0])
    expected = sunk if rise_m else MAP_FROM_KEYFRAME
    assert_allclose(poses.from_xyz_quat(transform.xyz_quat) @ then, expected, atol=1e-12)


@pytest.mark.parametrize("is_static", [False, True])
def test_beside_a_laser_it_follows_whatever_comes_to_be_on_tf(is_static):
    correction = placed(**{"odometry.source": "laser"})
    assert sent(correction, 10.5) is None
    ours = ODOM_FROM_KEYFRAME
    theirs = poses.from_planar(1, 2, 3)
    for seconds, on_tf, static in (11, ours, False), (12, theirs, is_static):
        correction.tf.add("odom", "base", values(on_tf), static, ns(seconds))
        map_from_odom = poses.from_xyz_quat(sent(correction, seconds).xyz_quat)
        assert_allclose(map_from_odom @ on_tf, MAP_FROM_KEYFRAME, atol=1e-12)


def test_odometry_in_the_maps_own_frame_is_refused():
    correction = placed()
    with pytest.raises(CatslamError, match=r"ros\.map_frame"):
        correction.align("map", "base")
    assert correction.transform(0) is None


@pytest.mark.parametrize(("localize", "count"), [(False, 9), (True, 62)])
def test_a_robot_with_no_pose_is_asked_for_keyframes_ever_more_seldom(localize, count):
    state = placed(localize=localize).state
    assert not any(map(state.wants_keyframe, range(5)))
    state.forget()
    asked_s = list(filter(state.wants_keyframe, range(600)))
    assert (asked_s[:4], len(asked_s)) == ([1, 3, 7, 15], count)
