"""A robot that steers by what the nodes tell it, through one day: the tests follow each other."""

import os
import re
import signal
from contextlib import closing

import numpy as np
import pytest

pytest.importorskip("catslam_ros.msg", reason="needs ROS 2 and the built messages: use ./run")

from scipy.spatial import KDTree
from std_srvs.srv import SetBool, Trigger
from support.ring_robot import RingRobot
from support.ring_world import CORNERS
from support.ros_harness import shared_ros

from catslam_ros.geometry import poses
from catslam_ros.records.grids import FREE, OCCUPIED
from catslam_ros.sensors import messages
from catslam_ros.storage.map_reader import MapReader

NODES = "pose_graph", "loop_verifier", "loop_detector", "word_quantiser", "mapper"
LAP = [*CORNERS[1:], CORNERS[0]]
OLD_BOX, NEW_BOX = (2.5, -0.45), (2.5, 3.5)
NEAR_M, NEAR_RAD = 0.35, 0.15


@pytest.fixture(scope="module")
def ros(tmp_path_factory):
    with shared_ros(tmp_path_factory.mktemp("navigation")) as ros:
        yield ros


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("map") / "ring.catslam"


@pytest.fixture(scope="module")
def robot(ros, path):
    robot = RingRobot(ros)
    robot.world.boxes, robot.has_laser = [OLD_BOX], False
    start(robot, path, *NODES)
    return robot


def start(robot, path, *names):
    robot.ros.start(*names, settings=robot.settings(ros__map_file=str(path)), wait=False)


def is_near(errors):
    return len(errors) and (np.max(errors, axis=0) < (NEAR_M, NEAR_RAD)).all()


def says(ros, state, advice):
    status = ros.statuses["pose_graph"][-1]
    is_shown = ros.value("pose_graph", "localization_state") == state
    return is_shown and status.level == status.WARN and advice in status.message


def test_a_parked_cold_start_gives_a_pose_and_a_map_though_the_laser_starts_last(ros, robot):
    robot.wait(lambda: robot.described, 120)
    robot.has_laser = True
    robot.wait_for_pose()
    robot.wait(lambda: robot.grids and robot.occupancy(1, 0) == FREE)
    last = robot.transforms[-1]
    assert (robot.state, last.child_frame_id) == ("mapping", "odom")
    assert 0 < messages.stamp_ns(last) - robot.body.stamp_ns <= 300_000_000


def test_laps_close_the_loop_in_one_line_of_the_log_and_no_warning(ros, robot):
    before = {name: len(ros.log(name)) for name in NODES}
    robot.errors.clear()
    robot.go(*LAP, *LAP)
    assert is_near(robot.errors[-5:])
    assert {messages.pose_of(item)[2:5] for item in robot.transforms} == {(0, 0, 0)}
    log = "".join(ros.log(name)[before[name] :] for name in NODES)
    assert log.count("closed a loop") == 1
    assert "WARN" not in log
    assert "ERROR" not in log


def test_initialpose_moves_nothing_while_mapping(ros, robot):
    robot.errors.clear()
    robot.hint(1e30, 0, 0)
    robot.wait(lambda: ros.named("pose_graph", "from the nearest keyframe"))
    robot.hint(15, 0, 0)
    robot.wait(lambda: ros.named("pose_graph", "no effect while mapping"))
    assert is_near(robot.errors)


def test_the_grid_follows_the_world_after_the_map_has_stopped_growing(robot, path):
    robot.go(*LAP[:2])
    assert not robot.acks[-1].result.kept
    robot.wait(lambda: (robot.occupancy(*OLD_BOX), robot.occupancy(*NEW_BOX)) == (OCCUPIED, FREE))
    robot.world.boxes, first = [NEW_BOX], len(robot.acks)
    robot.go(*LAP[2:], *LAP[:1])
    robot.wait(lambda: (robot.occupancy(*OLD_BOX), robot.occupancy(*NEW_BOX)) == (FREE, OCCUPIED))
    assert not any(ack.result.kept for ack in robot.acks[first:])
    with closing(MapReader(path)) as saved:
        assert 0 < len(list(saved.revisits())) <= len(saved.indices())


def test_carried_off_while_mapping_it_is_lost_and_the_grid_keeps_no_ghost(ros, robot):
    walls = robot.walls_m()
    robot.body.truth = poses.from_planar(4.5, 3, np.pi)  # The odometry feels nothing.
    robot.states.clear()
    for _ in range(10):
        robot.forward()
    assert "lost" in robot.states
    robot.wait_for_pose()
    robot.errors.clear()
    robot.go(*LAP[2:], *LAP[:1])
    assert is_near(robot.errors)
    robot.wait(lambda: KDTree(walls).query(robot.walls_m())[0].max() < 0.3)


def test_a_respawn_keeps_the_mode_and_the_pose_and_the_file_is_left_alone(ros, robot, path):
    assert ros.call(SetBool, "localize", data=True).success
    robot.wait(lambda: robot.state == "localised")
    before = path.read_bytes()
    robot.go((5, 1.5))
    for name in "pose_graph", "word_quantiser":
        ros.stop(name, signal.SIGKILL)
    ros.spin(0.1)
    robot.states.clear(), robot.errors.clear()
    start(robot, path, "pose_graph", "word_quantiser")
    robot.wait_for_pose()
    robot.go(LAP[1])
    assert "mapping" not in robot.states
    assert is_near(robot.errors)
    assert path.read_bytes() == before


def test_after_an_odometry_reset_it_is_lost_and_then_found_where_it_stands(robot):
    robot.carry_to(2, 3.2, 3.0)
    robot.states.clear()
    robot.wait(lambda: "lost" in robot.states)
    robot.wait_for_pose()
    robot.errors.clear()
    robot.wait_for_pose()
    assert robot.state == "localised"
    assert is_near(robot.errors)
    robot.go(LAP[2])


def test_facing_where_the_map_never_looked_it_must_move_and_a_turn_is_enough(ros, robot):
    robot.carry_to(2.5, 0.4, 1.8)
    robot.wait(lambda: says(ros, "lost", "must move"))
    robot.errors.clear()
    for _ in range(21):
        if robot.state == "lost":
            robot.turn()
    robot.wait_for_pose()
    assert is_near(robot.errors)


def test_mapping_goes_on_from_an_unknown_start_only_once_it_is_given(ros, robot, path):
    ros.unconfigure("pose_graph")
    robot.carry_to(2.5, 0.4, 1.8)
    robot.wait(lambda: robot.state == "searching")
    count = len(robot.transforms)
    assert ros.reconfigure("pose_graph", robot.settings(ros__map_file=str(path), seed=1))
    robot.wait(lambda: says(ros, "searching", "must move"))
    assert len(robot.transforms) == count
    robot.hint(2.7, 0.3, 1.7)
    robot.wait_for_pose()
    assert robot.errors[-1][0] < 0.2  # Its scan confirms the hint, and corrects it.
    robot.wait(lambda: ros.statuses["pose_graph"][-1].message == "active")
    first = len(robot.acks)
    robot.go((4, 0), LAP[0])
    assert (robot.state, robot.acks[first].result.kept) == ("mapping", True)
    assert is_near(robot.errors[-3:])


def test_a_parked_robot_has_a_new_map_and_a_pose_after_a_reset(ros, robot):
    assert ros.call(Trigger, "reset").success
    robot.wait(lambda: robot.acks[-1].result.keyframe == 0)
    robot.wait_for_pose()
    robot.wait(lambda: messages.stamp_ns(robot.grids[-1]) >= robot.acks[-1].stamp_ns)
    assert robot.occupancy(*robot.body.odometry[:2, 3]) == FREE


def test_ctrl_c_logs_only_the_summary_of_refusals(ros, robot):
    before = {name: len(ros.log(name)) for name in NODES}
    robot.body.move(0.3)
    robot.wait_for_pose()
    for process in ros.processes.values():
        os.kill(process.pid, signal.SIGINT)
    assert [ros.stop(name) for name in NODES] == [0] * len(NODES)
    said = "".join(ros.log(name)[before[name] :] for name in NODES).splitlines()
    summary = r"\[INFO\] \S+ \[pose_graph\]: \d+ ((verified|probable) but not accepted|improbable)"
    assert [line for line in said if not re.match(summary, line)] == []
