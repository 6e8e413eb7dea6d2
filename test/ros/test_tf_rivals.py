"""A second publisher of map -> odom."""

import signal

import pytest

pytest.importorskip("catslam_ros.msg", reason="needs ROS 2 and the built messages: use ./run")

import rclpy
from catslam_ros.msg import Packet
from support import made_frames
from support.factories import make_keyframe
from support.made_robot import Robot, pose, stamp_ns
from tf2_msgs.msg import TFMessage

from catslam_ros.geometry import poses
from catslam_ros.nodes.base import convert, packets, topics
from catslam_ros.records.stages import DescribedFrame, Serial

ALARM = "a second publisher"


def link(step, parent, child):
    return TFMessage(transforms=[convert.transform(stamp_ns(step), parent, child, pose(0))])


def test_a_rival_is_named_and_neither_our_respawn_nor_another_robot_is_one(ros):
    robot = Robot(ros)
    generations = robot.record(Packet, f"/r1/{topics.GENERATION}", topics.latched(), packets.unpack)
    verified = robot.publisher(Packet, f"/r1/{topics.VERIFIED}", topics.CHAIN)
    heard = robot.record(TFMessage, topics.TF, convert=lambda m: m.transforms[0].child_frame_id)

    def send(step):
        robot.send_odometry(step)
        robot.send(topics.TF, link(step, "map", "r2/odom"))
        robot.send("/r2/tf", link(step, "map", "odom"))

    for life in range(2):
        if life:
            ros.stop("pose_graph", signal.SIGKILL)
        settings = {"ros.odometry_topic": f"/{robot.odom}"}
        ros.start("pose_graph", settings=settings, arguments=["-r", "__ns:=/r1"])
        ros.wait_for(lambda life=life: len(generations) > life)
        heard.clear()
        when = stamp_ns(robot.step), poses.from_xyz_quat(pose(robot.step))
        keyframe = make_keyframe(0, when[1], stamp_ns=when[0])
        frame = DescribedFrame(*when, keyframe, Serial(life))
        verified.publish(packets.pack(made_frames.verified(frame, generations[-1])))
        robot.drive(lambda: heard.count("odom") > 40, send)
        assert ALARM not in ros.log("pose_graph")

    zed, fixed = rclpy.create_node("zed"), rclpy.create_node("static_transform_publisher")
    rival = zed.create_publisher(TFMessage, topics.TF, 10)
    robot.drive(
        lambda: ros.named("pose_graph", f"{ALARM} sends map -> odom on /tf,", "/zed"),
        lambda step: (send(step), rival.publish(link(step, "/map", "odom"))),
    )
    assert "/r1/pose_graph" not in ros.log("pose_graph")
    once = fixed.create_publisher(TFMessage, topics.TF_STATIC, topics.latched())
    once.publish(link(0, "world", "odom"))
    texts = "world -> odom on /tf_static", "off in /static_transform_publisher"
    robot.drive(lambda: ros.named("pose_graph", *texts), send)
    zed.destroy_node(), fixed.destroy_node()
    robot.drive(lambda: ALARM not in ros.statuses["pose_graph"][-1].message, send)
