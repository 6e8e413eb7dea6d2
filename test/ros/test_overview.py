from types import SimpleNamespace

import numpy as np
import pytest
from support.factories import make_closure, make_keyframe

from catslam_ros.config import Config
from catslam_ros.geometry import poses
from catslam_ros.localisation.drives import Drives
from catslam_ros.records.closures import ClosureUpdate
from catslam_ros.records.stages import KeyframeResult
from catslam_ros.sessions.numbering import KeyframeIds


def test_withdrawn_closures_vanish_and_the_raw_path_is_the_latest_drive_on_the_map(ros):
    from nav_msgs.msg import Path
    from visualization_msgs.msg import Marker, MarkerArray

    from catslam_ros.nodes.base import topics
    from catslam_ros.nodes.outputs.overview import Overview

    overview = Overview(SimpleNamespace(config=Config(), advertise=ros.node.create_publisher))
    icp, pnp = make_closure(2, 0, method="icp"), make_closure(3, 1, method="pnp")
    updates = ClosureUpdate(), ClosureUpdate(), ClosureUpdate((icp,)), ClosureUpdate((pnp,), (icp,))
    keyframes = [make_keyframe(n, poses.from_planar(2 * n, 0, 0), session=n // 2) for n in range(4)]
    for index, update in enumerate(updates):
        result = KeyframeResult(index, update, np.eye(4), np.eye(6), False)
        overview.add(result, KeyframeIds(keyframes))
    assert not overview.is_due
    paths = ros.record(Path, "raw_trajectory", topics.latched())
    drawn = ros.record(MarkerArray, "closure_markers", topics.latched())
    ros.wait_for(lambda: overview.is_due)
    places = np.arange(4), np.array([poses.from_planar(0, y, np.pi / 2) for y in range(4)])
    overview.publish(*places, Drives(keyframes).through(*places))
    ros.wait_for(lambda: paths and drawn)
    assert [item.pose.position.y for item in paths[0].poses] == pytest.approx([2, 4])
    by_method = {marker.ns: marker for marker in drawn[0].markers}
    assert by_method["icp"].action == Marker.DELETE
    assert [point.y for point in by_method["pnp"].points] == [3, 2, 2, 1]
    assert [point.y for point in by_method["path"].points] == [0, 1, 2, 3]


def test_every_method_has_a_colour_and_a_bounded_marker():
    from typing import get_args

    from catslam_ros.records.closures import Method

    markers = pytest.importorskip("catslam_ros.nodes.outputs.markers")
    assert set(markers.METHOD_COLOURS) == set(get_args(Method))
    many, places = {(n, 0): "two_view" for n in range(1, 5000)}, np.tile(np.eye(4), (5000, 1, 1))
    drawn = markers.closures(markers.Header(), many, np.arange(5000), places)
    assert 2 * markers.MAX_CLOSURES < len(drawn.markers[0].points) <= 4 * markers.MAX_CLOSURES


def test_markers_scale_with_the_map():
    markers = pytest.importorskip("catslam_ros.nodes.outputs.markers")
    sizes_m = []
    for length_m in 10, 1000:
        places = np.array([poses.from_planar(x_m, 0, 0) for x_m in np.linspace(0, length_m, 50)])
        arch = markers.closures(markers.Header(), {(9, 0): "two_view"}, np.arange(50), places)
        route, robot = markers.route(markers.Header(), [places]), markers.robot("base", places)
        assert len(route.points) == 2 * 49
        sizes_m.append([m.scale.x for m in (arch.markers[0], route, robot)])
    assert np.divide(*sizes_m) == pytest.approx(0.01)
    assert 1000 / 400 < sizes_m[1][0] < 1000 / 100


def test_a_closure_between_distant_ends_rises_clear_of_the_path():
    markers = pytest.importorskip("catslam_ros.nodes.outputs.markers")
    places = np.array([poses.from_planar(step, 0, 0) for step in range(201)])
    drawn = markers.closures(markers.Header(), {(200, 0): "patches"}, np.arange(201), places)
    (arch,) = (marker for marker in drawn.markers if marker.points)
    assert arch.ns == "patches"
    assert [(point.x, point.z) for point in arch.points] == [
        (200, 0),
        (100, 100),
        (100, 100),
        (0, 0),
    ]
