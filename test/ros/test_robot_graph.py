import math
import os
import re
from pathlib import Path

import pytest
import yaml
from support.made_clouds import write_corridor
from support.paths import ROOT

from catslam_ros.errors import CatslamError
from catslam_ros.nodes.bringup.robots import ROBOTS

robot_graph = pytest.importorskip(
    "catslam_ros.nodes.bringup.robot_graph", reason="needs ROS 2: use ./run"
)


@pytest.fixture
def describe(tmp_path, monkeypatch):
    monkeypatch.setenv("ROS_HOME", str(tmp_path))
    return lambda robot, *words: robot_graph.describe(
        robot, dict(word.split(":=") for word in words), tmp_path
    )


def test_every_robot_has_a_launch_file_and_every_node_an_executable():
    assert {path.name for path in ROOT.glob("launch/*.py")} == {f"{r}.launch.py" for r in ROBOTS}
    built = re.search(r"set\(nodes ([^)]*)", (ROOT / "CMakeLists.txt").read_text())[1].split()
    nodes = [p.stem for p in ROOT.glob("catslam_ros/nodes/*.py") if "\ndef main(" in p.read_text()]
    assert sorted(built) == sorted(nodes)


def test_the_segway_can_leave_its_drivers_and_transforms_to_others(describe):
    whole = describe("segway").nodes
    assert whole[:4] == ["bumblebee_driver", "ladybug_driver", "static_tf", "stereo_odometry"]
    assert describe("segway", "drivers:=false", "static_tf:=False").nodes == whole[3:]


def test_a_mirror_comes_between_the_camera_and_the_words(describe):
    graph = describe("pioneer", "mirror:=true", "image:=/up/image")
    assert graph.nodes[0] == "mirror_unwrapper"
    assert (graph.config.mirror.camera, graph.config.ros.cameras) == ("/up/image", ["panorama"])


@pytest.mark.parametrize("robot", ["generic", "pioneer", "segway"])
def test_an_imu_is_one_topic_or_two(describe, robot):
    assert describe(robot).config.ros.imu_topics == []
    assert describe(robot, "imu:=none").config.ros.imu_topics == []
    assert describe(robot, "imu:=/gyro,/accel").config.ros.imu_topics == ["/gyro", "/accel"]


def test_a_recording_takes_a_file_as_its_imu(describe, data):
    file = data / "kitti-00-imu/imu.csv"
    graph = describe("bag", f"input:={data / 'kitti-00-loop'}", f"imu:={file}")
    assert graph.config.ros.imu == ["imu_0/data_raw"]
    assert f"--imu {file}" in " ".join(graph.tools["replay"])


def test_any_topics_can_be_named(describe):
    topics = "image:=/a/image/compressed", "camera_info:=/b/info", "odom:=/tf"
    graph = describe("generic", *topics, "ros.mounts:=['/a 0 0 1 0 0 0']")
    ros = graph.config.ros
    assert (ros.cameras, ros.odometry_topic) == (["/a/image/compressed"], "/tf")
    assert ros.mounts == ["/a 0 0 1 0 0 0"]
    assert "/a/camera_info:=/b/info" in graph.ros_arguments


def test_arguments_override_the_file_which_overrides_the_robot(describe, tmp_path):
    shared = {"seed": 3, "use_sim_time": True, "ros": {"wheels": False, "map_frame": "a"}}
    own = {"ros__parameters": {"seed": 4}}
    file = tmp_path / "mine.yaml"
    file.write_text(yaml.safe_dump({"/**": {"ros__parameters": shared}, "pose_graph": own}))
    graph = describe("segway", f"params_file:={file}", "ros.map_frame:=b", "ros.scans:=[x, y]")
    written = yaml.safe_load(Path(graph.ros_arguments[1]).read_text())
    assert written["pose_graph"] == own
    expected = {"seed": 3, "use_sim_time": True, "ros.wheels": False, "ros.map_frame": "b"}
    expected |= {"ros.scans": ["x", "y"], "ros.stereo": "stereo"}
    assert {name: written["/**"]["ros__parameters"][name] for name in expected} == expected
    file.write_text("detector: {particles: 50}")
    assert describe("generic", f"params_file:={file}").config.detector.particles == 50


def test_the_default_map_is_a_dated_file_in_ros_home(describe, tmp_path):
    path = Path(describe("pioneer", "namespace:=a/b").config.ros.map_file)
    assert path.parent == tmp_path / "catslam"
    assert re.fullmatch(r"\d{4}-\d\d-\d\d-\d{6}-pioneer-a-b\.catslam", path.name)


@pytest.fixture
def rviz(describe, tmp_path, monkeypatch):
    """Gives RViz's command, its displays' topics by name, and its view."""
    (tmp_path / "rviz2").touch(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)

    def opened(*words):
        command = describe(*words, "rviz:=true").tools["rviz2"]
        content = yaml.safe_load(Path(command[2]).read_text())["Visualization Manager"]
        shown = {d["Name"]: d["Topic"]["Value"] for d in content["Displays"] if "Topic" in d}
        return command, shown, content["Views"]["Current"]

    return opened


def test_rviz_follows_the_robot_and_shows_only_what_it_can_feed(rviz):
    _, shown, view = rviz("segway", "ros.base_frame:=segway")
    assert shown["Camera"] == "ladybug/camera_0/image_raw"
    assert {"map", "cloud_map", "pose"} <= set(shown.values())
    assert "Labels" not in shown
    assert view["Target Frame"] == "segway"
    assert not {"map", "cloud_map"} & set(rviz("generic")[1].values())
    shown = rviz("generic", "odometry.source:=steps", "image:=/a/image/compressed")[1]
    assert set(shown.values()) == {"particles", "closure_markers", "/a/image/compressed"}


def test_rviz_shows_each_laser_and_no_camera_where_there_is_none(rviz):
    shown = rviz("generic", "scan:=/front,/rear", "image:=none")[1]
    assert (shown["Scan 1"], shown["Scan 2"]) == ("/front", "/rear")
    assert "Camera" not in shown
    assert rviz("pioneer")[1]["Scan"] == "scan"
    assert "Scan" not in rviz("generic")[1]


def test_rviz_starts_at_the_scale_of_a_saved_map(rviz, tmp_path):
    paths = [write_corridor(tmp_path / f"{count}.catslam", (count,)) for count in (10, 400)]
    room, street = (rviz("generic", f"map:={path}")[2]["Distance"] for path in paths)
    assert room < 10
    assert street > 200
    from_the_side = rviz("generic", f"map:={paths[1]}", "odometry.source:=steps")[2]
    assert from_the_side["Yaw"] == pytest.approx(1.5 * math.pi, abs=0.01)
    assert 0.2 * street < from_the_side["Focal Point"]["X"] < 0.5 * street


def test_tf_stays_in_the_namespace_for_the_nodes_and_rviz_only_if_asked(describe, rviz):
    rules, words = {"/tf:=tf", "/tf_static:=tf_static"}, ("generic", "namespace:=a")
    assert not rules & {*describe(*words).ros_arguments, *rviz(*words)[0]}
    words += ("namespace_tf:=true",)
    assert rules <= set(describe(*words).ros_arguments) & set(rviz(*words)[0])


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        ("segwya", "choose one of generic"),
        ("segway driver:=false", "did you mean 'drivers'"),
        ("generic detector.particle:=9", "did you mean 'detector.particles'"),
        ("generic rviz:=maybe", "rviz:=true"),
        ("generic localize:=true", "add map:=FILE"),
        ("generic namespace:=2-robots", "not a ROS name"),
        ("segway static_tf.laser_left:=1,2,3", "give 6 numbers"),
        ("generic image:=none", "add image:=TOPIC or scan:=TOPIC"),
        ("pioneer image:=none mirror:=true", "a mirror needs a camera"),
        ("generic image:=none depth:=/d", "add image:=TOPIC or scan:=TOPIC"),
        ("pioneer depth:=/d,none", "only the first topic may be none"),
        ("pioneer image:=none odometry.source:=steps", "with no camera"),
        ("pioneer ros.cameras:=front,none", "not both"),
        ("generic odometry.source:=laser", "add scan:=TOPIC"),
        ("generic scan:=a,2b", "not a ROS name"),
        ("bag", "add input:=PATH"),
        ("bag input:=x rate:=0", "rate cannot be"),
    ],
)
def test_a_bad_argument_is_refused_with_its_fix(describe, words, complaint):
    with pytest.raises(CatslamError, match=complaint):
        describe(*words.split())


def test_depth_starts_our_odometry_which_takes_the_wheels_where_there_are_any(describe):
    camera = "image:=/camera/color/image_raw", "depth:=/camera/depth/image_rect_raw"
    alone = describe("generic", *camera)
    assert "stereo_odometry" in alone.nodes
    assert "mapper" in alone.nodes
    assert (alone.config.ros.depth, alone.config.ros.wheels) == (camera[1][7:], False)
    assert describe("generic", *camera, "odom:=/odom").config.ros.wheels
    assert describe("pioneer", *camera).config.ros.wheels


@pytest.mark.parametrize(
    ("words", "own", "further", "first"),
    [
        ("generic depth:=/a,/b", "/a", ["/b"], "stereo_odometry"),
        ("generic ros.depth:=[/a,/b,/b]", "/a", ["/b"], "stereo_odometry"),
        ("generic depth:=none,/b", "", ["/b"], "word_quantiser"),
        ("generic depth:=/a,/b ros.stereo:=/stereo", "", ["/a", "/b"], "stereo_odometry"),
        ("pioneer depth:=/a,/b image:=none", "", ["/a", "/b"], "odometry"),
    ],
)
def test_further_depth_cameras_only_draw_the_map(describe, words, own, further, first):
    graph = describe(*words.split())
    ros = graph.config.ros
    assert (ros.own_depth, ros.depth_cameras) == (own, further)
    assert (graph.nodes[0], graph.nodes[-1]) == (first, "mapper")


@pytest.mark.parametrize(
    ("words", "source", "first", "wheels"),
    [
        ("generic scan:=/scan image:=none", "laser", "odometry", False),
        ("generic ros.scans:=/scan odom:=/wheels", "laser", "odometry", True),
        ("pioneer", "laser", "odometry", True),
        ("pioneer scan:=none", "auto", "word_quantiser", False),
        ("pioneer odometry.source:=external", "external", "word_quantiser", False),
        ("pioneer depth:=/depth", "laser", "stereo_odometry", True),
        ("generic imu:=/imu", "auto", "odometry", False),
    ],
)
def test_a_laser_steers_unless_a_setting_says_otherwise(describe, words, source, first, wheels):
    graph = describe(*words.split())
    config = graph.config
    assert (config.odometry.source, graph.nodes[0], config.ros.wheels) == (source, first, wheels)
