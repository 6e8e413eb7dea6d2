"""Publishes a Bumblebee's stereo pairs."""

import logging
import time

from catslam_ros.arrays import Array
from catslam_ros.drivers import bumblebee, calibration
from catslam_ros.drivers.capture import Decoder, Request
from catslam_ros.drivers.firewire import Device
from catslam_ros.geometry.camera import LOOKING_FORWARD
from catslam_ros.geometry.stereo_info import stereo_from_infos
from catslam_ros.nodes.base.stage_node import spin
from catslam_ros.nodes.outputs.camera_node import CameraNode
from catslam_ros.sensors.image_checks import disparity_sign

log = logging.getLogger(__name__)

CHECK_EVERY_S = 1.0


class BumblebeeNode(CameraNode):
    """The driver node of a Bumblebee stereo camera."""

    def __init__(self) -> None:
        super().__init__("bumblebee", "stereo", ["left", "right"])
        self._sign = 0
        self._check_due_s = 0.0

    def set_up(self) -> None:
        super().set_up()
        self._stereo = None
        if self.infos:
            self._stereo = stereo_from_infos(self.infos[0], self.infos[1], LOOKING_FORWARD)

    def request(self) -> Request:
        return Request("Bumblebee", bumblebee.MODELS, self.config.bumblebee.guid)

    def prepare(self, device: Device) -> Decoder:
        layout = bumblebee.configure(device, self.config.bumblebee)
        calibration.check_size(self.infos, layout.image_size)
        if layout.colour and not layout.tile:
            log.warning("%s has grey sensors, so its images are mono8", device)
        nominal = (0, -bumblebee.nominal_baseline_m(device), 0, *LOOKING_FORWARD[3:])
        self.send_mounts([LOOKING_FORWARD, self._stereo.right.mount if self._stereo else nominal])
        self._sign = 0
        return layout.decode

    def deliver(self, stamp_ns: int, images: list[Array]) -> None:
        super().deliver(stamp_ns, images)
        if self._sign <= 0 and time.monotonic() >= self._check_due_s:
            self._check_due_s = time.monotonic() + CHECK_EVERY_S
            self._check_sides(*images)

    def _check_sides(self, left: Array, right: Array) -> None:
        pair = self._stereo.rectify(left, right) if self._stereo else (left, right)
        self._sign = disparity_sign(*pair) or self._sign
        if self._sign > 0:
            log.info("disparities are positive, so left and right are the right way round")
        elif self._sign < 0:
            swap = str(not self.config.bumblebee.swap).lower()
            self.health.warn(
                "sides",
                "disparities are negative, so left and right seem to be exchanged; "
                f"set bumblebee.swap to {swap}",
            )


def main() -> None:
    spin(BumblebeeNode)
