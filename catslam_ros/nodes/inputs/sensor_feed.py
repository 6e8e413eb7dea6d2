"""Subscribes to a robot's sensors, and turns their messages into events."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from difflib import get_close_matches
from functools import partial
from typing import Any

from sensor_msgs.msg import LaserScan, PointCloud2

from catslam_ros.arrays import Image
from catslam_ros.config import RosConfig
from catslam_ros.errors import CatslamError
from catslam_ros.formats.tone_mapping import tone_maps
from catslam_ros.geometry.camera import Camera
from catslam_ros.nodes.base.stage_node import StageNode
from catslam_ros.nodes.inputs.camera_input import CameraInput
from catslam_ros.nodes.inputs.depth_input import DepthInput
from catslam_ros.nodes.inputs.joint_wait import JointWait
from catslam_ros.nodes.inputs.pairing import NearestPairing, Pairing
from catslam_ros.nodes.inputs.tf_listener import TfListener
from catslam_ros.odometry.sources import source_of
from catslam_ros.records.events import DepthFrame, Event, Frame, PairFrame, Sensors, StereoFrame
from catslam_ros.sensors import messages, mounts
from catslam_ros.sensors.calibration import Calibration, CameraStream
from catslam_ros.sensors.frames import FrameTree, Mount
from catslam_ros.sensors.image_checks import SideCheck
from catslam_ros.sensors.nearest import OF_DEPTH, OF_RIG, NearestPairer, Reach, lags_of
from catslam_ros.sensors.pairing import DEPTH
from catslam_ros.sensors.topic_names import stereo_sides

SCAN_DEPTH, CLOUD_DEPTH, LOSSLESS_DEPTH = 200, 20, 200
MAX_HELD_IMAGES, MAX_HELD_SCANS, MAX_HELD_SAMPLES = 20, 100, 5000
PATIENCE_TICKS = 20
"""How long after the first images a CameraInfo or a static transform is waited for."""
TICKS_PER_CHECK = 5


class SensorFeed:
    """The subscriptions to a robot's cameras and lasers, as a source of events.

    Messages are held until the calibration is known. `on_sensors` is called then, and again
    whenever it changes.
    """

    def __init__(
        self,
        node: StageNode,
        on_sensors: Callable[[Sensors], None],
        on_event: Callable[[Event], None],
        stereo_only: bool = False,
    ) -> None:
        config, ros = node.config, node.config.ros
        self._node, self._on_sensors, self._on_event = node, on_sensors, on_event
        sides = ros.cameras[:1] if ros.has_depth else stereo_sides(ros.stereo)
        self._left_is_rig = bool(sides) and (stereo_only or ros.cameras in (sides[:1], []))
        tones = tone_maps(2, is_stereo=True)
        self._stereo = [CameraInput(node, *side) for side in zip(sides, tones, strict=False)]
        self._depth = DepthInput(node, ros.depth) if ros.has_depth else None
        self._nearest: list[NearestPairing] = []
        self._cameras = [] if self._left_is_rig else [CameraInput(node, n) for n in ros.cameras]
        self._lasers = {} if stereo_only else {
            **dict.fromkeys(ros.scans, (LaserScan, messages.laser_scan, SCAN_DEPTH)),
            **dict.fromkeys(ros.clouds, (PointCloud2, messages.point_cloud, CLOUD_DEPTH)),
        }  # fmt: skip
        self._given = _given_mounts(ros)
        self._frames = FrameTree()
        self._calibration = Calibration(self._frames, lambda text: node.health.warn(text, text))
        self._sides = SideCheck(lambda text: node.health.warn(text, text))
        has_wheels = ros.wheels or source_of(config).is_external
        self.base_frame = ros.base_frame.lstrip("/") or ("" if has_wheels else "base_link")
        """Set it from the odometry. It is `base_link` if that is not heard in time."""
        self._sensors: Sensors | None = None
        self._held_images, self._held_scans, self._held_samples = (
            deque[Callable[[], None]](maxlen=None if ros.lossless else most)
            for most in (MAX_HELD_IMAGES, MAX_HELD_SCANS, MAX_HELD_SAMPLES)
        )
        self._ticks = 0
        self._joint_wait = JointWait(node, self._frames)

    def connect(self) -> None:
        node = self._node
        TfListener(node, self._frames, self._joint_wait.release)
        if self._depth:
            self._connect([*self._stereo, self._depth], self._on_depth, OF_DEPTH)
        else:
            self._connect(self._stereo, self._on_pair, None)
        self._connect(self._cameras, self._on_images, OF_RIG if self._cameras[1:] else None)
        for topic, (kind, _, depth) in self._lasers.items():
            deliver = partial(self._on_scan, topic)
            on_scan = partial(self._when_ready, self._held_scans, self._when_placed, deliver)
            node.take_input(kind, topic, on_scan, depth, lazy=True)

    def _connect(
        self, cameras: list[CameraInput], deliver: Callable[..., None], reach: Reach | None
    ) -> None:
        """With no `reach`, the cameras must be triggered together."""
        node, names = self._node, [camera.name for camera in cameras]
        depth = LOSSLESS_DEPTH if node.config.ros.lossless else DEPTH
        on_group = partial(self._when_ready, self._held_images, self._when_placed, deliver)
        if reach:
            pairer = NearestPairer[Any](names, reach, depth)
            self._nearest.append(NearestPairing(pairer, len(names), on_group, node))
        pairing = self._nearest[-1] if reach else Pairing(names, depth, on_group, node.health)
        for camera, on_image in zip(cameras, pairing.inputs, strict=True):
            camera.connect(on_image)

    def tick(self) -> None:
        for pairing in self._nearest:
            pairing.tick()
        self._joint_wait.tick()
        if not all(camera.size for camera in self._stereo + self._cameras):
            return
        self._ticks += 1
        if self._sensors is None:
            self._try_to_start()
        elif self._ticks % TICKS_PER_CHECK == 0:
            self._follow_calibration()

    def pass_on(self, event: Event) -> None:
        """Give an event from elsewhere the same wait."""
        self._when_ready(self._held_samples, self._on_event, event)

    def _when_ready(
        self, held: deque[Callable[[], None]], deliver: Callable[..., None], *arguments: Any
    ) -> None:
        if self._sensors:
            deliver(*arguments)
            return
        if held is self._held_images and len(held) == held.maxlen:
            self._node.health.dropped("images that came before every camera was ready")
        held.append(partial(deliver, *arguments))

    def _when_placed(self, deliver: Callable[..., None], *group: Any) -> None:
        self._joint_wait.add(self.base_frame, [message for message in group if message], deliver)

    def _try_to_start(self) -> None:
        is_complete = self._calibration.is_complete(self.base_frame, *self._streams())
        if self._ticks < PATIENCE_TICKS and not is_complete:
            return
        self.base_frame = self.base_frame or "base_link"
        sensors = self._calibrated()
        self._on_sensors(sensors)
        self._sensors = sensors
        for held in self._held_samples, self._held_scans, self._held_images:
            while held:
                self._node.guarded(held.popleft())()

    def _follow_calibration(self) -> None:
        if (sensors := self._calibrated()) == self._sensors:
            return
        self._node.get_logger().info(
            "a camera's CameraInfo, mount or image size has arrived or changed, and is now in use"
        )
        self._on_sensors(sensors)
        self._sensors = sensors

    def _calibrated(self) -> Sensors:
        sensors = self._calibration.sensors(self.base_frame, *self._streams())
        return replace(sensors, lasers=tuple(self._lasers))

    def _streams(self) -> list[list[CameraStream]]:
        """Those of the stereo camera, and those of the other cameras."""
        groups = self._stereo, self._cameras
        stereo, rig = ([c.stream(self._given.get(c.name)) for c in cameras] for cameras in groups)
        return [[*stereo, self._depth.beside(stereo[0])] if self._depth else stereo, rig]

    def _on_depth(self, message: Any, depth: Any | None = None) -> None:
        assert self._sensors
        assert self._sensors.stereo
        assert self._depth
        camera = self._sensors.stereo
        if images := self._decoded(self._stereo, [camera.left], [message]):
            lag_ns = messages.stamp_ns(depth or message) - messages.stamp_ns(message)
            self._pass_pair(message, images[0], self._depth.metres(depth, camera.right), lag_ns)

    def _on_pair(self, *group: Any) -> None:
        assert self._sensors
        assert self._sensors.stereo
        lenses = self._sensors.stereo.left, self._sensors.stereo.right
        if images := self._decoded(self._stereo, lenses, group):
            self._sides.add(self._sensors.stereo, *images)
            self._pass_pair(group[0], images[0], images[1], 0)

    def _pass_pair(self, message: Any, left: Image, right: Image, lag_ns: int) -> None:
        colour, stamp_ns = partial(messages.colour_image, message, left), messages.stamp_ns(message)
        mount = self._calibration.stereo_mount(stamp_ns)
        pair: PairFrame = StereoFrame(stamp_ns, left, right, colour=colour, mount=mount)
        if self._depth:
            pair = DepthFrame(stamp_ns, left, right, lag_ns, colour=colour, mount=mount)
        self._on_event(pair)
        if self._left_is_rig:
            self._on_event(pair.left_frame())

    def _on_images(self, *group: Any) -> None:
        assert self._sensors
        if images := self._decoded(self._cameras, self._sensors.rig, group):
            both = zip(group, images, strict=True)
            colours = tuple(partial(messages.colour_image, *each) for each in both)
            stamp_ns = messages.stamp_ns(group[0])
            moved = self._calibration.rig_mounts(stamp_ns)
            lags_ns = lags_of(list(map(messages.stamp_ns, group)))
            self._on_event(Frame(stamp_ns, images, colours=colours, mounts=moved, lags_ns=lags_ns))

    def _decoded(
        self, cameras: list[CameraInput], lenses: Sequence[Camera], group: Sequence[Any]
    ) -> tuple[Image, ...]:
        """Nothing, unless every image can be used."""
        images = []
        for camera, lens, message in zip(cameras, lenses, group, strict=True):
            if (image := camera.pixels(message)) is None:
                continue
            if image.shape == (lens.height, lens.width):
                images.append(image)
            else:
                size = f"{lens.width}x{lens.height}"
                self._node.health.dropped(f"images on {camera.topic} that are no longer {size}")
        return tuple(images) if len(images) == len(group) else ()

    def _on_scan(self, topic: str, message: LaserScan | PointCloud2) -> None:
        try:
            mount = self._calibration.laser_mount(message.header.frame_id)
        except CatslamError as error:
            raise CatslamError(f"{topic} is not used: {error}") from None
        moved = self._calibration.moved_mount(message.header.frame_id, messages.stamp_ns(message))
        self._on_event(self._lasers[topic][1](message, topic, moved or mount))


def _given_mounts(ros: RosConfig) -> dict[str, Mount]:
    """`ros.mounts` by camera. A stereo camera's name stands for its left side."""
    given, left = mounts.given_mounts(ros.mounts), stereo_sides(ros.stereo)[:1]
    names = [*ros.cameras, *([ros.stereo, *left] if left else [])]
    if not names:
        raise CatslamError("ros.cameras is empty; name a camera, or set ros.stereo")
    for name in given.keys() - names:
        nearest = get_close_matches(name, names, 1, 0)[0]
        raise CatslamError(f"ros.mounts names no camera '{name}'; did you mean '{nearest}'?")
    return given | ({left[0]: given[ros.stereo]} if ros.stereo in given else {})
