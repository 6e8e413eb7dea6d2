"""Depth images from ROS messages: raw (REP 118), or as compressedDepth or zstd."""

import struct
from io import BytesIO
from typing import Any

import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.errors import CatslamError
from catslam_ros.formats.image_files import check_size, read_depth
from catslam_ros.runtime.kernels import njit
from catslam_ros.sensors.messages import is_zstd, unpacked, zstd_encoding

_TYPES = {"16UC1": "u2", "mono16": "u2", "32FC1": "f4"}
_HEADER = struct.Struct("<iff")
"""A format code, and the two numbers by which a 32FC1 image's inverse depth was quantised."""
_PNG = b"\x89PNG"


def encoding_of(message: Any) -> str:
    """Of a sensor_msgs/Image, or of the one that a CompressedImage holds."""
    if is_zstd(message):
        return zstd_encoding(message)
    return str(message.format.partition(";")[0] if hasattr(message, "format") else message.encoding)


def may_be_depth(message: Any) -> bool:
    return encoding_of(message) in _TYPES


def is_only_depth(message: Any) -> bool:
    """Whether it cannot be a grey image, as 16UC1 can."""
    return encoding_of(message) == "32FC1" or "compressedDepth" in getattr(message, "format", "")


def is_placeholder(message: Any) -> bool:
    """An image with no pixels says only that there is no depth at its stamp."""
    return not len(message.data) and getattr(message, "width", None) == 0


def depth_values(message: Any) -> Array:
    """The uint16 or float32 pixels of a sensor_msgs/Image or CompressedImage."""
    message = unpacked(message)
    is_compressed = hasattr(message, "format")
    try:
        return _decompressed(message) if is_compressed else _raw(message)
    except (ValueError, struct.error) as error:
        raise CatslamError(
            f"cannot decode a '{message.format if is_compressed else message.encoding}' depth "
            f"image of {len(message.data)} bytes ({error}); "
            "give a topic of 16UC1, 32FC1 or compressedDepth"
        ) from None


def _raw(message: Any) -> Array:
    if message.encoding not in _TYPES:
        raise ValueError("it is not an encoding of depth")
    check_size("the depth image", message.width, message.height)
    dtype = np.dtype("<>"[bool(message.is_bigendian)] + _TYPES[message.encoding])
    rows = np.frombuffer(message.data, np.uint8).reshape(message.height, message.step)
    values = rows[:, : message.width * dtype.itemsize].view(dtype)
    if values.shape[1] != message.width or not values.size:
        raise ValueError("its rows are too short")
    return np.asarray(values, dtype.newbyteorder("="))


def _decompressed(message: Any) -> Array:
    content = bytes(message.data)
    is_float = encoding_of(message) == "32FC1"
    if "compressedDepth" not in message.format and content.startswith(_PNG):
        return _png(content)  # The `compressed` transport, set to PNG, keeps 16 bits too.
    _, scale, offset = _HEADER.unpack_from(content)
    content = content[_HEADER.size :]
    values = _rvl(content) if message.format.rstrip().endswith("rvl") else _png(content)
    if not is_float:
        return values
    with np.errstate(all="ignore"):
        return np.where(values > 0, scale / (values.astype(np.float32) - offset), np.float32(0))


def _png(content: bytes) -> Array:
    values = read_depth(BytesIO(content))
    if values is None:
        raise ValueError("it holds no whole 16-bit PNG")
    return values


def _rvl(content: bytes) -> Array:
    width, height = struct.unpack_from("<II", content)
    check_size("the depth image", width, height)
    words = np.frombuffer(content, "<u4", (len(content) - 8) // 4, 8)
    nibbles = (words[:, None] >> np.arange(28, -1, -4, dtype=np.uint32)).astype(np.uint8) & 15
    values = np.zeros(width * height, np.uint16)
    if not values.size or not _expand_runs(nibbles.ravel(), values):
        raise ValueError("its runs do not fill the image")
    return values.reshape(height, width)


@njit(cache=True)
def _expand_runs(nibbles: Array, values: Array) -> bool:
    """RVL (Wilson 2017): a count of zeros, a count of others, and their zigzag differences.

    A number has three bits to a nibble, lowest first. The fourth bit says that more follow.
    """
    at = number = shift = previous = 0
    pending = -1  # The differences that are left in this run: -1 before the zeros, 0 after them.
    for nibble in nibbles:
        number |= int(nibble & 7) << min(shift, 32)
        shift += 3
        if nibble & 8:
            continue
        if pending < 0:
            at = at + number
            pending = 0
        elif pending == 0:
            pending = number if number else -1
        else:
            previous += (number >> 1) ^ -(number & 1)
            values[at] = previous & 0xFFFF
            at = at + 1
            pending = pending - 1 if pending > 1 else -1
        number = shift = 0
        if at + max(pending, 0) > len(values):
            return False
        if at == len(values):
            return True
    return False
