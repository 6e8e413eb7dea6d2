"""A node that cannot keep up: what it says, what it sheds, and what reaches the map."""

import os
import signal
from contextlib import closing, contextmanager

import pytest

pytest.importorskip("catslam_ros.msg", reason="needs ROS 2 and the built messages: use ./run")

from catslam_ros.msg import Packet
from catslam_ros.srv import SaveMap
from diagnostic_msgs.msg import DiagnosticStatus
from support.made_robot import Robot
from support.ros_harness import shared_ros

from catslam_ros.nodes.base import packets, topics
from catslam_ros.storage.map_reader import MapReader

NODES = "pose_graph", "loop_verifier", "loop_detector", "word_quantiser"
STAGES = {
    "loop_detector": ("pipeline.loop_detector", "LoopDetector", "given[1]"),
    "loop_verifier": ("pipeline.loop_verifier", "LoopVerifier", "given[1].was_shed"),
    "pose_graph": ("live.map_server", "MapServer", "given[0].detection.was_shed"),
}
"""Each stage's module and class, and whether the arguments of its `process` say to shed."""
SLOW = """
import os, time
from catslam_ros.{} import {} as Stage
usual = Stage.process
def slowly(self, *given):
    while not {} and os.path.exists("{}"):
        time.sleep(0.02)
    return usual(self, *given)
Stage.process = slowly
"""
IMPATIENT = "from catslam_ros.nodes.base import in_flight; in_flight.PATIENCE_S = 1"
UNCONFIGURED = {"ros.autostart": False}


@pytest.fixture(scope="module")
def holds(tmp_path_factory):
    return tmp_path_factory.mktemp("holds")


@pytest.fixture(scope="module")
def ros(tmp_path_factory):
    with shared_ros(tmp_path_factory.mktemp("overload")) as ros:
        yield ros


@pytest.fixture
def start(ros, holds, tmp_path):
    """The nodes' processes are shared, until a test ends them."""
    robots = []

    def start(prelude="", **settings):
        for name in NODES:
            if name in ros.processes:
                ros.unconfigure(name)
            else:
                slow = SLOW.format(*STAGES[name], holds / name) if name in STAGES else ""
                ros.start(name, settings=UNCONFIGURED, wait=False, prelude=slow + prelude)
        ros.wait_for(lambda: ros.statuses.keys() >= set(NODES), 120)
        robots.append(robot := Robot(ros))
        acks = robot.acks = robot.record(Packet, topics.ACKS, topics.CHAIN, packets.unpack)
        robot.verified = robot.record(Packet, topics.VERIFIED, topics.CHAIN, packets.unpack)
        for name in NODES:
            path = str(tmp_path / "map.catslam")
            assert ros.reconfigure(name, robot.settings(ros__map_file=path, **settings))
        robot.mount(robot.camera)
        robot.settle()
        ros.wait_for(lambda: acks and acks[-1].stamp_ns == robot.described[-1].stamp_ns, 60)
        return robot

    yield start
    robots[0].close()


@contextmanager
def held(path):
    """The node of that name cannot examine a keyframe for so long."""
    path.touch()
    try:
        yield
    finally:
        path.unlink()


def go(robot, steps):
    for _ in range(steps):
        robot.catch_up(robot.step)
    return [frame.stamp_ns for frame in robot.described[-steps:]]


def stamps_in(path):
    with closing(MapReader(path)) as saved:
        return [place.stamp_ns for place in saved.summaries()]


def press_ctrl_c(ros, names=NODES):
    for name in names:
        os.kill(ros.processes[name].pid, signal.SIGINT)


@pytest.mark.parametrize("slow", STAGES)
def test_a_slow_node_says_so_and_sheds_and_a_save_loses_nothing(ros, start, holds, tmp_path, slow):
    robot = start()
    verified = robot.verified
    saving = ros.node.create_client(SaveMap, "save_map")
    ros.wait_for(saving.service_is_ready)
    with held(holds / slow):
        made = go(robot, 8)
        answer = saving.call_async(SaveMap.Request(path=str(tmp_path / "copy")))
        ros.wait_for(lambda: ros.named("pose_graph", "a backlog of 8 keyframes between"))
        ros.spin(2.1)
    ros.wait_for(answer.done)
    ros.node.destroy_client(saving)
    assert answer.result().message == f"saved {tmp_path / 'copy'}"
    assert stamps_in(tmp_path / "copy")[-8:] == made

    ros.wait_for(lambda: ros.named(slow, "a backlog of", "late keyframes"))
    ros.wait_for(lambda: int(ros.value(slow, "shed")) >= 6)
    assert ros.statuses[slow][-1].level == DiagnosticStatus.WARN
    assert ros.most(slow, "backlog") >= 7
    assert ros.most(slow, "latency_ms") > 2000
    if slow != "pose_graph":
        ros.wait_for(lambda: verified[-1].frame.stamp_ns == made[-1])
        assert [frame.detection.was_shed for frame in verified[-7:]] == [True] * 6 + [False]


def test_a_lossless_node_sheds_nothing(ros, start, holds):
    robot = start(ros__lossless=True)
    with held(holds / "loop_verifier"):
        made = go(robot, 5)
        ros.wait_for(lambda: ros.said("pose_graph", "a backlog of 5 keyframes"))
    ros.wait_for(lambda: robot.verified[-1].frame.stamp_ns == robot.acks[-1].stamp_ns == made[-1])
    assert not any(frame.detection.was_shed for frame in robot.verified)


def test_ctrl_c_takes_in_the_keyframes_in_flight(ros, start, holds, tmp_path):
    robot = start()
    with held(holds / "loop_detector"), held(holds / "loop_verifier"):
        made = go(robot, 8)
        press_ctrl_c(ros)
        ros.spin(1)
    assert [ros.stop(name) for name in NODES] == [0] * len(NODES)
    assert stamps_in(tmp_path / "map.catslam")[-8:] == made
    assert "closed without" not in ros.log("pose_graph")
    assert "yet to reach" not in ros.log("word_quantiser")


def test_keyframes_behind_a_node_that_hangs_are_counted(ros, start, tmp_path):
    for name in list(ros.processes):
        ros.stop(name, signal.SIGKILL)
    robot = start(prelude=IMPATIENT)
    before = stamps_in(tmp_path / "map.catslam")
    os.kill(ros.processes["loop_verifier"].pid, signal.SIGSTOP)
    go(robot, 5)
    ros.wait_for(lambda: ros.said("pose_graph", "a backlog of 5 keyframes"))
    answer = ros.call(SaveMap, "save_map", path=str(tmp_path / "copy"))
    assert answer.success
    assert "5 keyframes still on their way were left out" in answer.message
    assert stamps_in(tmp_path / "copy") == before

    go(robot, 2)
    others = [name for name in NODES if name != "loop_verifier"]
    press_ctrl_c(ros, others)
    assert [ros.stop(name) for name in others] == [0] * len(others)
    assert "the map is closed without 7 keyframes" in ros.log("pose_graph")
    assert stamps_in(tmp_path / "map.catslam") == before
