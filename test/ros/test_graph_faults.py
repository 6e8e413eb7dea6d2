"""Faults that take the whole graph of nodes to show."""

import os
import signal
from pathlib import Path

import numpy as np
import pytest

pytest.importorskip("catslam_ros.msg", reason="needs ROS 2 and the built messages: use ./run")

from catslam_ros.msg import LoopClosure, Packet
from nav_msgs.msg import Path as PathMessage
from support import made_frames
from support import made_graphs as made
from support.factories import make_keyframe
from support.made_lap import LAP, Lapper, ends, is_true, step_at, steps_of, view
from support.made_robot import Robot
from support.ros_harness import shared_ros
from tf2_msgs.msg import TFMessage

from catslam_ros.evaluation.measures import ate_m
from catslam_ros.geometry import poses
from catslam_ros.nodes.base import packets, topics
from catslam_ros.records.stages import DescribedFrame, Serial
from catslam_ros.sensors import messages

NODES = "pose_graph", "loop_verifier", "loop_detector", "word_quantiser"
LOOK_ALIKE = range(60, 72)


@pytest.fixture(scope="module")
def ros(tmp_path_factory):
    with shared_ros(tmp_path_factory.mktemp("graph")) as ros:
        ros.start(*NODES, settings={"ros.autostart": False})
        yield ros


def stop_all(ros):
    for name in reversed(NODES):
        ros.unconfigure(name)


class TestOnTheSecondLap:
    """Faults that strike while the robot is closing loops on its second lap."""

    @pytest.fixture(scope="class")
    @classmethod
    def robot(cls, ros):
        """On the first lap, one street looked exactly like an earlier one."""
        stop_all(ros)
        robot = Lapper(ros)
        robot.closures = robot.record(LoopClosure, topics.LOOP_CLOSURE, topics.CLOSURES)
        robot.acks = robot.record(Packet, topics.ACKS, topics.CHAIN, packets.unpack)
        robot.transforms = robot.record(TFMessage, topics.TF)
        for name in NODES:
            assert ros.reconfigure(name, robot.settings())
        robot.start()
        for _ in range(LAP // 5 + 3):
            cls.go(robot, 5, lambda step: view(step - 55) if step in LOOK_ALIKE else None)
        yield robot
        robot.close()

    @staticmethod
    def go(robot, steps, show=lambda step: None):
        """Returns the closures made on the way."""
        first = robot.step
        robot.go(steps, show)
        acks = robot.acks
        robot.ros.wait_for(lambda: acks and step_at(acks[-1].stamp_ns) == robot.step - 1)
        made = sum(len(r.result.closures.accepted + r.result.closures.withdrawn) for r in acks)
        robot.ros.wait_for(lambda: len(robot.closures) == made)
        return [closure for closure in robot.closures if ends(closure)[0] >= first]

    def test_only_true_closures_are_made(self, robot):
        assert robot.closures
        assert all(map(is_true, robot.closures))

    @pytest.mark.parametrize("level", [0, 255, None], ids=["black", "saturated", "frozen"])
    def test_blind_frames_close_nothing_and_closures_resume(self, robot, level):
        pixels = view(robot.step % LAP)
        self.go(robot, 1, lambda _: pixels)
        assert not self.go(
            robot, 3, lambda _: pixels if level is None else np.full_like(pixels, level)
        )
        assert any(self.go(robot, 4) for _ in range(5))
        assert all(map(is_true, robot.closures))

    def test_map_to_odom_keeps_its_rate_while_the_graph_is_busy(self, ros, robot):
        (worker,) = (
            pid
            for pid, command in children(ros.processes["pose_graph"].pid)
            if b"catslam_ros graph worker" in command
        )
        first, done = robot.step, len(robot.acks)
        os.kill(worker, signal.SIGSTOP)
        try:
            robot.go(14)
            ros.wait_for(lambda: set(range(first, robot.step)) <= set(steps_of(robot.transforms)))
            ros.wait_for(lambda: ros.named("pose_graph", "the graph is still optimising"))
            assert len(robot.acks) == done
        finally:
            os.kill(worker, signal.SIGCONT)
        self.go(robot, 1)
        assert len(robot.acks) == done + 15

    def test_map_to_odom_and_closures_follow_a_bag_that_loops(self, ros, robot):
        robot.step = 0
        robot.transforms.clear()
        robot.drive(lambda: step_at(robot.described[-1].stamp_ns) < LAP)

        def joined():
            return any((c.query.session, c.match.session) == (1, 0) for c in robot.closures)

        for _ in range(10):
            if not joined():
                self.go(robot, 4)
        assert joined()
        ros.wait_for(lambda: robot.step - 1 in steps_of(robot.transforms))


def children(parent):
    for folder in Path("/proc").glob("[0-9]*"):
        try:
            if int((folder / "stat").read_text().rpartition(")")[2].split()[1]) == parent:
                yield int(folder.name), (folder / "cmdline").read_bytes()
        except OSError:  # It has just ended.
            continue


def test_each_node_says_what_it_waits_for_and_no_tf_is_sent(ros):
    stop_all(ros)
    robot = Robot(ros)
    transforms = robot.record(TFMessage, topics.TF)
    for name in "pose_graph", "loop_detector":
        ros.reconfigure(name, robot.settings())
    ros.wait_for(lambda: ros.named("pose_graph", "waiting for loop_verifier", "odom is silent"))
    ros.wait_for(lambda: ros.named("loop_detector", "waiting for word_quantiser"))
    ros.unconfigure("loop_detector")
    ros.reconfigure("loop_verifier", robot.settings())
    ros.wait_for(lambda: ros.value("loop_verifier", "waiting_for") == "loop_detector")
    robot.drive(lambda: ros.value("pose_graph", "waiting_for") == "", robot.send_odometry)
    assert not transforms
    robot.close()


def test_a_false_closure_is_withdrawn_and_garbage_and_gaps_are_named(ros):
    stop_all(ros)
    robot = Robot(ros)
    generations = robot.record(Packet, topics.GENERATION, topics.latched(), packets.unpack)
    heard = robot.record(LoopClosure, topics.LOOP_CLOSURE, topics.CLOSURES)
    acks = robot.record(Packet, topics.ACKS, topics.CHAIN)
    paths = robot.record(PathMessage, topics.TRAJECTORY, topics.latched())
    verified = robot.publisher(Packet, topics.VERIFIED, topics.CHAIN)
    ros.reconfigure("pose_graph", robot.settings())
    ros.wait_for(lambda: generations)
    verified.publish(Packet(data=[0xC1]))
    ros.wait_for(lambda: ros.named("pose_graph", "FormatError"))

    truth, odometry = made.square(made.LAP + 60, noise=0.3)
    false = made.LAP + 5
    found = made.look_alikes([false], false) | made.revisits(
        truth, range(made.LAP + 20, len(truth))
    )
    for index, pose in enumerate(odometry):
        keyframe, serial = make_keyframe(index, pose), Serial(1, 0, index)
        frame = DescribedFrame(index, pose, keyframe, serial)
        step = made_frames.verified(frame, generations[-1], found.get(index))
        verified.publish(packets.pack(step))
        ros.wait_for(lambda index=index: len(acks) > index)  # So that none is shed.

    def withdrawals():
        """The earlier tests' maps have been replaced, so their closures are withdrawn too."""
        return [c.withdrawn for c in heard if messages.stamp_ns(c) == false]

    ros.wait_for(lambda: any(withdrawals()))
    assert withdrawals() == [False, True]
    ros.wait_for(lambda: ros.named("pose_graph", "withdrew 1 closures"))

    def error_m():
        stamped = paths[-1].poses
        rows = [messages.xyz_quat(item.pose.position, item.pose.orientation) for item in stamped]
        return ate_m(poses.from_xyz_quat(rows), truth[list(map(messages.stamp_ns, stamped))])

    ros.wait_for(lambda: len(paths[-1].poses) > made.LAP + 20 and error_m() < 0.15)
    later = DescribedFrame(index + 4, pose, make_keyframe(index + 4, pose), Serial(1, 0, 999))
    verified.publish(packets.pack(made_frames.verified(later, generations[-1])))
    ros.wait_for(lambda: ros.named("pose_graph", "dropped 3 so far: keyframes lost"))
    robot.close()
