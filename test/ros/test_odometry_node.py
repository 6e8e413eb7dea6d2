"""The odometry node alone: who owns odom -> base, and the faults of a laser."""

import array
import math

import numpy as np
import pytest

pytest.importorskip("catslam_ros.msg", reason="needs ROS 2 and the built messages: use ./run")

from sensor_msgs.msg import Imu
from support.laser_robot import LaserRobot
from support.made_robot import fresh_robot
from support.ros_harness import shared_ros
from support.runs import number_after
from tf2_msgs.msg import TFMessage

from catslam_ros.geometry import poses
from catslam_ros.nodes.base import convert
from catslam_ros.sensors import messages

NODE = "odometry"
HASTE = """
from catslam_ros.nodes.inputs import wheel_finder
wheel_finder.LISTENING_S = 1.0
wheel_finder.TOPIC_FIRST_S = 0.3
"""


@pytest.fixture(scope="module")
def ros(tmp_path_factory):
    with shared_ros(tmp_path_factory.mktemp("odometry")) as ros:
        ros.start(NODE, settings={"ros.autostart": False}, prelude=HASTE)
        yield ros


@pytest.fixture
def robot(ros):
    with fresh_robot(ros, NODE, LaserRobot) as robot:
        yield robot


def start(robot, **settings):
    robot.move()  # So that its publishers exist.
    assert robot.ros.reconfigure(NODE, robot.settings(**settings))
    robot.wait(lambda: robot.fused)


def fused_pose(message):
    return poses.from_xyz_quat(messages.pose_of(message))


@pytest.mark.parametrize(("wheels", "topic"), [(["topic"], None), (["tf"], None), (["tf"], "/tf")])
def test_wheels_are_found_wherever_they_are_and_keep_their_tf(ros, robot, wheels, topic):
    robot.wheels = wheels
    start(robot, ros__odometry_topic=topic or robot.odom)
    robot.wait(lambda: len(robot.fused) > 30)
    robot.catch_up()
    before = fused_pose(robot.fused[-1])
    robot.scans = []
    for _ in range(20):
        robot.move(0.05)
    robot.catch_up()
    by_wheels = poses.invert(before) @ fused_pose(robot.fused[-1])
    assert poses.distance_m(by_wheels) == pytest.approx(1.02, abs=0.03)
    assert robot.links == []
    assert {(m.header.frame_id, m.child_frame_id) for m in robot.fused} == {
        ("fused_odom", robot.base)
    }


@pytest.mark.parametrize("late", ["topic", "tf"])
def test_with_no_wheels_it_sends_tf_to_the_top_of_the_robot_until_some_appear(ros, robot, late):
    robot.wheels = []
    lift = convert.transform(0, robot.base, "base_link", (0, 0, 0.1, 0, 0, 0, 1))
    laser = convert.transform(0, "base_link", robot.name, (0, 0, 0.2, 0, 0, 0, 1))
    robot.send("/tf_static", TFMessage(transforms=[lift, laser]))
    start(robot)
    robot.wait(lambda: robot.links)
    robot.go((1, 0))
    robot.catch_up()
    ros.wait_for(lambda: messages.stamp_ns(robot.links[-1]) == robot.stamp_ns)
    link = robot.links[-1]
    assert (link.header.frame_id, link.child_frame_id) == ("odom", robot.base)
    assert messages.pose_of(link)[:3] == pytest.approx((robot.truth[0, 3], 0, -0.1), abs=0.02)
    assert robot.fused[-1].header.frame_id == "odom"
    robot.wheels = [late]
    robot.wait(lambda: robot.fused[-1].header.frame_id == "fused_odom")
    handed_over_ns = messages.stamp_ns(robot.fused[-1])
    robot.go((2, 0))
    assert messages.stamp_ns(robot.links[-1]) < handed_over_ns
    assert robot.fused[-1].child_frame_id == "base_link"
    assert messages.pose_of(robot.fused[-1])[0] == pytest.approx(robot.truth[0, 3], abs=0.3)


def test_a_kidnap_is_an_infinite_step_that_leaves_the_pose_s_covariance_finite(robot):
    start(robot)
    robot.go((1, 0))
    robot.truth = poses.from_planar(6, 2, 1.5)
    robot.wait(lambda: any(math.isinf(m.twist.covariance[0]) for m in robot.fused))
    robot.go((6, 3))
    assert all(np.isfinite(m.pose.covariance).all() for m in robot.fused)
    assert 0 < robot.fused[-1].pose.covariance[0] < 0.1


def test_each_fault_of_a_laser_is_named_and_the_node_goes_on(ros, robot):
    (topic,) = robot.scans
    start(robot, ros__scans=[topic, "absent"], ros__cameras=["camera"])

    def is_named(text, spoil):
        def send():
            scan = robot.scan()
            spoil(scan)
            robot.send(topic, scan)
            return ros.named(NODE, text)

        robot.wait(send)

    def stamp(stamp_ns):
        return lambda scan: setattr(scan.header, "stamp", convert.time(stamp_ns()))

    is_named("out of order", stamp(lambda: robot.stamp_ns - 300_000_000))
    is_named("no static transform", lambda scan: setattr(scan.header, "frame_id", "unknown"))
    robot.scans = []
    nans = array.array("f", [math.nan] * 360)
    is_named("no scan matches", lambda scan: setattr(scan, "ranges", nans))
    robot.wait(lambda: messages.stamp_ns(robot.fused[-1]) > robot.stamp_ns - 10**9 // 2)
    resumed_ns = robot.stamp_ns + 5 * 10**9
    robot.wait(lambda: robot.stamp_ns > resumed_ns)
    is_named("too late", stamp(lambda: robot.stamp_ns - 2 * 10**9))
    robot.wait(lambda: ros.named(NODE, "/absent is silent", "scan:=none"))
    robot.scans = [topic]
    robot.stamp_ns -= 1000 * 10**9  # The clock is reset.
    robot.wait(lambda: messages.stamp_ns(robot.fused[-1]) <= robot.stamp_ns)
    robot.go((1, 0))
    assert messages.pose_of(robot.fused[-1])[:2] == pytest.approx((0.9, 0), abs=0.3)
    robot.scans = []
    is_named("stamped zero", stamp(lambda: 0))


@pytest.mark.parametrize(
    ("settings", "fix"),
    [({}, "set odometry.source to laser"), ({"odometry.source": "laser"}, "ros.scans is empty")],
)
def test_it_refuses_to_run_with_no_laser(ros, robot, settings, fix):
    assert not ros.reconfigure(NODE, settings)
    ros.wait_for(lambda: ros.named(NODE, fix))


def test_a_veer_is_logged_once_and_stays_on_diagnostics(ros, robot):
    start(robot)
    robot.go((6, 0), (6, 4), (0, 4))
    robot.wait(lambda: ros.said(NODE, "the wheels veer"))
    text = ros.value(NODE, "fault_wheels_veer")
    assert number_after("veer", text) == pytest.approx(3.75, abs=0.3)
    assert ros.log(NODE).count("the wheels veer") == 1


def test_an_imu_s_faults_are_named_and_the_wheels_carry_on(ros, robot):
    topic = f"{robot.name}/imu"

    def move(stamp_ns=None, rate=0.0, is_heard=True):
        robot.move(0.02)
        imu = Imu(header=convert.header(robot.stamp_ns if stamp_ns is None else stamp_ns, "chip"))
        imu.angular_velocity.z, imu.linear_acceleration.z = rate, 1.0
        if is_heard:
            robot.send(topic, imu)
        ros.spin(0.03)

    def drive(*words, **how):
        ros.wait_for(lambda: move(**how) or (robot.fused and ros.named(NODE, *words)))

    robot.scans = []
    move()
    assert ros.reconfigure(NODE, robot.settings(odometry__source="external", ros__imu=[topic]))
    drive("no static transform", "'chip'")
    drive("sends NaN", rate=math.nan)
    drive("stamped zero", stamp_ns=0)
    drive("the IMU has been silent", is_heard=False)
    assert "silent" in ros.value(NODE, "fault_imu_silent")
    robot.catch_up()
    assert fused_pose(robot.fused[-1]) == pytest.approx(robot.odometry, abs=0.05)
    assert robot.links == []
