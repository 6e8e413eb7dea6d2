"""RViz's configuration for one robot: rviz/catslam.rviz, less what that robot cannot feed."""

from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.config import Config
from catslam_ros.errors import CatslamError
from catslam_ros.formats.yaml_files import read_yaml
from catslam_ros.nodes.base import topics
from catslam_ros.nodes.base.processes import node_names
from catslam_ros.nodes.bringup.robots import shared_folder
from catslam_ros.odometry.sources import source_of
from catslam_ros.sensors.topic_names import COMPRESSED, image_topics
from catslam_ros.storage.map_reader import MapReader

MIN_DISTANCE_M = 8.0
SIDE_VIEW = {"Yaw": 4.71, "Pitch": 0.6, "Distance": 600}
"""Without metres there is no robot to follow, and the path is about a line along x, of a unit for
each keyframe. Its arches are legible only from the side."""


def rviz_config(config: Config, route: Array | None) -> dict[str, Any]:
    """`route` has the positions that the robot will visit, if they are known."""
    content = read_yaml(shared_folder() / "rviz" / "catslam.rviz")
    manager = content["Visualization Manager"]
    unfed = _unfed_topics(config)
    manager["Displays"] = [
        display
        for display in manager["Displays"]
        if _topic(display) not in unfed
        and (display["Name"] != "Labels" or config.mapping.label_model)
    ]
    manager["Displays"] = [
        shown for display in manager["Displays"] for shown in _for_each_laser(display, config)
    ]
    manager["Tools"] = [tool for tool in manager["Tools"] if _topic(tool) not in unfed]
    manager["Global Options"]["Fixed Frame"] = config.ros.map_frame
    for display in manager["Displays"]:
        if _topic(display) == topics.image("camera"):
            topic, is_compressed = image_topics(config.ros.cameras[0])[0]
            # RViz takes the transport from the topic's last part.
            display["Topic"]["Value"] = topic.removesuffix(COMPRESSED) + COMPRESSED * is_compressed
    current = manager["Views"]["Current"]
    for view in current, *manager["Views"]["Saved"]:
        view["Target Frame"] = (config.ros.base_frame or "base_link").lstrip("/")
    route = _saved_route(Path(config.ros.map_file)) if route is None else route
    if not source_of(config).is_metric:
        current |= SIDE_VIEW
    if route is not None and len(route):
        current["Distance"] = max(1.5 * float(np.ptp(route, axis=0).max()), MIN_DISTANCE_M)
        if not source_of(config).is_metric:
            current["Focal Point"] = dict(zip("XYZ", route.mean(axis=0).tolist(), strict=True))
    return content


def _for_each_laser(display: dict[str, Any], config: Config) -> list[dict[str, Any]]:
    if display["Name"] != "Scan":
        return [display]
    scans = config.ros.scans
    return [
        display
        | {"Name": f"Scan {number}" if len(scans) > 1 else "Scan"}
        | {"Topic": display["Topic"] | {"Value": topic}}
        for number, topic in enumerate(scans, 1)
    ]


def _unfed_topics(config: Config) -> set[str]:
    nodes = node_names(config)
    unfed = set() if config.ros.camera_names else {topics.image("camera")}
    if "mapper" not in nodes:
        unfed |= {topics.MAP, topics.CLOUD_MAP, "goal_pose"}
    if "pose_graph" not in nodes or not source_of(config).is_metric:
        unfed |= {topics.RAW_TRAJECTORY, topics.INITIAL_POSE}
    if "pose_graph" not in nodes:
        unfed.add(topics.CLOSURE_MARKERS)
    if not source_of(config).is_metric:
        unfed |= {topics.TRAJECTORY, topics.POSE}
    return unfed


def _topic(display: dict[str, Any]) -> str:
    return str(display.get("Topic", {}).get("Value", ""))


def _saved_route(path: Path) -> Array | None:
    """None if there is no map that opens. pose_graph will say why."""
    with suppress(CatslamError), closing(MapReader(path)) as saved:
        return np.array([place.map_from_base[:3, 3] for place in saved.summaries()])
    return None
