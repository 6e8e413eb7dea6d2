"""Writes docs/interface.md, from the settings and from what the real nodes offer.

./run python scripts/make_interface.py [FILE]
"""

import importlib
import json
import os
import sys
import tempfile
from collections import defaultdict
from pathlib import Path

import rclpy
import yaml
from rclpy.qos import DurabilityPolicy, ReliabilityPolicy

from catslam_ros.config import Config, descriptions
from catslam_ros.nodes.base.topics import CLOSURES
from catslam_ros.nodes.bringup.robots import COMMON, ROBOTS
from catslam_ros.nodes.outputs.closures import MAX_STANDING_SHARE, MAX_UNKEPT
from catslam_ros.nodes.replay.lockstep import keep_traffic_local

ROOT = Path(__file__).resolve().parents[1]
EVERY_INPUT = {
    "ros.stereo": "stereo",
    "ros.wheels": True,
    "ros.scans": ["scan"],
    "ros.clouds": ["points"],
    "ros.imu": ["imu"],
    "ros.gnss": ["fix"],
    "mirror.camera": "mirror",
}
ONLY_FOR = {
    "landmark_slam": {"backend": "landmarks"},
    "odometry": {"odometry.source": "laser", "ros.stereo": ""},
}
ROS_PACKAGES = "rcl_interfaces", "lifecycle_msgs", "type_description_interfaces"
MEANINGS = {
    "/diagnostics": "State, [load](troubleshooting.md#overload), what each node waits for, and "
    "[faults](odometry.md#faults).",
    "/tf": "map -> odom. With our odometry and no wheels, also odom -> base.",
    "closure_markers": "Accepted closures, coloured by method; every drive, and the robot.",
    "corrected_fix": "The base [on Earth](gnss.md), once there are fixes or the map has had them.",
    "fused_odom": "[Our odometry](odometry.md), with covariance.",
    "initialpose": "Where the robot is, as RViz's 2D Pose Estimate says it.",
    "localization_state": "`mapping`, `localised`, `searching` or `lost`.",
    "loop_candidates": "The detector's best guess for each keyframe, unverified.",
    "loop_closure": "The map's closures, and [their withdrawals](#loop_closure).",
    "particles": "The filter and its best hypothesis, on the relaxed path.",
    "pose": "The base in the map.",
    "raw_trajectory": "The same drive as `trajectory`, by odometry alone.",
    "trajectory": "The relaxed keyframes of the map's [latest drive](#trajectory).",
    "visual_odom": "[The same](odometry.md), if a stereo or depth camera is in it.",
    "cloud_map": "The 3D map.",
    "map": "The occupancy grid.",
    "load_map": "Localise in a map file, or continue from a copy of it.",
    "localize": "True stops adding to the map, and false resumes.",
    "new_session": "Start a session at the next frame, as after a lift that odometry cannot feel.",
    "pause": "Make no keyframes.",
    "reset": "Begin a new map.",
    "resume": "Make keyframes again.",
    "save_map": "Copy the map to a file, with the keyframes that were on their way.",
}


def survey(folder):
    """The nodes that publish, subscribe to and serve each name and type, and what is offered."""
    users, offers = defaultdict(lambda: defaultdict(set)), {}
    for path in sorted((ROOT / "catslam_ros" / "nodes").glob("*.py")):
        if "\ndef main(" not in path.read_text("utf-8"):
            continue
        node = _start(path.stem, folder)
        ends = {"publishers": node.publishers, "subscribers": node.subscriptions}
        for role, endpoints in (ends | {"servers": node.services}).items():
            for end in endpoints:
                if role == "servers":
                    name, kind = end.srv_name, end.srv_type
                else:
                    name, kind = end.topic_name, end.msg_type
                name = name.removeprefix("/robot/").replace("~", path.stem)
                package = kind.__module__.partition(".")[0]
                if package not in ROS_PACKAGES and "/_" not in f"/{name}":
                    users[name, f"{package}/{kind.__name__}"][role].add(path.stem)
                    if role == "publishers":
                        offers[name] = _offer(end.qos_profile)
        node.on_shutdown(None)
        node.destroy_node()
        rclpy.shutdown()
    return users, offers


def _start(name, folder):
    file = folder / "parameters.yaml"
    file.write_text(
        yaml.safe_dump({"/**": {"ros__parameters": EVERY_INPUT | ONLY_FOR.get(name, {})}})
    )
    rclpy.init(args=["--ros-args", "--params-file", str(file), "-r", "__ns:=/robot"])
    module = importlib.import_module(f"catslam_ros.nodes.{name}")
    (make,) = (
        value
        for value in vars(module).values()
        if hasattr(value, "on_configure") and value.__module__ == module.__name__
    )
    node = make()
    node.trigger_configure()
    if node.state != "inactive":
        sys.exit(f"{name} refused its settings; add what it needs to ONLY_FOR")
    if not name.endswith("_driver"):  # It would open a camera.
        node.trigger_activate()
    return node


def _offer(qos):
    words = "reliable" if qos.reliability == ReliabilityPolicy.RELIABLE else "best effort"
    return words + ", transient-local" * (qos.durability == DurabilityPolicy.TRANSIENT_LOCAL)


def table(heads, rows):
    lines = [heads, ["---"] * len(heads), *rows]
    return "\n".join(
        "| " + " | ".join(c.replace("|", r"\|") for c in line) + " |" for line in lines
    )


def page(users, offers):
    everyone = max((roles["publishers"] for roles in users.values()), key=len)
    topics, services = [], []
    for (name, kind), roles in sorted(users.items()):
        said = {r: "all" if n == everyone else ", ".join(sorted(n)) for r, n in roles.items()}
        meaning = MEANINGS.get(name, "")
        if "servers" in said:
            services.append([f"`{name}`", kind, said["servers"], meaning])
        else:
            ends = said["publishers"], said.get("subscribers", "")
            topics.append([f"`{name}`", kind, *ends, offers.get(name, ""), meaning])
    arguments = [("all", *item) for item in COMMON.items()] + [
        (robot, name, argument)
        for robot, described in ROBOTS.items()
        for name, argument in described.arguments.items()
        if COMMON.get(name) != argument
    ]
    arguments = [[robot, f"`{name}`", a.default, a.meaning] for robot, name, a in arguments]
    defaults = Config().flat()
    settings = [[f"`{n}`", f"`{json.dumps(defaults[n])}`", text] for n, text in descriptions()]
    inputs = ", ".join(f"`{name}:={json.dumps(value)}`" for name, value in EVERY_INPUT.items())
    return f"""# ROS interface

Generated by `./run python scripts/make_interface.py`; a test checks that it is current.
[Your own robot](robots.md) shows it in use. Our own messages and services are described, field by
field, in [msg/](../msg) and [srv/](../srv).

## Topics

Names without a leading `/` follow the namespace. Names that begin with `_` are internal, and are
not listed. The sensors' names come from the settings, here:

{inputs}

{table(["topic", "type", "published by", "read by", "offered as", ""], topics)}

### loop_closure

A closure stands until a message with the same two indices withdraws it. Those that stand are true
of the map in use, and one may be sent more than once.

| When | What is sent |
| --- | --- |
| A map is opened, at the start or by `load_map` | its closures |
| Later closures contradict one | its withdrawal |
| `reset` or `load_map` replaces the map | withdrawals of the old map's, before any new one |
| A kidnap splits a session | those whose session changed, withdrawn and sent again |
| pose_graph respawns | the map's closures, after withdrawals of all others that it had sent |

On known ground the query is not kept, so the closure is not in the map. It is withdrawn when the
map is next opened or split, or when {MAX_UNKEPT:,} newer ones of its kind stand.

The history is {CLOSURES.depth:,} messages deep. Subscribe transient-local with that depth, as
[examples/planner.py](../examples/planner.py) does. A late subscriber then gets every closure that
stands, if there are at most {MAX_STANDING_SHARE * CLOSURES.depth:,.0f}.
A new launch knows nothing of the last, so restart your subscriber with it.

### trajectory

A Path cannot have a break, so it holds one unbroken drive: the latest that is joined to the map. A
drive ends with its session, or where the pose jumps. The way across known ground, where no keyframe
is kept, is filled in. That part is not saved, so once the map is opened again it ends a drive too.
`closure_markers` draws every drive, and `catslam export --trajectory` writes every keyframe.

## Services

Every node also has ROS's lifecycle and parameter services. pose_graph's first
[wait for the keyframes](robots.md#saving-and-stopping) that were made before the call.

{table(["service", "type", "node", ""], services)}

## Launch arguments

Any parameter can be given as an argument too.

{table(["robot", "argument", "default", ""], arguments)}

## Parameters

Every node takes them all, and reads them when it is configured. They are also the keys of `--set`
and `--config`.

{table(["parameter", "default", ""], settings)}
"""


if __name__ == "__main__":
    keep_traffic_local()
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["ROS_LOG_DIR"] = scratch
        text = page(*survey(Path(scratch)))
    Path(sys.argv[1] if sys.argv[1:] else ROOT / "docs" / "interface.md").write_text(text, "utf-8")
