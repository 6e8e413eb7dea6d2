"""What pose_graph publishes for people: the raw path, and markers of closures, path and robot."""

from contextlib import closing
from pathlib import Path as FilePath

import numpy as np
from nav_msgs.msg import Path
from visualization_msgs.msg import MarkerArray

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry import poses
from catslam_ros.nodes.base import convert, topics
from catslam_ros.nodes.base.stage_node import StageNode
from catslam_ros.nodes.outputs import markers
from catslam_ros.records import Keyframe, KeyframeResult, Place
from catslam_ros.storage.map_reader import MapReader

MAX_POSES = 2000


class Overview:
    """The publisher of the raw path and closure markers. It is idle until someone subscribes."""

    def __init__(self, node: StageNode) -> None:
        self._frame, self._is_metric = node.config.ros.map_frame, node.config.is_metric
        self._outputs = (
            node.advertise(Path, topics.RAW_TRAJECTORY, topics.latched()),
            node.advertise(MarkerArray, topics.CLOSURE_MARKERS, topics.latched()),
        )
        self._raw: dict[int, tuple[int, int, Pose]] = {}
        self._methods: dict[tuple[int, int], str] = {}
        self._is_stale, self._base_frame = False, ""

    @property
    def is_owed(self) -> bool:
        return self._is_stale and any(output.get_subscription_count() for output in self._outputs)

    def restore(self, map_path: FilePath) -> None:
        with closing(MapReader(map_path)) as saved:
            self._raw = {place.index: _raw(place) for place in saved.places()}
            self._methods = {(c.query, c.match): c.method for c in saved.closures()}
        self._is_stale = True

    def add(self, keyframe: Keyframe, result: KeyframeResult) -> None:
        if result.kept:
            self._raw[keyframe.index] = _raw(keyframe)
        for closure in result.closures.withdrawn:
            self._methods.pop((closure.query, closure.match), None)
        for closure in result.closures.accepted:
            if closure.query in self._raw and closure.match in self._raw:
                self._methods[closure.query, closure.match] = closure.method
        self._is_stale |= result.kept or result.revised or bool(result.closures.withdrawn)

    def publish(self, indices: Array, places: Pose, base_frame: str = "") -> None:
        """`places` are the relaxed poses of the keyframes with these `indices`."""
        self._is_stale |= base_frame != self._base_frame
        if not self.is_owed:
            return
        self._is_stale, self._base_frame = False, base_frame
        if self._is_metric:
            self._outputs[0].publish(self._path(indices, places))
        header = convert.header(0, self._frame)
        shown = set(indices.tolist())
        methods = {ends: used for ends, used in self._methods.items() if shown.issuperset(ends)}
        drawn = markers.closures(header, methods, indices, places)
        drawn.markers.append(markers.route(header, places))
        if self._is_metric:
            drawn.markers.append(markers.robot(base_frame, places))
        self._outputs[1].publish(drawn)

    def _path(self, indices: Array, places: Pose) -> Path:
        """Each session has an odometry frame of its own, so each starts where the map puts it."""
        stamps_ns, drawn, map_from_odom = [], [], {}
        stride = -(-len(indices) // MAX_POSES)
        for row, index in enumerate(indices.tolist()):
            session, stamp_ns, odom_from_base = self._raw[index]
            if session not in map_from_odom:
                map_from_odom[session] = places[row] @ poses.invert(odom_from_base)
            if (len(indices) - 1 - row) % stride == 0:
                stamps_ns.append(stamp_ns)
                drawn.append(map_from_odom[session] @ odom_from_base)
        return convert.path(self._frame, stamps_ns, np.array(drawn))


def _raw(place: Place | Keyframe) -> tuple[int, int, Pose]:
    return place.session, place.stamp_ns, place.odom_from_base
