"""Both launchers, with the real nodes."""

import os
import signal
import subprocess
import sys
from contextlib import closing, suppress
from pathlib import Path

import pytest
from support.paths import ROOT

CATSLAM = "import sys; from catslam_ros.cli.main import main; sys.exit(main())"
ROS2 = "import sys; from ros2cli.cli import main; sys.exit(main())"


def command(launcher, robot):
    if launcher == "catslam":
        return [sys.executable, "-c", CATSLAM, "launch", robot]
    pytest.importorskip("launch_ros")
    pytest.importorskip("ros2launch")
    return [sys.executable, "-c", ROS2, "launch", ROOT / "launch" / f"{robot}.launch.py"]


@pytest.fixture
def launch(ros, tmp_path, monkeypatch):
    monkeypatch.setenv("ROS_HOME", str(tmp_path))
    started = []

    def start(launcher, robot, *arguments):
        with (tmp_path / "launch.log").open("wb") as log:
            words = [*command(launcher, robot), *arguments]
            started.append(subprocess.Popen(words, stdout=log, stderr=log, start_new_session=True))
        ros.processes["launch"] = started[-1]
        return started[-1]

    yield start
    for process in started:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)


def children(process):
    """The command line of each child and grandchild, by its id."""
    found = {}
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):
            parent = int(stat.read_text().rpartition(")")[2].split()[1])
            found[int(stat.parent.name)] = parent, stat.with_name("cmdline").read_text()
    own = {process.pid, *(pid for pid, (parent, _) in found.items() if parent == process.pid)}
    return {pid: line for pid, (parent, line) in found.items() if parent in own}


def press_ctrl_c(ros, process, then=lambda: None):
    nodes = children(process)
    os.killpg(process.pid, signal.SIGINT)
    then()
    assert process.wait(90) == 0
    assert not [pid for pid in nodes if Path(f"/proc/{pid}").exists()]
    assert "Traceback" not in ros.log("launch")


@pytest.mark.parametrize("launcher", ["catslam", "ros2"])
def test_a_bag_is_replayed_into_a_map_that_a_respawned_node_finds(
    ros, launch, launcher, tmp_path, data
):
    from nav_msgs.msg import Path as PathMessage

    from catslam_ros.nodes.base import topics
    from catslam_ros.storage.map_reader import MapReader

    paths = ros.record(PathMessage, "/r1/raw_trajectory", topics.latched())
    recording = f"input:={data / 'kitti-03-stereo'}"
    process = launch(launcher, "bag", recording, "namespace:=r1", "rate:=0.3")
    ros.wait_for(lambda: "Published" in ros.log("launch") and paths and paths[-1].poses, 240)
    (pid,) = (pid for pid, line in children(process).items() if "pose_graph" in line)
    os.kill(pid, signal.SIGKILL)
    ros.spin(1)
    before = len(paths[-1].poses)
    paths.clear()
    ros.wait_for(lambda: paths, 120)
    assert len(paths[0].poses) >= before
    press_ctrl_c(ros, process)
    (file,) = tmp_path.glob("catslam/*.catslam")
    saved = MapReader(file)
    assert len(saved.summaries()) >= before
    saved.close()


@pytest.mark.parametrize("launcher", ["catslam", "ros2"])
def test_ctrl_c_waits_for_the_keyframes_behind_a_slow_node(ros, launch, launcher, tmp_path):
    from catslam_ros.msg import Packet
    from support.made_robot import Robot

    from catslam_ros.nodes.base import topics
    from catslam_ros.storage.map_reader import MapReader

    robot, path = Robot(ros), tmp_path / "map.catslam"
    acks = robot.record(Packet, topics.ACKS, topics.CHAIN)
    arguments = f"ros.cameras:={robot.camera}", f"odom:={robot.odom}", f"map:={path}"
    process = launch(launcher, "generic", *arguments, "keyframes.spacing_m:=0.01")
    robot.mount(robot.camera)
    ros.wait_for(lambda: ros.value("word_quantiser", "state") == "active", 240)
    robot.settle()
    ros.wait_for(lambda: len(acks) >= len(robot.described), 120)
    (pid,) = (pid for pid, line in children(process).items() if "loop_verifier" in line)
    os.kill(pid, signal.SIGSTOP)
    for _ in range(6):
        robot.catch_up(robot.step)
    press_ctrl_c(ros, process, then=lambda: (ros.spin(1), os.kill(pid, signal.SIGCONT)))
    with closing(MapReader(path)) as saved:
        stamps_ns = [place.stamp_ns for place in saved.summaries()]
    assert stamps_ns[-6:] == [frame.stamp_ns for frame in robot.described[-6:]]


def test_our_arguments_do_not_leak_into_a_file_that_is_included_later():
    pytest.importorskip("launch_ros")
    from launch.actions import DeclareLaunchArgument

    from catslam_ros.nodes.bringup import launch_description as ours
    from launch import LaunchDescription, LaunchService

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ours, "_actions", lambda *_: [])
        theirs = DeclareLaunchArgument("params_file", default_value="nav2.yaml")
        service = LaunchService()
        service.include_launch_description(
            LaunchDescription([ours.launch_description("generic"), theirs])
        )
        assert service.run() == 0
    assert service.context.launch_configurations == {"params_file": "nav2.yaml"}


def test_the_segways_lasers_are_where_the_simulator_has_them(ros):
    from tf2_msgs.msg import TFMessage

    from catslam_ros.nodes.base import topics
    from catslam_ros.sensors import messages
    from catslam_ros.simulation.range_sensors import SEGWAY_LASERS

    heard = ros.record(TFMessage, "/tf_static", topics.latched())
    ros.start("static_tf", arguments=["--params-file", ROOT / "config" / "segway.yaml"])
    ros.wait_for(lambda: heard)
    mounts = {item.child_frame_id: item.transform for item in heard[0].transforms}
    assert len(mounts) == 4
    for laser in SEGWAY_LASERS:
        mount = mounts[laser.name]
        assert messages.xyz_quat(mount.translation, mount.rotation) == pytest.approx(laser.mount)


@pytest.mark.parametrize(
    ("robot", "arguments"),
    [("generic", []), ("pioneer", ["mirror:=true"]), ("segway", ["drivers:=false"])],
)
@pytest.mark.parametrize("prefix", [[], ["--launch-prefix", "env"]])
def test_ros2_launch_brings_every_node_up_and_down(ros, launch, robot, arguments, prefix, tmp_path):
    from catslam_ros.nodes.bringup.robot_graph import describe

    process = launch("ros2", robot, *arguments, *prefix)
    nodes = describe(robot, dict(word.split(":=") for word in arguments), tmp_path).nodes

    def is_active(name):
        return any(v.value == "active" for s in ros.statuses.get(name, []) for v in s.values)

    ros.wait_for(lambda: all(map(is_active, nodes)), 240)
    press_ctrl_c(ros, process)


PARENT = """
from launch import LaunchDescription
from launch.actions import IncludeLaunchDescription
from launch_ros.actions import SetRemap
def generate_launch_description():
    ours = IncludeLaunchDescription("{}")
    return LaunchDescription([SetRemap("loop_closure", "renamed"), ours])
"""


def test_an_including_files_remapping_reaches_the_nodes(ros, launch, tmp_path, monkeypatch):
    parent = tmp_path / "launch" / "parent.launch.py"
    parent.parent.mkdir()
    parent.write_text(PARENT.format(ROOT / "launch" / "generic.launch.py"))
    monkeypatch.setitem(globals(), "ROOT", tmp_path)
    process = launch("ros2", "parent")
    ros.wait_for(lambda: ros.node.count_publishers("/renamed"), 240)
    press_ctrl_c(ros, process)


@pytest.mark.parametrize("launcher", ["catslam", "ros2"])
def test_a_misspelt_argument_starts_nothing(ros, launch, launcher):
    assert launch(launcher, "segway", "drivers:=false", "rvis:=true").wait(120) != 0
    assert "did you mean 'rviz'" in ros.log("launch")
