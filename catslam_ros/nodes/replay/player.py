"""Publishes a recording on the topics that a robot would."""

from collections.abc import Iterable
from typing import Any

from nav_msgs.msg import Odometry
from rclpy.node import Node
from rclpy.qos import QoSProfile
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import CameraInfo, Image, PointCloud2
from tf2_msgs.msg import TFMessage

from catslam_ros.arrays import Array
from catslam_ros.geometry import poses
from catslam_ros.geometry.clouds import Scan
from catslam_ros.geometry.depth import DepthCamera
from catslam_ros.geometry.stereo import StereoCamera
from catslam_ros.nodes.base import convert, topics
from catslam_ros.records.events import DepthFrame, Event, Frame, OdometrySample, PairFrame
from catslam_ros.sensors.clock import has_looped
from catslam_ros.sensors.frames import Mount
from catslam_ros.sources.recording import Recording

BASE_FRAME, ODOM_FRAME, STEREO, DEPTH = "base_link", "odom", "stereo", "depth"


def topic_settings(recording: Recording) -> dict[str, Any]:
    """The settings with which nodes hear this recording."""
    sensors = recording.sensors
    count = len(sensors.rig)
    cameras = ["camera"] if count == 1 else [f"camera_{number}" for number in range(count)]
    has_depth = isinstance(sensors.stereo, DepthCamera)
    return {
        "ros.cameras": [f"{STEREO}/left"] if sensors.left_is_rig and not has_depth else cameras,
        "ros.stereo": STEREO if sensors.stereo and not has_depth else "",
        "ros.depth": topics.image(f"{cameras[0]}/{DEPTH}") if has_depth else "",
        "depth_unit_m": 0.0,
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
        self._has_depth = bool(settings["ros.depth"])
        if self._has_depth:
            self._stereo = [settings["ros.cameras"][0], f"{settings['ros.cameras'][0]}/{DEPTH}"]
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
        if stereo and (self._has_depth or stereo.left in recording.moving):
            mounts.pop(_frame(self._stereo[1]), None)  # The CameraInfo holds a baseline.
        static = _transforms(0, mounts)
        if isinstance(stereo, DepthCamera):
            image, depth = map(_frame, self._stereo)
            self._depth_frame = image if stereo.left.mount == stereo.right.mount else depth
            between = poses.to_xyz_quat(stereo.left_from_right)
            static.transforms.append(convert.transform(0, image, depth, between))
        self._tf_static.publish(static)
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
        elif isinstance(event, PairFrame):
            assert self._sensors.stereo
            self._move(stamp_ns, self._stereo, [event.mount])
            wanted = self._sensors.left_is_rig or not self._lasers or self._has_depth
            left = event.left_frame().coloured()[0] if wanted else event.left
            self._show_pair(self._sensors.stereo, event, left)
        elif isinstance(event, Frame) and self._cameras:
            self._move(stamp_ns, self._cameras, event.mounts)
            lags_ns = event.lags_ns or (0,) * len(self._cameras)
            infos = [
                convert.camera_info(lens, stamp_ns + lag_ns, _frame(name))
                for name, lens, lag_ns in zip(
                    self._cameras, self._sensors.rig, lags_ns, strict=True
                )
            ]
            images = event.coloured() if self._lasers else event.images
            own = slice(self._has_depth, None)  # A depth camera's image went with its depth.
            self._show(self._cameras[own], images[own], infos[own])

    def _show_pair(self, camera: StereoCamera, pair: PairFrame, left: Array) -> None:
        stamp_ns = pair.stamp_ns
        if isinstance(pair, DepthFrame):
            infos = [
                convert.camera_info(camera.left, stamp_ns, _frame(self._stereo[0])),
                convert.camera_info(camera.right, stamp_ns + pair.lag_ns, self._depth_frame),
            ]
            # No pixels, so that an image with depth nearby does not take this in its place.
            right = pair.depth_m if pair.depth_m.any() else pair.depth_m[:0, :0]
        else:
            right = pair.right
            infos = convert.stereo_infos(camera, stamp_ns, map(_frame, self._stereo))
        self._show(self._stereo, (left, right), infos)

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
