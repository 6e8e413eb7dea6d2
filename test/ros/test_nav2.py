"""examples/nav2.launch.py, and the parameters that it gives Nav2. Nav2 itself does not run."""

import json
import os
import runpy
import subprocess
import sys

import pytest
import yaml
from support.paths import ROOT

from catslam_ros.errors import CatslamError

nav2 = pytest.importorskip(
    "catslam_ros.nodes.bringup.nav2_parameters", reason="needs ROS 2: use ./run"
)

DEFAULTS = """
bt_navigator: {ros__parameters: {global_frame: map, robot_base_frame: base_link, odom_topic: /odom}}
smoother_server: {ros__parameters: {smoother_plugins: [simple]}}
behavior_server: {ros__parameters: {local_frame: odom, global_frame: map}}
local_costmap:
  local_costmap:
    ros__parameters:
      global_frame: odom
      plugins: [voxels, inflation]
      keepout_filter: {enabled: KEEPOUT_ZONE_ENABLED}
      inflation: {inflation_radius: 0.5}
      voxels:
        {z_voxels: 10, z_resolution: 0.05, max_obstacle_height: 2.0,
         observation_sources: scan, scan: {topic: /scan, data_type: LaserScan, marking: true}}
global_costmap:
  global_costmap:
    ros__parameters:
      global_frame: map
      plugins: [static_layer, obstacles]
      speed_filter: {enabled: SPEED_ZONE_ENABLED}
      static_layer: {plugin: grid}
      obstacles: {observation_sources: scan, scan: {topic: scan, data_type: LaserScan}}
collision_monitor:
  ros__parameters:
    {base_frame_id: base_footprint, odom_frame_id: odom, source_timeout: 1.0,
     ahead: {footprint_topic: /local_costmap/published_footprint},
     observation_sources: [scan], scan: {type: scan, topic: scan}}
"""
"""One of each thing that the defaults of Humble, Jazzy or Kilted assume."""
NAVIGATION = """
import json, os
from launch import LaunchDescription
from launch.actions import OpaqueFunction

def record(context):
    seen = dict(context.launch_configurations)
    seen["params"] = open(seen["params_file"]).read()
    with open(os.environ["ROS_HOME"] + "/seen.json", "w") as file:
        json.dump(seen, file)

def generate_launch_description():
    return LaunchDescription([OpaqueFunction(function=record)])
"""


@pytest.fixture(autouse=True)
def defaults(tmp_path, monkeypatch):
    monkeypatch.setenv("ROS_HOME", str(tmp_path))
    path = tmp_path / "share/nav2_bringup/params/nav2_params.yaml"
    path.parent.mkdir(parents=True)
    path.write_text(DEFAULTS)
    return path


@pytest.fixture
def robot(tmp_path):
    from catslam_ros.nodes.bringup.robot_graph import describe

    def described(*words):
        given = dict(word.split(":=") for word in words)
        return nav2.Nav2Robot.from_plan(describe("generic", given, tmp_path))

    return described


@pytest.fixture
def fit(robot, defaults):
    """Gives each node's parameters, by its name."""

    def fitted(*words):
        ours = robot(*words)
        nodes = nav2.fit_defaults(nav2.read_parameters(defaults, ours), ours)
        assert "&" not in yaml.safe_dump(nodes), "ROS cannot read aliases"
        return {name: node.get(name, node)["ros__parameters"] for name, node in nodes.items()}

    return fitted


def test_with_no_laser_the_robot_may_move_and_steers_by_the_grid(fit):
    nodes = fit("image:=/camera/image", "depth:=/camera/depth")
    monitor, local = nodes["collision_monitor"], nodes["local_costmap"]
    assert (monitor["source_timeout"], monitor["base_frame_id"]) == (0, "base_link")
    assert monitor["odom_frame_id"] == "odom"
    assert local["plugins"] == ["static_layer", "voxels", "inflation"]
    assert local["global_frame"] == nodes["behavior_server"]["local_frame"] == "map"
    assert nodes["bt_navigator"]["odom_topic"] == "/visual_odom"


def test_every_laser_is_watched_and_a_silent_one_stops_the_robot(fit):
    nodes = fit("namespace:=r1", "ros.scans:=[front, /rear]", "ros.clouds:=points")
    monitor, voxels = nodes["collision_monitor"], nodes["local_costmap"]["voxels"]
    watched = [monitor[name] for name in monitor["observation_sources"]]
    assert [(source["topic"], source["type"]) for source in watched] == [
        ("/r1/front", "scan"), ("/rear", "scan"), ("/r1/points", "pointcloud")
    ]  # fmt: skip
    assert monitor["source_timeout"] == 1
    for layer in voxels, nodes["global_costmap"]["obstacles"]:
        front, rear, cloud = (layer[name] for name in layer["observation_sources"].split())
        assert [front["topic"], rear["topic"], cloud["topic"]] == [s["topic"] for s in watched]
        assert (rear["data_type"], cloud["data_type"]) == ("LaserScan", "PointCloud2")
        assert cloud["min_obstacle_height"] > 0
    assert voxels["z_voxels"] * voxels["z_resolution"] == pytest.approx(2)
    assert nodes["local_costmap"]["global_frame"] == "odom"


def test_beside_a_laser_the_speed_is_ours_unless_the_wheels_are_named(robot):
    assert robot("scan:=/scan", "image:=none").odometry == "/fused_odom"
    assert robot("scan:=/scan", "odom:=/wheels").odometry == "/wheels"


def test_the_frames_and_topics_are_the_robots(fit):
    frames = "ros.base_frame:=r1/base", "ros.map_frame:=site"
    nodes = fit("namespace:=r1", "ros.scans:=scan", "odom:=wheels", *frames)
    assert nodes["bt_navigator"] == {
        "global_frame": "site", "robot_base_frame": "r1/base", "odom_topic": "/r1/wheels"
    }  # fmt: skip
    assert nodes["smoother_server"]["robot_base_frame"] == "r1/base"
    footprint = nodes["collision_monitor"]["ahead"]["footprint_topic"]
    assert footprint == "/r1/local_costmap/published_footprint"
    assert fit("odom:=/tf")["bt_navigator"]["odom_topic"] == "/odom"


def test_the_costmaps_configure_and_wait_for_a_robot_that_is_searching(fit):
    nodes = fit("ros.scans:=scan")
    assert nodes["local_costmap"]["keepout_filter"]["enabled"] is False
    assert nodes["global_costmap"]["speed_filter"]["enabled"] is False
    assert nodes["global_costmap"]["initial_transform_timeout"] > 3600


@pytest.mark.parametrize(("namespace", "topic"), [("", "/scan"), ("a/b", "/a/b/scan")])
def test_a_users_file_has_only_its_placeholders_filled(robot, defaults, namespace, topic):
    defaults.write_text("a: {topic: <robot_namespace>/scan, frame: base_footprint, b: [/odom]}")
    read = nav2.read_parameters(defaults, robot(f"namespace:={namespace}"))
    assert read == {"a": {"topic": topic, "frame": "base_footprint", "b": ["/odom"]}}


@pytest.mark.parametrize(
    ("text", "complaint"), [(None, "No such file"), ("a: [", "not YAML"), ("", "no parameters")]
)
def test_a_bad_file_is_named(robot, tmp_path, text, complaint):
    if text is not None:
        (tmp_path / "mine.yaml").write_text(text)
    with pytest.raises(CatslamError, match=f"mine.yaml.*{complaint}.*nav2_params"):
        nav2.read_parameters(tmp_path / "mine.yaml", robot())


def test_fitting_needs_none_of_the_libraries_that_setup_installs():
    program = f"import sys, {nav2.__name__}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert not {"pydantic", "numba", "cv2", "scipy", "rosbags", "typer"} & set(loaded)


@pytest.mark.parametrize(
    ("pushed", "given", "namespace", "shares_tf"),
    [
        ("", {}, "", False),
        ("", {"namespace": "r1"}, "r1", False),
        ("", {"namespace": "r1", "namespace_tf": "false"}, "r1", True),
        ("fleet", {"namespace": "r1"}, "fleet/r1", False),
        ("r1", {"namespace": "r1"}, "r1", False),
    ],
)
def test_nav2_and_our_nodes_share_a_namespace_and_a_tf_tree(
    tmp_path, monkeypatch, pushed, given, namespace, shares_tf
):
    pytest.importorskip("launch_ros")
    from launch.actions import LogInfo, SetLaunchConfiguration
    from launch_ros.actions import PushRosNamespace

    from catslam_ros.nodes.bringup import launch_description
    from launch import LaunchDescription, LaunchService

    for name, text in {
        "ament_index/resource_index/packages/nav2_bringup": "",
        "nav2_bringup/launch/navigation_launch.py": NAVIGATION,
    }.items():
        (tmp_path / "share" / name).parent.mkdir(parents=True)
        (tmp_path / "share" / name).write_text(text)
    monkeypatch.setenv("AMENT_PREFIX_PATH", str(tmp_path), prepend=os.pathsep)
    ours = set()
    monkeypatch.setattr(
        launch_description,
        "Node",
        lambda **node: ours.update(node["ros_arguments"]) or LogInfo(msg=""),
    )
    example = runpy.run_path(str(ROOT / "examples/nav2.launch.py"))["generate_launch_description"]
    parent = [SetLaunchConfiguration(*pair) for pair in (given | {"ros.scans": "laser"}).items()]
    parent += [PushRosNamespace(pushed)] if pushed else []
    service = LaunchService()
    service.include_launch_description(LaunchDescription([*parent, example()]))
    assert service.run() == 0

    seen = json.loads((tmp_path / "seen.json").read_text())
    assert seen["namespace"] == seen["ros_namespace"].strip("/") == namespace
    assert f"__ns:=/{namespace}" in ours
    assert (["/tf", "/tf"] in seen.get("ros_remaps", [])) == ("/tf:=tf" not in ours) == shares_tf
    assert f"{namespace}/laser" in seen["params"]
