"""Publishes a recording on the topics that a robot would."""

from collections.abc import Iterable
from typing import Any

from nav_msgs.msg import Odometry
from rclpy.node import Node
from rclpy.qos import QoSProfile
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import CameraInfo, Image, PointCloud2
from tf2_msgs.msg import TFMessage

from catslam_ros.geometry.clouds import Scan
from catslam_ros.nodes.base import convert, topics
from catslam_ros.records import Event, Frame, OdometrySample, StereoFrame
from catslam_ros.sensors.clock import has_looped
from catslam_ros.sensors.frames import Mount
from catslam_ros.sources.recording import Recording

BASE_FRAME, ODOM_FRAME, STEREO = "base_link", "odom", "stereo"


def topic_settings(recording: Recording) -> dict[str, Any]:
    """The settings with which nodes hear this recording."""
    sensors = recording.sensors
    count = len(sensors.rig)
    cameras = ["camera"] if count == 1 else [f"camera_{number}" for number in range(count)]
    return {
        "ros.cameras": [f"{STEREO}/left"] if sensors.left_is_rig else cameras,
        "ros.stereo": STEREO if sensors.stereo else "",
        "ros.scans": [],
        "ros.clouds": [f"laser_{number}/points" for number in range(len(sensors.lasers))],
        "ros.wheels": sensors.stereo is not None and recording.odometry is not None,
        "ros.base_frame": BASE_FRAME,
        "ros.odometry_topic": topics.ODOMETRY,
        "ros.mounts": [],
    }


class Player:
    """The publishers that stand in for a robot's drivers."""

    def __init__(self, node: Node, recording: Recording, qos: QoSProfile | int) -> None:
        self._sensors, settings = recording.sensors, topic_settings(recording)
        self._cameras = [] if self._sensors.left_is_rig else settings["ros.cameras"]
        self._stereo = [f"{STEREO}/left", f"{STEREO}/right"] if self._sensors.stereo else []
        self._lasers = dict(zip(self._sensors.lasers, settings["ros.clouds"], strict=True))
        kinds = dict.fromkeys(self._lasers.values(), PointCloud2)
        for name in self._cameras + self._stereo:
            kinds |= {topics.image(name): Image, topics.camera_info(name): CameraInfo}
        if recording.odometry is not None:
            kinds[topics.ODOMETRY] = Odometry
        self.publishers = {t: node.create_publisher(kind, t, qos) for t, kind in kinds.items()}
        """Of the sensors, by topic."""
        self._clock = node.create_publisher(Clock, topics.CLOCK, 1)
        self._tf = node.create_publisher(TFMessage, topics.TF, 100)
        self._tf_static = node.create_publisher(TFMessage, topics.TF_STATIC, topics.latched())
        lenses = dict(zip(self._cameras, self._sensors.rig, strict=False))
        if stereo := self._sensors.stereo:
            lenses |= dict(zip(self._stereo, (stereo.left, stereo.right), strict=True))
        mounts = {
            _frame(name): lens.mount
            for name, lens in lenses.items()
            if lens not in recording.moving
        } | {
            _frame(self._lasers[name]): mount
            for name, mount in recording.laser_mounts.items()
            if name not in recording.moving
        }
        if stereo and stereo.left in recording.moving:
            del mounts[_frame(self._stereo[1])]  # The CameraInfo holds the baseline.
        self._tf_static.publish(_transforms(0, mounts))
        self._moving = recording.moving
        self._now_ns = 0

    def publish(self, event: Event) -> None:
        stamp_ns = event.stamp_ns
        if isinstance(event, OdometrySample):
            motion = stamp_ns, ODOM_FRAME, BASE_FRAME, event.xyz_quat
            self.publishers[topics.ODOMETRY].publish(convert.odometry(*motion))
            self._tf.publish(TFMessage(transforms=[convert.transform(*motion)]))
            return
        if stamp_ns > self._now_ns or has_looped(self._now_ns, stamp_ns):
            self._now_ns = stamp_ns
            self._clock.publish(Clock(clock=convert.time(stamp_ns)))
        if isinstance(event, Scan):
            topic = self._lasers[event.sensor]
            self._move(stamp_ns, [topic], [event.mount if event.sensor in self._moving else None])
            channels = {"intensity": event.reflectance} if len(event.reflectance) else {}
            header = convert.header(stamp_ns, _frame(topic))
            self.publishers[topic].publish(convert.point_cloud(header, event.points, **channels))
        elif isinstance(event, StereoFrame):
            assert self._sensors.stereo
            self._move(stamp_ns, self._stereo, [event.mount])
            infos = convert.stereo_infos(self._sensors.stereo, stamp_ns, map(_frame, self._stereo))
            wanted = self._sensors.left_is_rig or not self._lasers
            left = event.left_frame().coloured()[0] if wanted else event.left
            self._show(self._stereo, (left, event.right), infos)
        elif isinstance(event, Frame) and self._cameras:
            self._move(stamp_ns, self._cameras, event.mounts)
            lenses = zip(self._cameras, self._sensors.rig, strict=True)
            infos = [convert.camera_info(lens, stamp_ns, _frame(name)) for name, lens in lenses]
            self._show(self._cameras, event.coloured() if self._lasers else event.images, infos)

    def _show(self, names: list[str], images: tuple[Any, ...], infos: list[CameraInfo]) -> None:
        for name, pixels, info in zip(names, images, infos, strict=True):
            self.publishers[topics.camera_info(name)].publish(info)
            self.publishers[topics.image(name)].publish(convert.image(pixels, info.header))

    def _move(self, stamp_ns: int, names: list[str], mounts: Iterable[Mount | None]) -> None:
        if moved := {_frame(n): mount for n, mount in zip(names, mounts, strict=False) if mount}:
            self._tf.publish(_transforms(stamp_ns, moved))


def _transforms(stamp_ns: int, mounts: dict[str, Mount]) -> TFMessage:
    items = [convert.transform(stamp_ns, BASE_FRAME, *item) for item in mounts.items()]
    return TFMessage(transforms=items)


def _frame(name: str) -> str:
    return name.removesuffix("/points").replace("/", "_")
