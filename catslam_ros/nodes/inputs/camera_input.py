"""One camera: its images, raw or compressed, and its CameraInfo."""

from collections.abc import Callable
from typing import Any

import numpy as np
from sensor_msgs import msg

from catslam_ros.arrays import Image
from catslam_ros.errors import CatslamError
from catslam_ros.geometry.stereo_info import CameraInfo
from catslam_ros.nodes.base import topics
from catslam_ros.nodes.base.stage_node import StageNode
from catslam_ros.sensors import messages
from catslam_ros.sensors.exposure import blankness

DEPTH = 5
_FIXES = {
    "black": "check the lens cap, the light and the exposure",
    "saturated": "shorten the exposure",
    "frozen": "check the camera and its driver",
}


def stereo_sides(name: str) -> list[str]:
    """From a stereo camera's namespace, or from the name of its left camera."""
    if "left" in name and (name.endswith("left") or _is_topic(name)):
        return [name, "right".join(name.rsplit("left", 1))]
    return [f"{name}/left", f"{name}/right"] if name else []


def image_choices(name: str) -> list[tuple[type, str]]:
    """A name may be a namespace or an image topic. Only the publishers can tell for sure."""
    name = name.rstrip("/")
    choices: list[tuple[type, str]] = [(msg.Image, name), (msg.CompressedImage, name)]
    if name.endswith("/compressed"):
        return choices[1:]
    choices.append((msg.CompressedImage, f"{name}/compressed"))
    raw = topics.image(name)
    within = [(msg.Image, raw), (msg.CompressedImage, f"{raw}/compressed")]
    return choices + within if _is_topic(name) else within + choices


def _is_topic(name: str) -> bool:
    return "image" in name.removesuffix("/compressed").rpartition("/")[2]


class CameraInput:
    def __init__(self, node: StageNode, name: str) -> None:
        self._node, self.name = node, name
        self.frame = ""
        self.size: tuple[int, int] | None = None
        """The width and height of the last image that could be decoded."""
        self._info: msg.CameraInfo | None = None
        self._last: Image | None = None

    def connect(self, on_image: Callable[[Any], None]) -> None:
        def receive(message: Any) -> None:
            self.frame = message.header.frame_id
            if self.size is None:
                self._follow_images()
                if self._decoded(message) is None:
                    return
            on_image(message)

        first, *others = image_choices(self.name)
        self._images = self._node.take_input(*first, receive, DEPTH, alternatives=others)
        self._infos = self._node.take_input(
            msg.CameraInfo, self.info_topic, self._on_info, 1, optional=True, lazy=True
        )

    @property
    def topic(self) -> str:
        return self._images.name

    @property
    def info_topic(self) -> str:
        namespace, slash, _ = self._images.topic.removesuffix("/compressed").rpartition("/")
        return f"{namespace}{slash}camera_info"

    def info(self) -> CameraInfo | None:
        self._follow_images()
        if self._info is None:
            return None
        info = messages.camera_info(self._info)
        return info.rectified() if info.k[0] and messages.is_rectified(self.topic) else info

    def pixels(self, message: Any) -> Image | None:
        """None if the image is corrupt. One that is of no use is reported, and still given."""
        if (image := self._decoded(message)) is None:
            return None
        last, self._last = self._last, image
        frozen = last is not None and np.array_equal(image, last)  # A sensor's noise never repeats.
        if fault := blankness(image) or ("frozen" if frozen else None):
            text = f"the images on {self.topic} are {fault}; {_FIXES[fault]}"
            self._node.health.warn(text, text)
        return image

    def _decoded(self, message: Any) -> Image | None:
        try:
            image = messages.grey_image(message)
        except CatslamError as error:
            stamp = message.header.stamp
            detail = f"at {stamp.sec}.{stamp.nanosec:09d}, {error}"
            self._node.health.dropped(f"corrupt images on {self.topic}", detail=detail)
            return None
        self.size = image.shape[1], image.shape[0]
        return image

    def _follow_images(self) -> None:
        self._infos.choices = [(msg.CameraInfo, self.info_topic)]

    def _on_info(self, message: msg.CameraInfo) -> None:
        self._info = message
