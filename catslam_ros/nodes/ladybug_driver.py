"""Publishes the ring of a Ladybug2's cameras."""

from catslam_ros.drivers import calibration, ladybug
from catslam_ros.drivers.capture import Decoder, Request
from catslam_ros.drivers.firewire import Device
from catslam_ros.drivers.ladybug_frames import IMAGE_SIZE, RING
from catslam_ros.nodes.base.stage_node import spin
from catslam_ros.nodes.outputs.camera_node import CameraNode


class LadybugNode(CameraNode):
    """The driver node of a Ladybug2 panoramic camera."""

    def __init__(self) -> None:
        super().__init__("ladybug", "ladybug", [f"camera_{number}" for number in range(RING)])

    def set_up(self) -> None:
        super().set_up()
        calibration.check_size(self.infos, IMAGE_SIZE)
        self.send_mounts([ladybug.nominal_mount(number) for number in range(RING)])

    def request(self) -> Request:
        config = self.config.ladybug
        return Request("Ladybug", ladybug.MODELS, config.guid, round(1e9 / config.rate_hz))

    def prepare(self, device: Device) -> Decoder:
        return ladybug.configure(device, self.config.ladybug)


def main() -> None:
    spin(LadybugNode)
