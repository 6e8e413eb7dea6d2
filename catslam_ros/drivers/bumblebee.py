"""The modes and the frames of Point Grey's Bumblebee, Bumblebee2 and Bumblebee XB3."""

from dataclasses import dataclass

import cv2

from catslam_ros.arrays import Array
from catslam_ros.config import BumblebeeConfig
from catslam_ros.drivers import bayer
from catslam_ros.drivers.dc1394 import Constant
from catslam_ros.drivers.firewire import Device
from catslam_ros.errors import CatslamError

MODELS = _FIRST, _SECOND, _XB3 = "BumbleBee", "Bumblebee2", "Bumblebee XB3"

_BYTE_ORDER_REGISTER, _LITTLE_ENDIAN = 0x1048, 0x80000000
_PAIR_REGISTER, _WIDE_PAIR = 0x884, 0x82000000
_SENSOR_REGISTER = 0x1F28
_SENSORS = {
    0xA: ((640, 480), Constant.COLOR_CODING_RAW16),
    0xB: ((640, 480), Constant.COLOR_CODING_MONO16),
    0xC: ((1024, 768), Constant.COLOR_CODING_RAW16),
    0xD: ((1024, 768), Constant.COLOR_CODING_MONO16),
    0xE: ((1280, 960), Constant.COLOR_CODING_RAW16),
    0xF: ((1280, 960), Constant.COLOR_CODING_MONO16),
}
_FIXED_MODES = (
    (Constant.VIDEO_MODE_1024x768_MONO16, Constant.FRAMERATE_15, (1024, 768)),
    (Constant.VIDEO_MODE_640x480_MONO16, Constant.FRAMERATE_30, (640, 480)),
)


@dataclass(frozen=True)
class Layout:
    """The byte layout of a Bumblebee frame.

    Each 16-bit pixel holds a byte of the right camera, then one of the left.
    """

    width: int
    height: int
    tile: str
    colour: bool = False
    halve: bool = False
    swap: bool = False

    @property
    def image_size(self) -> tuple[int, int]:
        return self.width >> self.halve, self.height >> self.halve

    def decode(self, data: Array) -> list[Array]:
        """The left image and the right."""
        if data.size != 2 * self.width * self.height:
            raise CatslamError(
                f"a frame is not the size of two {self.width}x{self.height} images; "
                "stop any other program that sets the camera's mode"
            )
        first, second = cv2.split(data.reshape(self.height, self.width, 2))
        pair = (first, second) if self.swap else (second, first)
        return [bayer.develop(mosaic, self.tile, self.colour, self.halve) for mosaic in pair]


def configure(device: Device, config: BumblebeeConfig) -> Layout:
    width, height = (_fixed_mode if device.model.startswith(_FIRST) else _format7)(device)
    # The register describes the current mode, so it is read last.
    tile = bayer.tile(device.read(bayer.TILE_REGISTER))
    halve = width > 640 and not config.full_size
    return Layout(width, height, tile, config.colour, halve, config.swap)


def nominal_baseline_m(device: Device) -> float:
    return 0.24 if device.model.startswith(_XB3) else 0.12


def _fixed_mode(device: Device) -> tuple[int, int]:
    device.set_bus(s800=False)
    offered = device.modes()
    for mode, rate, size in _FIXED_MODES:
        if mode in offered:
            device.set_fixed_mode(mode, rate)
            return size
    raise CatslamError(f"{device} offers no 16-bit stereo mode; use another driver for it")


def _format7(device: Device) -> tuple[int, int]:
    sensor = device.read(_SENSOR_REGISTER) & 0xF
    if sensor not in _SENSORS:
        raise CatslamError(f"{device} has the unknown sensor {sensor:#x}; use another driver")
    size, coding = _SENSORS[sensor]
    xb3 = device.model.startswith(_XB3)
    device.set_bus(s800=xb3)
    packet = Constant.USE_MAX_AVAIL if xb3 else Constant.USE_RECOMMENDED
    device.set_format7(Constant.VIDEO_MODE_FORMAT7_3, coding, packet, size)
    # This decides which byte is the left camera's, and another program may have changed it.
    device.write(_BYTE_ORDER_REGISTER, _LITTLE_ENDIAN)
    if xb3:
        device.write(_PAIR_REGISTER, _WIDE_PAIR)
    return size
