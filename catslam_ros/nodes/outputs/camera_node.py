"""What the camera drivers share: their topics, their frames and the capture thread."""

import time
from collections.abc import Sequence
from typing import Any

from sensor_msgs.msg import CameraInfo, Image
from std_msgs.msg import Header
from tf2_msgs.msg import TFMessage

from catslam_ros.arrays import Array
from catslam_ros.drivers import calibration
from catslam_ros.drivers.capture import Capture, Decoder, Request
from catslam_ros.drivers.firewire import Device
from catslam_ros.nodes.base import convert, topics
from catslam_ros.nodes.base.stage_node import StageNode

DEPTH = 5


class CameraNode(StageNode):
    """The base class of the camera driver nodes.

    Frames are decoded and published on the capture thread, so the executor never waits.
    """

    def __init__(self, kind: str, namespace: str, cameras: Sequence[str]) -> None:
        super().__init__(f"{kind}_driver")
        self._kind = kind
        self._namespace = namespace
        self._cameras = cameras
        self._optical_frames = [f"{kind}_{camera}_optical_frame" for camera in cameras]
        self._capture: Capture | None = None

    def request(self) -> Request:
        raise NotImplementedError

    def prepare(self, device: Device) -> Decoder:
        """Set up a camera that has just been found."""
        raise NotImplementedError

    def set_up(self) -> None:
        folder = getattr(self.config, self._kind).calibration
        self.infos = calibration.read_folder(folder, self._cameras)
        self._static = self.advertise(TFMessage, topics.TF_STATIC, topics.latched())
        self._image_outputs, self._info_outputs = (
            [self.advertise(kind, topic(f"{self._namespace}/{n}"), DEPTH) for n in self._cameras]
            for kind, topic in ((Image, topics.image), (CameraInfo, topics.camera_info))
        )

    def connect(self) -> None:
        self._capture = Capture(self.request(), self.prepare, self.deliver, self.health)

    def on_deactivate(self, state: Any) -> Any:
        if self._capture:
            self._capture.stop()
            self._capture = None
        return super().on_deactivate(state)

    def send_mounts(self, mounts: Sequence[Sequence[float]]) -> None:
        """Publish `link_from_optical` for each camera."""
        now_ns = self.get_clock().now().nanoseconds
        transforms = [
            convert.transform(now_ns, f"{self._kind}_link", frame, mount)
            for frame, mount in zip(self._optical_frames, mounts, strict=True)
        ]
        self._static.publish(TFMessage(transforms=transforms))

    def deliver(self, stamp_ns: int, images: list[Array]) -> None:
        for number, pixels in enumerate(images):
            header = convert.header(stamp_ns, self._optical_frames[number])
            self._info_outputs[number].publish(self._info(number, pixels, header))
            self._image_outputs[number].publish(convert.image(pixels, header, "bgr8"))
        self.health.worked(since=time.monotonic() - (time.time_ns() - stamp_ns) / 1e9)
        if not self.infos:
            self.health.warn(
                "calibration",
                f"there is no calibration, so camera_info has K = 0; set {self._kind}.calibration",
            )

    def _info(self, number: int, pixels: Array, header: Header) -> CameraInfo:
        if self.infos:
            return convert.calibration(self.infos[number], header)
        return CameraInfo(header=header, height=pixels.shape[0], width=pixels.shape[1])
