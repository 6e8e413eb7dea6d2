"""The modes and the geometry of Point Grey's Ladybug2."""

import logging
from functools import partial

import numpy as np

from catslam_ros.config import LadybugConfig
from catslam_ros.drivers import bayer
from catslam_ros.drivers import ladybug_frames as frames
from catslam_ros.drivers.capture import Decoder
from catslam_ros.drivers.dc1394 import Constant
from catslam_ros.drivers.firewire import Device
from catslam_ros.errors import CatslamError
from catslam_ros.geometry import poses
from catslam_ros.geometry.camera import LOOKING_FORWARD

log = logging.getLogger(__name__)

MODELS = "Compressor", "Ladybug"
"""A Ladybug2 goes by the name of its compressor unit."""

_RING_RADIUS_M = 0.031
_USUAL_TILE = "BGGR"
_RAW_SIZE = frames.SENSOR_WIDTH, frames.SENSORS * frames.SENSOR_HEIGHT
# In JPEG mode the height only sizes the buffer.
_JPEG_SIZE, _JPEG_PACKET_BYTES = (512, 3950), 8000


def configure(device: Device, config: LadybugConfig) -> Decoder:
    device.set_bus(s800=True)
    raw = Constant.VIDEO_MODE_FORMAT7_0
    mono8 = Constant.COLOR_CODING_MONO8
    if (size := device.max_size(raw)) != _RAW_SIZE:
        raise CatslamError(
            f"{device} has frames of {size[0]}x{size[1]}, so it is no Ladybug2; "
            "use another driver for it"
        )
    if config.layout == "raw":
        raw8 = Constant.COLOR_CODING_RAW8
        coding = raw8 if raw8 in device.codings(raw) else mono8
        device.set_format7(raw, coding, Constant.USE_MAX_AVAIL, _RAW_SIZE)
        return partial(frames.decode_raw, tile=_tile(device), colour=config.colour)
    device.set_format7(Constant.VIDEO_MODE_FORMAT7_7, mono8, _JPEG_PACKET_BYTES, _JPEG_SIZE)
    descending = config.layout == "jpeg_descending"
    return partial(
        frames.decode_jpeg, tile=_tile(device), colour=config.colour, descending=descending
    )


def nominal_mount(camera: int) -> tuple[float, ...]:
    """`link_from_optical`. Camera 0 looks along x, and the rest follow clockwise from above."""
    turn = poses.from_planar(0, 0, -2 * np.pi * camera / frames.RING)
    ahead = poses.from_xyz_quat((_RING_RADIUS_M, 0, 0, *LOOKING_FORWARD[3:]))
    return tuple(poses.to_xyz_quat(turn @ ahead).tolist())


def _tile(device: Device) -> str:
    # Every Ladybug2 has colour sensors, whatever it says in a MONO8 mode.
    if tile := bayer.tile(device.read(bayer.TILE_REGISTER)):
        return tile
    log.warning("%s names no Bayer tile, so it is taken to be %s", device, _USUAL_TILE)
    return _USUAL_TILE
