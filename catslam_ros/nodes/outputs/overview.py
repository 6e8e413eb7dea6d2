"""What pose_graph publishes for people: the raw path, and markers of closures, path and robot."""

from collections.abc import Iterable, Sequence

from nav_msgs.msg import Path
from visualization_msgs.msg import MarkerArray

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry import poses
from catslam_ros.localisation.drives import Drive
from catslam_ros.nodes.base import convert, topics
from catslam_ros.nodes.base.stage_node import StageNode
from catslam_ros.nodes.outputs import markers
from catslam_ros.odometry.sources import source_of
from catslam_ros.records.closures import Closure
from catslam_ros.records.stages import KeyframeResult
from catslam_ros.sessions.numbering import KeyframeIds

MAX_POSES = 2000


class Overview:
    """The publisher of the raw path and closure markers. It is idle until someone subscribes."""

    def __init__(self, node: StageNode) -> None:
        self._frame = node.config.ros.map_frame
        self._is_metric = source_of(node.config).is_metric
        self._outputs = (
            node.advertise(Path, topics.RAW_TRAJECTORY, topics.latched()),
            node.advertise(MarkerArray, topics.CLOSURE_MARKERS, topics.latched()),
        )
        self._methods: dict[tuple[int, int], str] = {}
        self._is_stale = False
        self._base_frame = ""

    @property
    def is_due(self) -> bool:
        return self._is_stale and any(output.get_subscription_count() for output in self._outputs)

    def restore(self, closures: Iterable[Closure]) -> None:
        self._methods = {(c.query, c.match): c.method for c in closures}
        self._is_stale = True

    def add(self, result: KeyframeResult, kept: KeyframeIds) -> None:
        for closure in result.closures.withdrawn:
            self._methods.pop((closure.query, closure.match), None)
        for closure in result.closures.accepted:
            if closure.query in kept and closure.match in kept:
                self._methods[closure.query, closure.match] = closure.method
        self._is_stale |= result.kept or result.revised or bool(result.closures.withdrawn)

    def publish(
        self, indices: Array, relaxed: Pose, drives: Sequence[Drive], base_frame: str = ""
    ) -> None:
        """`relaxed` has the poses of the keyframes with these `indices`."""
        self._is_stale |= base_frame != self._base_frame
        if not self.is_due:
            return
        self._is_stale = False
        self._base_frame = base_frame
        if self._is_metric:
            self._outputs[0].publish(self._raw_path(drives))
        header = convert.header(0, self._frame)
        shown = set(indices.tolist())
        methods = {ends: used for ends, used in self._methods.items() if shown.issuperset(ends)}
        drawn = markers.closures(header, methods, indices, relaxed)
        drawn.markers.append(markers.route(header, [drive.map_from_base for drive in drives]))
        if self._is_metric:
            drawn.markers.append(markers.robot(base_frame, relaxed))
        self._outputs[1].publish(drawn)

    def _raw_path(self, drives: Sequence[Drive]) -> Path:
        """The latest drive by odometry alone, from where the map has it begin."""
        if not drives:
            return Path(header=convert.header(0, self._frame))
        stamps_ns, map_from_base, odom_from_base = drives[-1]
        stride = -(-len(stamps_ns) // MAX_POSES)
        rows = slice((len(stamps_ns) - 1) % stride, None, stride)
        map_from_odom = map_from_base[0] @ poses.invert(odom_from_base[0])
        return convert.path(self._frame, stamps_ns[rows], map_from_odom @ odom_from_base[rows])
