"""Subscribes to a robot's sensors, and turns their messages into events."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from difflib import get_close_matches
from functools import partial
from importlib import import_module
from typing import Any

from catslam_ros.config import NO_CAMERA, RosConfig
from catslam_ros.errors import CatslamError
from catslam_ros.formats.tone_mapping import tone_maps
from catslam_ros.nodes.base.stage_node import StageNode
from catslam_ros.nodes.inputs.camera_input import CameraInput
from catslam_ros.nodes.inputs.info_wait import InfoWait
from catslam_ros.nodes.inputs.pairing import Pairing
from catslam_ros.nodes.inputs.tf_listener import JointWait, TfListener
from catslam_ros.odometry.sources import source_of
from catslam_ros.records.events import Device, Event, PairFrame, Sensors, StereoFrame
from catslam_ros.records.findings import FAULT_PREFIX
from catslam_ros.sensors import messages
from catslam_ros.sensors.calibration import Calibration, CameraTopic, given_mounts
from catslam_ros.sensors.decoding import Stream
from catslam_ros.sensors.frames import FrameTree, Mount
from catslam_ros.sensors.image_checks import SideCheck
from catslam_ros.sensors.kinds.cameras import DEPTH, RIG, STEREO
from catslam_ros.sensors.kinds.depth_cameras import DEPTH_CAMERA
from catslam_ros.sensors.kinds.gnss import GNSS
from catslam_ros.sensors.kinds.kind import Kind, Reading
from catslam_ros.sensors.kinds.lasers import LASER
from catslam_ros.sensors.kinds.table import keyframe_device_kinds
from catslam_ros.sensors.pairing import QUEUE_LENGTH, Pairer
from catslam_ros.sensors.topic_names import stereo_sides

LOSSLESS_QUEUE_LENGTH = 200
PAIRING_TICKS, LOSSLESS_PAIRING_TICKS = 3, 20
"""How long an image waits for another camera that has gone quiet."""
MAX_HELD_IMAGES, MAX_HELD_READINGS, MAX_HELD_SAMPLES = 20, 100, 5000
PATIENCE_TICKS = 20
"""How long after the first images a CameraInfo or a static transform is waited for."""
TICKS_PER_CHECK = 5
NO_LASER_FIX = "if the robot has no laser, add scan:=none"


def message_class(type_name: str) -> Any:
    package, _, name = type_name.split("/")
    return getattr(import_module(f"{package}.msg"), name)


class SensorFeed:
    """The subscriptions to a robot's cameras and devices, as a source of events.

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
        config = node.config
        ros = node.config.ros
        if not (ros.has_camera or ros.scans or ros.clouds or ros.gnss_topics) and ros.cameras:
            raise CatslamError("there is no camera and no laser; set ros.cameras or ros.scans")
        self._node = node
        self._on_sensors = on_sensors
        self._on_event = on_event
        names = ros.camera_names
        sides = names[:1] if ros.has_depth else stereo_sides(ros.stereo)
        left_is_rig = bool(sides) and (stereo_only or names in (sides[:1], []))
        tones = tone_maps(2, is_stereo=True)
        self._stereo = [CameraInput(node, *side) for side in zip(sides, tones, strict=False)]
        self._depth = CameraInput(node, ros.own_depth, is_depth=True) if ros.has_depth else None
        self._cameras = [] if left_is_rig else [CameraInput(node, name) for name in names]
        self._depth_cameras = [] if stereo_only else ros.depth_cameras
        self._device_kinds = [] if stereo_only else keyframe_device_kinds()
        self._receivers = [] if stereo_only else ros.gnss_topics
        self._devices: dict[Device, bool] = {}
        """Whether each is expected. One that no setting names is, if it is published at first."""
        self._pairings: list[Pairing] = []
        self._info_waits: dict[Stream, InfoWait] = {}
        self._given = _given_mounts(ros)
        self._frames = FrameTree()
        self._calibration = Calibration(self._frames, lambda text: node.health.warn(text, text))
        self._sides = SideCheck(self._on_exchanged_sides)
        source = source_of(config)
        self._is_tracked = source.needs_scans and not stereo_only
        """Whether the odometry node reads the lasers, and names the base."""
        is_named_later = ros.wheels or source.is_external or self._is_tracked
        self.base_frame = ros.base_frame.lstrip("/") or ("" if is_named_later else "base_link")
        """Set it from the odometry. It is `base_link` if that is not heard in time."""
        self._sensors: Sensors | None = None
        self._held_images, self._held_readings, self._held_samples = (
            deque[Callable[[], None]](maxlen=None if ros.lossless else most)
            for most in (MAX_HELD_IMAGES, MAX_HELD_READINGS, MAX_HELD_SAMPLES)
        )
        self._held_fixes = deque[Callable[[], None]](maxlen=self._held_readings.maxlen)
        """No frame waits for a fix, so these are delivered before the odometry."""
        self._ticks = 0
        self._joint_wait = JointWait(node, self._frames)
        self._depth_waits = {name: JointWait(node, self._frames) for name in self._depth_cameras}
        """Each has a queue of its own, so that a joint that is late holds up no other sensor."""

    def connect(self) -> None:
        has_mounts = self._node.config.ros.has_camera or self._depth_cameras or self._receivers
        if has_mounts or not self._is_tracked:
            TfListener(self._node, self._frames, self._release_joints)
        self._pairings.clear()
        self._info_waits.clear()
        if self._depth:
            self._connect_cameras(DEPTH, [*self._stereo, self._depth])
        elif self._stereo:
            self._connect_cameras(STEREO, self._stereo)
        if self._cameras:
            self._connect_cameras(RIG, self._cameras)
        for kind in self._device_kinds:
            if kind is DEPTH_CAMERA:
                self._connect_depth_cameras()
            else:
                self._connect_devices(kind)
        for topic in self._receivers:
            type_name, _, length = GNSS.inputs[0]
            on_fix = partial(self._when_ready, self._held_fixes, self._decode_fix, topic)
            self._node.take_input(message_class(type_name), topic, on_fix, length)

    def _release_joints(self) -> None:
        for wait in self._joint_wait, *self._depth_waits.values():
            wait.release()

    def _connect_depth_cameras(self) -> None:
        for name in self._depth_cameras:
            self._devices[Device(DEPTH_CAMERA.name, name)] = True
            camera = CameraInput(self._node, name, is_depth=True, is_alone=True)
            stream = Stream(DEPTH_CAMERA, name, [camera], self._given.get(name))
            camera.connect(partial(self._on_depth, stream))

    def _on_depth(self, stream: Stream, message: Any) -> None:
        """Only a replay needs those that come before the calibration, and they are large."""
        if self._sensors or self._node.config.ros.lossless:
            self._on_message(stream, message)

    def _connect_cameras(self, kind: Kind[Any], cameras: list[CameraInput]) -> None:
        node = self._node
        lossless = self._node.config.ros.lossless
        length = LOSSLESS_QUEUE_LENGTH if lossless else QUEUE_LENGTH
        pairer = Pairer[Any]([camera.name for camera in cameras], kind.window, length)
        stream = Stream(kind, kind.name, cameras)
        self._info_waits[stream] = InfoWait(cameras, partial(self._decode, stream))
        on_group = node.guarded(partial(self._when_ready, self._held_images, self._place, stream))
        patience_ticks = LOSSLESS_PAIRING_TICKS if lossless else PAIRING_TICKS
        self._pairings.append(Pairing(pairer, on_group, node.health, patience_ticks))
        for camera, on_image in zip(cameras, self._pairings[-1].inputs, strict=True):
            camera.connect(on_image)

    def _connect_devices(self, kind: Kind[Any]) -> None:
        node = self._node
        for type_name, setting, length in kind.inputs:
            topics = getattr(node.config.ros, setting) if setting else [kind.topic.format(0)]
            for topic in dict.fromkeys(topics):
                self._devices.setdefault(Device(kind.name, topic), bool(setting))
                if kind is LASER and self._is_tracked:
                    continue
                on_message = partial(self._on_message, Stream(kind, topic))
                device = node.take_input(
                    message_class(type_name), topic, on_message, length, not setting, lazy=True
                )
                if setting == "scans" and node.config.ros.has_camera:
                    device.fix = NO_LASER_FIX

    def tick(self) -> None:
        for pairing in self._pairings:
            pairing.tick()
        for joint_wait in self._joint_wait, *self._depth_waits.values():
            joint_wait.tick()
        for wait in self._info_waits.values():
            wait.tick()
        if not self._is_heard():
            return
        self._ticks += 1
        if self._sensors is None:
            self._try_to_start()
        elif self._ticks % TICKS_PER_CHECK == 0:
            self._follow_calibration()

    def pass_on(self, event: Event) -> None:
        """Hold an event from another feed, too, until the calibration is known."""
        self._when_ready(self._held_samples, self._on_event, event)

    def _is_heard(self) -> bool:
        """Whether there is anything to calibrate yet."""
        if self._is_tracked and not self.base_frame:
            return False
        if cameras := self._stereo + self._cameras:
            return all(camera.size for camera in cameras)
        return bool(self._sensors or self._held_samples or self._held_readings or self._held_fixes)

    def _when_ready(
        self, held: deque[Callable[[], None]], deliver: Callable[..., None], *arguments: Any
    ) -> None:
        if self._sensors:
            deliver(*arguments)
            return
        awaits_odometry = self._is_tracked and not self.base_frame
        if held is self._held_images and len(held) == held.maxlen and not awaits_odometry:
            self._node.health.dropped("images that came before every camera was ready")
        held.append(partial(deliver, *arguments))

    def _on_message(self, stream: Stream, message: Any) -> None:
        self._when_ready(self._held_readings, self._place, stream, [message])

    def _place(self, stream: Stream, group: Sequence[Any]) -> None:
        heard = [message for message in group if message]
        wait = self._info_waits.get(stream)
        decode = partial(wait.add, group) if wait else partial(self._decode, stream, group, False)
        self._depth_waits.get(stream.name, self._joint_wait).add(self.base_frame, heard, decode)

    def _decode(self, stream: Stream, group: Sequence[Any], may_wait: bool) -> None:
        assert self._sensors
        stamps_ns = [messages.stamp_ns(message or group[0]) for message in group]
        event = stream.decode(group, stamps_ns, self._sensors, self._calibration, may_wait=may_wait)
        if not event:
            return
        if isinstance(event, StereoFrame) and self._sensors.stereo:
            self._sides.add(self._sensors.stereo, event.left, event.right)
        self._on_event(event)
        if isinstance(event, PairFrame) and not self._cameras:
            self._on_event(event.left_frame())

    def _decode_fix(self, topic: str, message: Any) -> None:
        given_m = self._node.config.ros.gnss_antenna_m
        mount = self._calibration.antenna_mount(topic, message.header.frame_id, given_m)
        self._on_event(
            GNSS.decode(Reading(topic, [message], [messages.stamp_ns(message)], [mount]))
        )

    def _on_exchanged_sides(self, text: str) -> None:
        self._node.health.warn(text, text)
        self._node.health.show(f"{FAULT_PREFIX}stereo_sides", text)

    def _try_to_start(self) -> None:
        is_complete = self._calibration.is_complete(self.base_frame, *self._described())
        if self._ticks < PATIENCE_TICKS and not is_complete:
            return
        self.base_frame = self.base_frame or "base_link"
        for device in self._devices:
            topic = self._node.resolve_topic_name(device.name)
            self._devices[device] |= self._node.count_publishers(topic) > 0
        sensors = self._calibrated()
        self._on_sensors(sensors)
        self._sensors = sensors
        for held in self._held_fixes, self._held_samples, self._held_readings, self._held_images:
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
        sensors = self._calibration.sensors(self.base_frame, *self._described())
        return replace(sensors, devices=tuple(filter(self._devices.get, self._devices)))

    def _described(self) -> list[list[CameraTopic]]:
        """The topics of the stereo or depth camera, and those of the other cameras."""
        groups = self._stereo, self._cameras
        stereo, rig = ([c.described(self._given.get(c.name)) for c in each] for each in groups)
        depth = [self._depth.described_as_depth(stereo[0])] if self._depth else []
        return [stereo + depth, rig]


def _given_mounts(ros: RosConfig) -> dict[str, Mount]:
    """`ros.mounts` by camera. A stereo camera's name stands for its left side."""
    given = given_mounts(ros.mounts)
    left = stereo_sides(ros.stereo)[:1]
    names = [*ros.cameras, *([ros.stereo, *left] if left else [])]
    if not names:
        raise CatslamError(f"ros.cameras is empty; name a camera or {NO_CAMERA}, or set ros.stereo")
    names += ros.depth_cameras
    for name in given.keys() - names:
        nearest = get_close_matches(name, names, 1, 0)[0]
        raise CatslamError(f"ros.mounts names no camera '{name}'; did you mean '{nearest}'?")
    return given | ({left[0]: given[ros.stereo]} if ros.stereo in given else {})
