"""A lossless replay sends nothing until DDS has matched the nodes that must receive it."""

import pytest

pytest.importorskip("catslam_ros.msg", reason="needs ROS 2 and the built messages: use ./run")

import rclpy
from nav_msgs.msg import Odometry
from support.made_robot import START_NS, STEP_NS, Robot

from catslam_ros.nodes.base import topics
from catslam_ros.sensors import messages


def test_onlookers_do_not_stand_in_for_a_node(ros):
    from catslam_ros.nodes.base.dds import reaches

    publisher = ros.node.create_publisher(Odometry, "odom", 10)
    for _ in range(2):
        ros.record(Odometry, "odom")
    ros.wait_for(lambda: publisher.get_subscription_count() == 2)
    assert reaches(ros.node, publisher, {"tester"})
    assert not reaches(ros.node, publisher, {"tester", "late"})
    late = rclpy.create_node("late")
    late.create_subscription(Odometry, "odom", lambda _: None, 10)
    ros.wait_for(lambda: reaches(ros.node, publisher, {"tester", "late"}))
    late.destroy_node()


def test_stereo_odometry_holds_its_first_poses_for_a_late_quantiser(ros):
    """landmark_slam subscribes twice and the tester once, and none of these is the quantiser."""
    robot = Robot(ros)
    robot.mount(f"{robot.stereo}/left")
    settings = robot.settings(
        backend="landmarks", ros__stereo=robot.stereo, ros__cameras=[f"{robot.stereo}/left"],
        ros__base_frame=robot.base, ros__lossless=True,
    )  # fmt: skip
    track = robot.record(Odometry, topics.VISUAL_ODOMETRY, convert=messages.stamp_ns)
    ros.start("stereo_odometry", "landmark_slam", settings=settings)
    ros.start("word_quantiser", settings=settings | {"ros.autostart": False})
    assert ros.transition("word_quantiser", "configure")
    robot.drive(lambda: ros.value("stereo_odometry", "waiting_for") == "", robot.send_pair)
    heard_by = robot.step
    robot.drive(lambda: robot.step > heard_by + 30, robot.send_pair)
    ros.wait_for(lambda: ros.named("stereo_odometry", "holding pairs until"))
    assert not track
    assert ros.transition("word_quantiser", "activate")
    ros.wait_for(lambda: len(track) > 30)
    assert track[0] <= START_NS + heard_by * STEP_NS
