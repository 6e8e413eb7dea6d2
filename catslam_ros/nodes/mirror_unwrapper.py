"""The mirror_unwrapper node: images of a panoramic mirror in, panoramas out."""

import logging

from sensor_msgs.msg import CameraInfo, CompressedImage, Image
from tf2_msgs.msg import TFMessage

from catslam_ros import arrays
from catslam_ros.errors import CatslamError
from catslam_ros.geometry.camera import LOOKING_FORWARD
from catslam_ros.geometry.mirror import Unwrapper, find_ring
from catslam_ros.nodes.base import convert, topics
from catslam_ros.nodes.base.stage_node import StageNode, spin
from catslam_ros.nodes.inputs.camera_input import CameraInput
from catslam_ros.sensors import messages

log = logging.getLogger(__name__)

LINK, FRAME = "mirror_link", "panorama_optical_frame"
QUEUE_LENGTH = 5


class MirrorUnwrapperNode(StageNode):
    """The node that unwraps a panoramic mirror's images."""

    def __init__(self) -> None:
        super().__init__("mirror_unwrapper")

    def set_up(self) -> None:
        if not self.config.mirror.camera:
            raise CatslamError("mirror.camera is empty; set it to the camera's namespace")
        self._camera = CameraInput(self, self.config.mirror.camera)
        self._stage: Unwrapper | None = None
        self._shape: tuple[int, ...] = ()
        self._images = self.advertise(Image, topics.image(topics.PANORAMA), QUEUE_LENGTH)
        self._infos = self.advertise(CameraInfo, topics.camera_info(topics.PANORAMA), QUEUE_LENGTH)
        mount = convert.transform(0, LINK, FRAME, LOOKING_FORWARD)
        static = self.advertise(TFMessage, topics.TF_STATIC, topics.latched())
        static.publish(TFMessage(transforms=[mount]))

    def connect(self) -> None:
        self._camera.connect(self._on_image)

    def _on_image(self, message: Image | CompressedImage) -> None:
        pixels = self._camera.pixels(message, messages.stamp_ns(message))
        if pixels is None:
            return
        if self._stage is None:
            self._stage = self._unwrapper(pixels)
            self._shape = pixels.shape
        if pixels.shape != self._shape:
            raise CatslamError(
                f"the mirror's images changed to {pixels.shape[1]}x{pixels.shape[0]}; "
                "change them back, or restart this node"
            )
        info = convert.camera_info(self._stage.camera, messages.stamp_ns(message), FRAME)
        self._infos.publish(info)
        self._images.publish(convert.image(self._stage.unwrap(pixels), info.header))
        self.health.worked(self.health.arrival)

    def _unwrapper(self, pixels: arrays.Image) -> Unwrapper:
        given = self.config.mirror
        ring = find_ring(pixels, tuple(given.centre_px), tuple(given.radii_px))
        stage = Unwrapper(ring, tuple(given.elevations_deg), given.forward_deg, given.clockwise)
        log.info(
            "unwrapping with mirror.centre_px:=%.1f,%.1f mirror.radii_px:=%.1f,%.1f",
            *ring.centre_px, *ring.radii_px,
        )  # fmt: skip
        return stage


def main() -> None:
    spin(MirrorUnwrapperNode)
