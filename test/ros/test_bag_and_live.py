"""One faulty drive gives the same map from its bag, through `--ros`, and from live topics."""

import math
from contextlib import closing
from dataclasses import replace

import pytest

pytest.importorskip("catslam_ros.msg", reason="needs ROS 2 and the built messages: use ./run")

from catslam_ros.msg import Packet
from nav_msgs.msg import Odometry
from rclpy.serialization import deserialize_message
from sensor_msgs.msg import CameraInfo, Image
from support import made_lap as lap
from support.made_recordings import read_messages, write_messages
from support.runs import catslam
from tf2_msgs.msg import TFMessage

from catslam_ros.geometry import poses
from catslam_ros.nodes.base import packets, topics
from catslam_ros.nodes.base.dds import reaches
from catslam_ros.records.events import Frame, OdometrySample, Sensors
from catslam_ros.sources.bag.storage import BagStorage
from catslam_ros.sources.bag.writer import write_bag
from catslam_ros.storage.map_reader import MapReader

NODES = "pose_graph", "loop_verifier", "loop_detector", "word_quantiser"
KINDS = {
    "/tf": TFMessage,
    "/odom": Odometry,
    "/camera/camera_info": CameraInfo,
    "/camera/image_raw": Image,
}
EVERY_FRAME = "--set", "keyframes.spacing_m=0.01"
LENGTH, STRAY, LOST = 50, 10, range(32, 41)


def messages_of(folder, faulty):
    """One pass along a street."""

    def events():
        for step in range(LENGTH):
            stamp_ns = lap.START_NS + step * lap.STEP_NS
            pose = tuple(poses.to_xyz_quat(lap.odometry(step)).tolist())
            yield OdometrySample(stamp_ns, (math.nan,) * 7 if faulty and step in LOST else pose)
            yield Frame(stamp_ns, (lap.view(step) ^ faulty,))

    write_bag(folder, Sensors((lap.LENS,)), events())
    return read_messages(folder)


@pytest.fixture(scope="module")
def bag(tmp_path_factory):
    """Two passes with a clock reset between them. On the first, the odometry has one stray stamp
    and is NaN for a while. The camera's mount is repeated on /tf, and there is no /tf_static.
    """
    folder, rows = tmp_path_factory.mktemp("faulty"), []
    for faulty in True, False:
        recorded = messages_of(folder / str(faulty), faulty)
        mount = dict(recorded)["/tf_static"]
        for topic, message in recorded:
            if topic == "/odom":
                rows.append(("/tf", mount))
            if topic == "/odom" and faulty and message.header.stamp.sec % 100 == STRAY:
                stamp = replace(message.header.stamp, sec=0)
                rows.append((topic, replace(message, header=replace(message.header, stamp=stamp))))
            if topic != "/tf_static":
                rows.append((topic, message))
    return write_messages(folder / "bag", rows)


def contents(path):
    with closing(MapReader(path)) as saved:
        return (
            [(place.session, place.stamp_ns) for place in saved.summaries()],
            [(c.query, c.match, c.match_from_query.tolist()) for c in saved.closures()],
            {saved.keyframe(index).rig for index in saved.indices()},
        )


@pytest.fixture(scope="module")
def from_bag(bag):
    catslam("run", bag, "--out", bag.with_name("out"), *EVERY_FRAME)
    return contents(bag.with_name("out") / "map.catslam")


def test_the_bag_has_a_session_for_each_break_and_its_mount(from_bag):
    keyframes, closures, rigs = from_bag
    steps = [[lap.step_at(ns) for session, ns in keyframes if session == s] for s in range(3)]
    assert steps == [[*range(LOST.start)], [*range(LOST.stop, LENGTH)], [*range(LENGTH)]]
    assert len(closures) > 15
    assert rigs == {(lap.LENS,)}


def test_through_the_nodes(bag, from_bag, ros, tmp_path):
    catslam("run", bag, "--out", tmp_path / "out", "--ros", *EVERY_FRAME)
    assert contents(tmp_path / "out" / "map.catslam") == from_bag


def test_live(bag, from_bag, ros, tmp_path):
    """The bag's own bytes are published in the order of the file, as `ros2 bag play` does."""
    path = tmp_path / "live.catslam"
    acks = ros.record(Packet, topics.ACKS, topics.CHAIN)
    outputs = {t: ros.node.create_publisher(kind, t, topics.LOSSLESS) for t, kind in KINDS.items()}
    settings = {"ros.lossless": True, "ros.map_file": str(path), "keyframes.spacing_m": 0.01}
    ros.start(*NODES, settings=settings)
    ros.wait_for(lambda: all(reaches(ros.node, p, {"word_quantiser"}) for p in outputs.values()))
    expected, images = [stamp_ns for _, stamp_ns in from_bag[0]], 0
    for record in BagStorage(bag).records():
        outputs[record.topic].publish(deserialize_message(bytes(record.raw), KINDS[record.topic]))
        images += record.topic.endswith("image_raw")
        if images == LENGTH:  # At this speed, the second pass could overtake the first.
            ros.wait_for(lambda: len(acks) >= LENGTH - len(LOST))
        ros.spin(0.005)
    ros.wait_for(lambda: len(acks) == len(expected), 60)
    assert [packets.unpack(ack).stamp_ns for ack in acks] == expected
    ros.stop("pose_graph")
    assert contents(path) == from_bag
    assert "no static transform" not in ros.log("word_quantiser")
