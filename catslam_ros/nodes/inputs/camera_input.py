"""One camera: its images or depth, raw or compressed, and its CameraInfo."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from sensor_msgs import msg

from catslam_ros.arrays import Array
from catslam_ros.errors import CatslamError
from catslam_ros.formats.tone_mapping import ToneMap
from catslam_ros.formats.tum import format_stamp
from catslam_ros.geometry.camera import Camera
from catslam_ros.nodes.base.stage_node import StageNode
from catslam_ros.nodes.inputs.stamps import StampMender
from catslam_ros.records.findings import FAULT_PREFIX
from catslam_ros.sensors import depth_messages, messages, topic_names
from catslam_ros.sensors.calibration import CameraTopic
from catslam_ros.sensors.camera_infos import CameraInfos, Size
from catslam_ros.sensors.decoding import ImageDecoder
from catslam_ros.sensors.depth_units import DepthUnits
from catslam_ros.sensors.frames import Mount
from catslam_ros.sensors.image_checks import ImageCheck

QUEUE_LENGTH, LAZY_QUEUE_LENGTH = 5, 20


class CameraInput(ImageDecoder):
    """The subscriptions to one camera. It also reports images that are corrupt or of no use."""

    def __init__(
        self,
        node: StageNode,
        name: str,
        tone: ToneMap | None = None,
        is_depth: bool = False,
        is_alone: bool = False,
    ) -> None:
        """Depth that `is_alone` belongs to no image, and is read only once a tick."""

        def warn(text: str) -> None:
            node.health.warn(text, text)

        super().__init__(
            tone, DepthUnits(name, node.config.depth_unit_m, warn, is_alone) if is_depth else None
        )
        self._is_alone = is_alone
        self.name = name
        self.frame = ""
        self._node = node
        self._infos_by_topic = defaultdict[str, CameraInfos](CameraInfos)
        self._check = ImageCheck(warn)
        self._stamps = StampMender(node, "images")

    def connect(self, on_image: Callable[[Any], None]) -> None:
        def receive(message: Any) -> None:
            self.frame = message.header.frame_id
            self._stamps.mend(self.topic, message)
            if self.size is None and not depth_messages.is_placeholder(message):
                self._follow_images()
                if ImageDecoder.pixels(self, message, messages.stamp_ns(message)) is None:
                    return
            on_image(message)

        topics_of = topic_names.depth_topics if self.units else topic_names.image_topics
        first, *others = (
            (msg.CompressedImage if is_compressed else msg.Image, topic)
            for topic, is_compressed in topics_of(self.name)
        )
        length = LAZY_QUEUE_LENGTH if self._is_alone else QUEUE_LENGTH
        self._images = self._node.take_input(
            *first, receive, length, lazy=self._is_alone, alternatives=others
        )
        ros = self._node.config.ros
        if (ros.scans or ros.clouds) and not (ros.has_pairs or self._is_alone):
            self._images.fix = "if the robot has no camera, add image:=none"
        self._infos = self._node.take_input(
            msg.CameraInfo, self.info_topic, self._on_info, 1, optional=True, lazy=True
        )
        self._node.on_each_report(self._follow_images)
        self._node.on_each_report(self._check_for_video)
        self._node.on_each_report(self._show_faults)

    @property
    def topic(self) -> str:
        return self._images.name

    @property
    def info_topic(self) -> str:
        return topic_names.info_topic(self._images.topic)

    @property
    def infos(self) -> CameraInfos:
        return self._infos_by_topic[self.info_topic]

    def described(self, mount: Mount | None) -> CameraTopic:
        """What has been heard so far, which must include an image.

        The size in use stays, unless only the latest has a calibration.
        """
        assert self.size
        self._follow_images()
        size = max(self.size_in_use or self.size, self.size, key=self.infos.fits)
        info = self.infos.best(size)
        return CameraTopic(self.name, self.topic, self.frame, size, self.info_topic, info, mount)

    def described_as_depth(self, image: CameraTopic) -> CameraTopic:
        """Until some depth has been heard, it is taken to be registered to the image."""
        if self.size is None:
            return replace(image, name=self.name, topic=self.topic, info=None, is_depth=True)
        return replace(self.described(None), is_depth=True)

    def pixels(self, message: Any, stamp_ns: int) -> Array | None:
        """An image that is of no use is reported, and still given."""
        if (image := super().pixels(message, stamp_ns)) is not None and not self.units:
            self._check.add(stamp_ns, image, f"on {self.topic}")
        return image

    def on_corrupt(self, stamp_ns: int, error: CatslamError) -> None:
        detail = f"at {format_stamp(stamp_ns)}, {error}"
        self._node.health.dropped(f"corrupt images on {self.topic}", detail=detail)

    def on_unfitting(self, error: CatslamError) -> None:
        self._node.health.dropped(f"images on {self.topic} of another size", detail=str(error))

    def on_unusable(self, error: CatslamError) -> None:
        self._node.health.warn(f"depth on {self.topic}", f"{self.topic} is not used: {error}")

    def own_lens(self, size: Size, shown: Camera | None = None) -> Camera:
        if self._is_alone and not self.infos.fits(size):
            self._infos.read()  # Nothing has waited for it, and it may be queued.
        return super().own_lens(size, shown)

    def _follow_images(self) -> None:
        if self._infos.choices != (choices := [(msg.CameraInfo, self.info_topic)]):
            self._infos.choices = choices
            self._infos.follow_publishers()

    def _on_info(self, message: msg.CameraInfo) -> None:
        self._infos_by_topic[self._infos.topic].add(messages.camera_info(message))

    def _show_faults(self) -> None:
        for finding in self._check.findings(f"on {self.topic}"):
            if finding.fix:
                self._node.health.show(FAULT_PREFIX + finding.key, finding.text, is_urgent=False)

    def _check_for_video(self) -> None:
        """A bag that is played may hold a camera only as video."""
        node = self._node
        if self.size or node.count_publishers(self.topic):
            return
        for transport in topic_names.VIDEO_TRANSPORTS.values():
            if node.count_publishers(video := f"{self.topic}/{transport}"):
                command = topic_names.republish_command(video, transport)
                node.health.warn(video, f"{video} is video, which cannot be read; run {command}")
