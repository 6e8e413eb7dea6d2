"""One camera: its images, raw or compressed, and its CameraInfo."""

from collections.abc import Callable
from typing import Any

from sensor_msgs import msg

from catslam_ros.arrays import Image
from catslam_ros.errors import CatslamError
from catslam_ros.formats.tone_mapping import ToneMap
from catslam_ros.nodes.base.stage_node import StageNode
from catslam_ros.sensors import depth_messages, messages, topic_names, transports
from catslam_ros.sensors.calibration import CameraStream
from catslam_ros.sensors.frames import Mount
from catslam_ros.sensors.image_checks import ImageCheck

DEPTH = 5


class CameraInput:
    """The subscriptions to one camera. It also reports images that are corrupt or of no use."""

    _topics = staticmethod(topic_names.image_topics)

    def __init__(self, node: StageNode, name: str, tone: ToneMap | None = None) -> None:
        self._node, self.name, self._tone = node, name, tone or ToneMap()
        self.frame = ""
        self.size: tuple[int, int] | None = None
        """The width and height of the last image that could be decoded."""
        self._info_by_topic: dict[str, msg.CameraInfo] = {}
        self._check = ImageCheck(lambda text: node.health.warn(text, text))
        self._was_unstamped = False

    def connect(self, on_image: Callable[[Any], None]) -> None:
        def receive(message: Any) -> None:
            self.frame = message.header.frame_id
            self._mend_stamp(message)
            if self.size is None and not depth_messages.is_placeholder(message):
                self._follow_images()
                if self._decoded(message) is None:
                    return
            on_image(message)

        first, *others = (
            (msg.CompressedImage if is_compressed else msg.Image, topic)
            for topic, is_compressed in self._topics(self.name)
        )
        self._images = self._node.take_input(*first, receive, DEPTH, alternatives=others)
        self._infos = self._node.take_input(
            msg.CameraInfo, self.info_topic, self._on_info, 1, optional=True, lazy=True
        )
        self._node.on_each_report(self._check_for_video)

    @property
    def topic(self) -> str:
        return self._images.name

    @property
    def info_topic(self) -> str:
        return topic_names.info_topic(self._images.topic)

    def stream(self, mount: Mount | None) -> CameraStream:
        """What has been heard so far, which must include an image."""
        assert self.size
        self._follow_images()
        heard = self._info_by_topic.get(self.info_topic)
        info = messages.camera_info(heard) if heard else None
        return CameraStream(
            self.name, self.topic, self.frame, self.size, self.info_topic, info, mount
        )

    def pixels(self, message: Any) -> Image | None:
        """None if the image is corrupt. One that is of no use is reported, and still given."""
        if (image := self._decoded(message)) is not None:
            self._check.add(messages.stamp_ns(message), image, f"on {self.topic}")
        return image

    def _decode(self, message: Any) -> Image:
        return messages.grey_image(message, self._tone)

    def _decoded(self, message: Any) -> Image | None:
        try:
            image = self._decode(message)
        except CatslamError as error:
            stamp = message.header.stamp
            detail = f"at {stamp.sec}.{stamp.nanosec:09d}, {error}"
            self._node.health.dropped(f"corrupt images on {self.topic}", detail=detail)
            return None
        self.size = image.shape[1], image.shape[0]
        return image

    def _mend_stamp(self, message: Any) -> None:
        """A recording may well begin at zero, so only a zero that is repeated is replaced."""
        was_unstamped, self._was_unstamped = self._was_unstamped, not messages.stamp_ns(message)
        if was_unstamped and self._was_unstamped:
            message.header.stamp = self._node.get_clock().now().to_msg()
            self._node.health.warn(
                f"stamps of {self.topic}",
                f"the images on {self.topic} are stamped zero, so their time of arrival is used; "
                "have the driver stamp them",
            )

    def _follow_images(self) -> None:
        if self._infos.choices != (choices := [(msg.CameraInfo, self.info_topic)]):
            self._infos.choices = choices
            self._infos.follow_publishers()

    def _on_info(self, message: msg.CameraInfo) -> None:
        self._info_by_topic[self._infos.topic] = message

    def _check_for_video(self) -> None:
        """A bag that is played may hold a camera only as video."""
        node = self._node
        if self.size or node.count_publishers(self.topic):
            return
        for transport in transports.VIDEO_TRANSPORTS.values():
            if node.count_publishers(video := f"{self.topic}/{transport}"):
                command = transports.republish_command(video, transport)
                node.health.warn(video, f"{video} is video, which cannot be read; run {command}")
