"""A robot with only a laser, under `catslam launch`. The tests of its day follow each other."""

import os
import signal
import subprocess
import sys
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import pytest

pytest.importorskip("catslam_ros.msg", reason="needs ROS 2 and the built messages: use ./run")

from support.laser_robot import LAP, LaserRobot
from support.ring_robot import RingRobot
from support.ring_world import RingWorld
from support.ros_harness import shared_ros
from support.runs import catslam

from catslam_ros.geometry import poses
from catslam_ros.sensors import messages
from catslam_ros.storage.map_reader import MapReader

CATSLAM = "import sys; from catslam_ros.cli.main import main; sys.exit(main())"
NEAR_M = 0.08


@contextmanager
def running(robot, folder, *words):
    ros = robot.ros
    with (folder / "launch.log").open("wb") as log:
        command = [sys.executable, "-c", CATSLAM, "launch", *words]
        ros.processes["launch"] = subprocess.Popen(command, stdout=log, stderr=log)
    robot.wait(lambda: robot.states, 240)
    yield
    assert ros.stop("launch") == 0
    assert "Traceback" not in ros.log("launch")


@contextmanager
def launched(folder, map_file, wheels, *arguments, lasers=1, reach_m=20.0):
    """The model's folder does not exist, so a node that loaded it would refuse to start."""
    with shared_ros(folder) as ros:
        robot = LaserRobot(ros, wheels)
        robot.reach_m = reach_m
        robot.scans += [f"{robot.name}/rear"] * (lasers - 1)
        words = f"scan:={','.join(robot.scans)}", "image:=none", f"map:={map_file}"
        words += f"ros.odometry_topic:={robot.odom}", "detector.model:=/no/model", *arguments
        words += () if wheels else (f"ros.base_frame:={robot.base}",)
        with running(robot, folder, "generic", *words):
            robot.wait(lambda: robot.fused)
            yield robot


def kill(robot, name):
    launcher = robot.ros.processes["launch"].pid
    for pid in Path(f"/proc/{launcher}/task/{launcher}/children").read_text().split():
        with suppress(OSError):
            if Path(f"/proc/{pid}/cmdline").read_text().startswith(f"catslam_ros.nodes.{name}"):
                os.kill(int(pid), signal.SIGKILL)


@pytest.fixture(scope="module")
def map_file(tmp_path_factory):
    return tmp_path_factory.mktemp("map") / "flat.catslam"


def test_it_maps_beside_wheels_that_veer_and_closes_the_loop(tmp_path, map_file):
    with launched(tmp_path, map_file, ["topic", "tf"]) as robot:
        robot.wait(lambda: robot.state == "mapping")
        before = len(robot.ros.log("launch"))
        robot.go(*LAP[:2])
        assert robot.error_m() < NEAR_M
        robot.go(*LAP[2:], (3, 0))
        robot.wait(lambda: robot.closures)
        assert robot.error_m() < NEAR_M
        assert {link.header.frame_id for link in robot.links} == {"map"}
        assert {messages.pose_of(link)[2:5] for link in robot.links} == {(0, 0, 0)}
        (warning,) = (ln for ln in robot.ros.log("launch")[before:].splitlines() if "WARN" in ln)
        assert "the wheels veer" in warning
    with closing(MapReader(map_file)) as saved:
        assert saved.closures()


def test_it_is_placed_in_that_map_by_initialpose_and_after_a_kidnap_with_no_hint(
    tmp_path, map_file
):
    with launched(tmp_path, map_file, ["topic", "tf"], "localize:=true", reach_m=0.5) as robot:
        robot.wait(lambda: robot.ros.said("pose_graph", "must move"))
        robot.hint(0.3, 0.2, 0.1)
        robot.wait(lambda: robot.state == "localised")
        robot.wait(lambda: robot.ros.said("pose_graph", "no view has yet confirmed"))
        assert robot.error_m() > 0.3
        robot.reach_m = 20.0
        robot.go((5, 0))
        assert robot.error_m() < NEAR_M

        # To another building first, since in this one it is found again at once.
        flat = robot.world
        robot.world = RingWorld()
        robot.truth = poses.from_planar(0, 3, 0.8)
        for _ in range(10):  # One second of the robot's time.
            robot.move()
        robot.ros.wait_for(lambda: robot.state == "lost")
        robot.world = flat
        robot.truth = poses.from_planar(6, 2, 1.5)
        robot.wait(lambda: robot.state == "localised")
        assert robot.error_m() < NEAR_M


def test_with_no_wheels_it_owns_odom_and_outlives_a_laser_and_its_odometry_node(tmp_path):
    with launched(tmp_path, tmp_path / "new.catslam", [], lasers=2) as robot:
        robot.wait(lambda: robot.state == "mapping" and robot.sent("odom"))
        robot.go((2, 0))
        del robot.scans[0]
        robot.go((5, 0))
        assert robot.error_m() < NEAR_M
        robot.wait(lambda: robot.keyframes[-1].odom_from_base[0, 3] > 4)

        kill(robot, "odometry")
        robot.wait(lambda: robot.ros.said("word_quantiser", "odometry node has started again"))
        robot.wait(lambda: robot.sent("odom")[-1].transform.translation.x < 1)
        robot.go((3, 0))
        robot.wait(lambda: robot.state == "mapping")
        assert robot.error_m() < NEAR_M


def test_a_pioneer_with_no_laser_maps_by_its_camera_and_names_the_argument(ros, tmp_path):
    robot = RingRobot(ros)
    robot.has_laser = False
    words = f"image:={robot.camera}", f"odom:={robot.odom}", "keyframes.spacing_m:=0.2"
    with running(robot, tmp_path, "pioneer", *words, f"map:={tmp_path}/ring.catslam"):
        robot.wait_for_pose()
        robot.go((3, 0))
        assert robot.errors[-1][0] < 0.15
        robot.wait(lambda: ros.said("odometry", "add scan:=none"))


def test_a_real_bag_gives_the_same_results_through_the_nodes(ros, data, tmp_path):
    for name, flags in {"alone": [], "nodes": ["--ros"]}.items():
        catslam("run", data / "turtlebot4-bag", "--out", tmp_path / name, *flags)
    for file in "trajectory.tum", "loops.csv":
        assert (tmp_path / "nodes" / file).read_text() == (tmp_path / "alone" / file).read_text()
    assert len((tmp_path / "nodes" / "trajectory.tum").read_text().splitlines()) > 350
