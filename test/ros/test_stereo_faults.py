"""What stereo cameras get wrong, as stereo_odometry meets it over DDS."""

from functools import partial

import numpy as np
import pytest

pytest.importorskip("catslam_ros.msg", reason="needs ROS 2 and the built messages: use ./run")

from nav_msgs.msg import Odometry
from support.made_robot import (
    BASELINE_M,
    MOUNT,
    START_NS,
    STEP_M,
    STEP_NS,
    fresh_robot,
    stamp_ns,
    view,
)
from support.ros_harness import shared_ros
from tf2_msgs.msg import TFMessage

from catslam_ros.nodes.base import topics
from catslam_ros.sensors import messages

NODE = "stereo_odometry"


@pytest.fixture(scope="module")
def ros(tmp_path_factory):
    with shared_ros(tmp_path_factory.mktemp("stereo")) as ros:
        ros.start(NODE, settings={"ros.autostart": False})
        yield ros


@pytest.fixture
def robot(ros):
    with fresh_robot(ros, NODE) as robot:
        robot.mount(f"{robot.stereo}/left")
        robot.mount(f"{robot.stereo}/right", (0.2, -BASELINE_M, *MOUNT[2:]))
        robot.track = robot.record(Odometry, topics.VISUAL_ODOMETRY, convert=step_and_y)
        yield robot


def start(robot, **more):
    settings = robot.settings(ros__stereo=robot.stereo, ros__base_frame=robot.base, **more)
    assert robot.ros.reconfigure(NODE, settings)


def step_and_y(message):
    return (messages.stamp_ns(message) - START_NS) // STEP_NS, message.pose.pose.position.y


def assert_tracks(robot, send=None, stride=1):
    """A few more pairs, each waited for, are measured at their true length."""
    send = send or robot.send_pair
    for _ in range(4):
        for step in range(robot.step, robot.step + stride):
            send(step)
        robot.step += stride
        robot.ros.wait_for(lambda: robot.step - stride <= robot.track[-1][0] < robot.step)
    (first, before_m), (last, after_m) = robot.track[-3], robot.track[-1]
    assert after_m - before_m == pytest.approx(-STEP_M * (last - first), rel=0.1)


def test_stamps_2_ms_apart_pair_and_no_tf_is_sent_before(ros, robot):
    transforms, send = (
        robot.record(TFMessage, topics.TF),
        partial(robot.send_pair, late_ns=2 * 10**6),
    )
    start(robot)
    ros.wait_for(lambda: "right/image_raw" in ros.value(NODE, "waiting_for"))
    assert not transforms
    robot.drive(lambda: robot.track and transforms, send)
    assert_tracks(robot, send)
    (sent,) = transforms[-1].transforms
    assert (sent.header.frame_id, sent.child_frame_id) == ("odom", robot.base)
    assert messages.stamp_ns(sent) in map(stamp_ns, range(robot.step))


def test_one_side_drops_half_its_frames(ros, robot):
    def send(step):
        robot.send_pair(step, right=step % 2 == 0)

    start(robot)
    robot.drive(lambda: robot.track and ros.named(NODE, "eyes/left with no partner"), send)
    assert_tracks(robot, send, stride=2)
    assert all(step % 2 == 0 for step, _ in robot.track)
    ros.wait_for(lambda: int(ros.value(NODE, "dropped")) >= 4)


def test_stamps_that_never_pair(ros, robot):
    start(robot)
    causes = "images do not pair", f" on {robot.stereo}/right", "typically 30.0 ms apart"
    robot.drive(lambda: ros.named(NODE, *causes), partial(robot.send_pair, late_ns=30 * 10**6))
    assert not robot.track


@pytest.mark.parametrize(
    ("tx", "cause"),
    [((0.0, 0.0), "is zero"), ((-20.0, -20.0), "equals the left's"), ((0.0, 20.0), "wrong sign")],
)
def test_a_bad_baseline_is_named_and_tfs_is_used(ros, robot, tx, cause):
    start(robot)
    send = partial(robot.send_pair, tx=tx)
    robot.drive(lambda: robot.track and ros.named(NODE, cause, "baseline of 0.1000 m", "-fx"), send)
    assert_tracks(robot, send)


def test_a_bad_baseline_with_no_tf_is_refused_until_it_is_mended(ros, robot):
    robot.stereo += "2"
    start(robot, ros__mounts=[f"{robot.stereo} 0 0 0 0 0 0"])
    send = partial(robot.send_pair, tx=(0.0, 0.0))
    robot.drive(lambda: ros.named(NODE, "P[3] is zero; calibrate the cameras as a pair"), send)
    assert not robot.track
    robot.drive(lambda: robot.track, robot.send_pair)
    assert_tracks(robot)


def test_tracking_resumes_after_black_frames(ros, robot):
    start(robot)
    robot.drive(lambda: robot.track, robot.send_pair)
    black = partial(robot.send_pair, pixels=np.zeros_like(view(0)))
    robot.drive(lambda: ros.named(NODE, "are black", "lost: too few corners"), black)
    assert_tracks(robot)


def test_a_bag_that_loops_is_followed_with_its_wheels(ros, robot):
    def send(step):
        robot.send_odometry(step)
        robot.send_pair(step)

    def blind(step):
        robot.send_odometry(step)
        robot.send_pair(step, pixels=np.zeros_like(view(0)))

    start(robot, ros__wheels=True)
    robot.step = 2000
    robot.drive(lambda: robot.track, send)
    robot.step = 0
    robot.drive(lambda: robot.track[-1][0] < 2000 and ros.named(NODE, "stamps jumped back"), send)
    assert_tracks(robot, send)
    robot.drive(lambda: ros.named(NODE, "wheels bridge the gap"), blind)
