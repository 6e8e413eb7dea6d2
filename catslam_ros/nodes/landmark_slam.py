"""The landmark_slam node: keyframes and stereo pairs in; the path, the pose and map -> odom out."""

import time
from collections import deque
from pathlib import Path

from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import Odometry
from nav_msgs.msg import Path as PathMessage
from visualization_msgs.msg import MarkerArray

from catslam_ros.geometry import poses
from catslam_ros.msg import Packet
from catslam_ros.nodes import convert, landmark_markers, packets, topics
from catslam_ros.nodes.correction import Correction
from catslam_ros.nodes.pose_graph import PATH_DUTY, PATH_PERIOD_S
from catslam_ros.nodes.sensor_feed import SensorFeed
from catslam_ros.nodes.stage_node import StageNode, spin
from catslam_ros.pipeline.landmark_back_end import LandmarkBackEnd, check_new_map, check_suits
from catslam_ros.records import Event, OdometrySample, Sensors, Step, StereoFrame
from catslam_ros.sources import messages
from catslam_ros.storage.vocabulary_file import read_vocabulary

ODOMETRY_DEPTH = 200
PATIENCE_TICKS = 10
"""How long a keyframe waits for its stereo pair. A replay's waits ten times as long."""


class LandmarkSlamNode(StageNode):
    def __init__(self) -> None:
        super().__init__("landmark_slam")

    def set_up(self) -> None:
        config, ros = self.config, self.config.ros
        map_path = Path(ros.map_file).expanduser() if ros.map_file else None
        check_suits(config, bool(ros.stereo))
        check_new_map(config, map_path if map_path and map_path.exists() else None)
        identity = read_vocabulary(config.words.vocabulary).identity
        self._stage = LandmarkBackEnd(config, identity, map_path, ros.lossless)
        self._feed = SensorFeed(self, self._on_sensors, self._on_event, stereo_only=True)
        self._correction = Correction(self)
        self._trajectory = self.advertise(PathMessage, topics.TRAJECTORY, topics.latched())
        self._markers = self.advertise(MarkerArray, topics.PARTICLES, 1)
        self._receipts = self.advertise(Packet, topics.RECEIPTS, topics.CHAIN)
        self._waiting: deque[tuple[float, Step]] = deque()
        self._quiet_ticks, self._shown, self._next_showing = 0, 0, 0.0

    def connect(self) -> None:
        self._feed.connect()
        self._correction.connect()
        self.take_input(Odometry, topics.VISUAL_ODOMETRY, self._on_odometry, ODOMETRY_DEPTH)
        self.listen(Packet, topics.DESCRIBED, self._on_step, topics.CHAIN)

    def tick(self) -> None:
        self._feed.tick()
        self._quiet_ticks += bool(self._waiting)
        self._work()
        if time.monotonic() >= self._next_showing:
            self._show()

    def tear_down(self) -> None:
        self._show()
        self._stage.close()

    def _on_sensors(self, sensors: Sensors) -> None:
        self._stage.views.camera = sensors.stereo

    def _on_odometry(self, message: Odometry) -> None:
        self._feed.base_frame = self._feed.base_frame or message.child_frame_id
        values = messages.xyz_quat(message.pose.pose.position, message.pose.pose.orientation)
        self._on_event(OdometrySample(messages.stamp_ns(message), values))

    def _on_event(self, event: Event) -> None:
        if isinstance(event, StereoFrame | OdometrySample):
            self._stage.views.add(event)
            self._work()

    def _on_step(self, message: Packet) -> None:
        self._waiting.append((time.monotonic(), packets.unpack(message)))
        self._work()

    def _work(self) -> None:
        views, patience = (
            self._stage.views,
            PATIENCE_TICKS * (10 if self.config.ros.lossless else 1),
        )
        while self._waiting:
            arrived, step = self._waiting[0]
            if views.covers(step.stamp_ns):
                self._quiet_ticks = 0
            elif step.keyframe and self._quiet_ticks <= patience:
                break
            self._waiting.popleft()
            self._process(step)
            self.health.worked(arrived)
        if views.missed:
            self.health.dropped("landmarks of keyframes whose stereo pair is missing", views.missed)
            views.missed = 0

    def _process(self, step: Step) -> None:
        receipt = self._stage.process(step)
        if outcome := receipt.outcome:
            self._correction.update(step.odom_from_base, outcome.map_from_base, outcome.covariance)
            if not outcome.placed:
                self.health.warn("placed", "the odometry broke, so the pose may be off; restart")
        if receipt.fault:
            self.health.fail(receipt.fault)
        self._receipts.publish(packets.pack(receipt))

    def _show(self) -> None:
        stamps_ns, slam = self._stage.stamps_ns, self._stage.filter
        if self._shown == len(stamps_ns):
            return
        started, frame = time.monotonic(), self.config.ros.map_frame
        header = convert.header(stamps_ns[-1], frame)
        places = [
            PoseStamped(header=convert.header(stamp_ns, frame), pose=convert.pose(values))
            for stamp_ns, values in zip(stamps_ns, poses.to_xyz_quat(slam.path()), strict=True)
        ]
        self._trajectory.publish(PathMessage(header=header, poses=places))
        if self._markers.get_subscription_count():
            drawn = landmark_markers.belief(header, slam.particles, slam.weights, *slam.landmarks())
            self._markers.publish(drawn)
        self._shown = len(stamps_ns)
        self._next_showing = started + max(PATH_PERIOD_S, (time.monotonic() - started) / PATH_DUTY)


def main() -> None:
    spin(LandmarkSlamNode)
