"""Subscribes to a robot's sensors, and turns their messages into events."""

from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any

from sensor_msgs.msg import CameraInfo, Image, LaserScan, PointCloud2
from tf2_msgs.msg import TFMessage

from catslam_ros.errors import CatslamError
from catslam_ros.geometry import stereo_info
from catslam_ros.geometry.camera import LOOKING_FORWARD, Camera
from catslam_ros.geometry.frames import FrameTree
from catslam_ros.geometry.stereo import StereoCamera
from catslam_ros.nodes import topics
from catslam_ros.nodes.pairing import Pairing
from catslam_ros.nodes.stage_node import StageNode
from catslam_ros.records import Event, Frame, Sensors, StereoFrame
from catslam_ros.sources import messages

IMAGE_DEPTH, SCAN_DEPTH, LOSSLESS_PAIRING_DEPTH = 5, 100, 200
MAX_HELD = 300
PATIENCE_TICKS = 20
"""How long after the first image a CameraInfo or a static transform may still arrive."""


class SensorFeed:
    """Messages are held until the calibration is known; then `on_ready` is called, once."""

    def __init__(
        self,
        node: StageNode,
        on_ready: Callable[[Sensors], None],
        on_event: Callable[[Event], None],
        stereo_only: bool = False,
    ) -> None:
        ros = node.config.ros
        self._node, self._on_ready, self._on_event = node, on_ready, on_event
        self._stereo = [f"{ros.stereo}/left", f"{ros.stereo}/right"] if ros.stereo else []
        self._left_is_rig = stereo_only or ros.cameras == self._stereo[:1]
        self._cameras = [] if self._left_is_rig else ros.cameras
        self._lasers = {} if stereo_only else {
            **dict.fromkeys(ros.scans, (LaserScan, messages.laser_scan)),
            **dict.fromkeys(ros.clouds, (PointCloud2, messages.point_cloud)),
        }  # fmt: skip
        self.base_frame = ros.base_frame
        """Set it from the odometry, if it is still empty."""
        self._frames = FrameTree()
        self._infos: dict[str, CameraInfo] = {}
        self._first_images: dict[str, Image] = {}
        self._sensors: Sensors | None = None
        self._held: deque[Callable[[], None]] = deque(maxlen=MAX_HELD)
        self._ticks = 0

    def connect(self) -> None:
        node = self._node
        node.listen(TFMessage, topics.TF_STATIC, self._on_transforms, topics.latched(100))
        depth = LOSSLESS_PAIRING_DEPTH if node.config.ros.lossless else 2 * IMAGE_DEPTH
        for cameras, deliver in (self._stereo, self._on_pair), (self._cameras, self._on_images):
            pairing = Pairing(cameras, depth, partial(self._when_ready, deliver), node.health)
            for number, name in enumerate(cameras):
                on_image = partial(self._on_image, name, partial(pairing.add, number))
                node.take_input(Image, topics.image(name), on_image, IMAGE_DEPTH)
                on_info = partial(self._on_info, name)
                node.take_input(CameraInfo, topics.camera_info(name), on_info, 1, optional=True)
        for topic, (kind, _) in self._lasers.items():
            node.take_input(
                kind, topic, partial(self._when_ready, self._on_scan, topic), SCAN_DEPTH
            )

    def tick(self) -> None:
        self._ticks += bool(self._first_images)
        self._try_to_start()

    def pass_on(self, event: Event) -> None:
        """Give an event from elsewhere the same wait."""
        self._when_ready(self._on_event, event)

    def _when_ready(self, deliver: Callable[..., None], *arguments: Any) -> None:
        if self._sensors:
            deliver(*arguments)
        else:
            self._held.append(partial(deliver, *arguments))
            self._try_to_start()

    def _on_transforms(self, message: TFMessage) -> None:
        for item in message.transforms:
            values = messages.xyz_quat(item.transform.translation, item.transform.rotation)
            self._frames.add(item.header.frame_id, item.child_frame_id, values)

    def _on_info(self, name: str, message: CameraInfo) -> None:
        self._infos[name] = message

    def _on_image(self, name: str, pair: Callable[[Image], None], message: Image) -> None:
        if not self._sensors:
            self._first_images[name] = message
        pair(message)

    def _on_pair(self, left: Image, right: Image) -> None:
        pair = StereoFrame(messages.stamp_ns(left), *map(messages.grey_image, (left, right)))
        self._on_event(pair)
        if self._left_is_rig:
            self._on_event(Frame(pair.stamp_ns, (pair.left,)))

    def _on_images(self, *images: Image) -> None:
        assert self._sensors
        for name, camera, image in zip(self._cameras, self._sensors.rig, images, strict=True):
            if (image.width, image.height) != (camera.width, camera.height):
                raise CatslamError(
                    f"the images of {name} changed from {camera.width}x{camera.height} to "
                    f"{image.width}x{image.height}; change them back, or restart this node"
                )
        self._on_event(Frame(messages.stamp_ns(images[0]), tuple(map(messages.grey_image, images))))

    def _on_scan(self, topic: str, message: LaserScan | PointCloud2) -> None:
        base, frame = self.base_frame, message.header.frame_id
        if (mount := self._frames.mount(base, frame)) is None:
            raise CatslamError(f"there is no static transform from {base} to {frame}; publish one")
        self._on_event(self._lasers[topic][1](message, topic, mount))

    def _try_to_start(self) -> None:
        names = self._stereo + self._cameras
        if self._sensors or any(name not in self._first_images for name in names):
            return
        frames = [self._first_images[name].header.frame_id for name in names]
        complete = all(name in self._infos for name in names) and all(
            self._frames.mount(self.base_frame, frame) for frame in frames
        )
        if not complete and self._ticks < PATIENCE_TICKS:
            return
        self.base_frame = self.base_frame or "base_link"
        stereo = self._stereo_camera() if self._stereo else None
        rig = (
            (stereo.left,)
            if stereo and self._left_is_rig
            else tuple(map(self._camera, self._cameras))
        )
        self._sensors = Sensors(rig, stereo, tuple(self._lasers))
        self._on_ready(self._sensors)
        while self._held:
            self._node.guarded(self._held.popleft())()

    def _camera(self, name: str) -> Camera:
        image, info = self._first_images[name], self._infos.get(name)
        if info is None:
            self._node.health.warn(
                name, f"{topics.camera_info(name)} is silent, so closures are not metric"
            )
        return messages.camera(info, image.width, image.height, self._mount(name))

    def _stereo_camera(self) -> StereoCamera:
        for name in self._stereo:
            if name not in self._infos:
                raise CatslamError(f"stereo needs {topics.camera_info(name)}, which is silent")
        left, right = (
            stereo_info.CameraInfo(i.width, i.height, i.distortion_model, i.k, i.d, i.r, i.p)
            for i in (self._infos[name] for name in self._stereo)
        )
        between = self._frames.mount(*(self._first_images[n].header.frame_id for n in self._stereo))
        mount = self._mount(self._stereo[0])
        return stereo_info.stereo_from_infos(left, right, mount, between[0] if between else None)

    def _mount(self, name: str) -> tuple[float, ...]:
        frame = self._first_images[name].header.frame_id
        mount = self._frames.mount(self.base_frame, frame)
        if mount is None or frame == self.base_frame:
            self._node.health.warn(
                f"mount of {name}",
                f"there is no static transform from {self.base_frame} to '{frame}', so the camera "
                "is taken to look forward from the base; publish one",
            )
            return LOOKING_FORWARD
        return mount
