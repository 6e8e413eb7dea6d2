"""Our values from ROS messages. Needs no ROS: a bag reader's messages have the same fields."""

import re
import struct
import zlib
from io import BytesIO
from types import SimpleNamespace
from typing import Any

import cv2
import numpy as np
from rosbags.image import ImageError, image_to_cvimage
from rosbags.image.image import ENCODINGMAP, convert_color, to_cvtype

from catslam_ros.arrays import Array, Image
from catslam_ros.errors import CatslamError
from catslam_ros.formats.image_files import check_size, read_colour, read_grey
from catslam_ros.formats.tone_mapping import ToneMap, matched
from catslam_ros.formats.zstd import zstd
from catslam_ros.geometry.stereo_info import CameraInfo

_PLAIN_ENCODINGS = {
    "8UC1": "mono8", "8UC3": "bgr8", "8UC4": "bgra8",
    "16UC1": "mono16", "16SC1": "mono16", "16UC3": "bgr16", "16UC4": "bgra16",
}  # fmt: skip
# image_transport names the camera's encoding first, and last any that it converted the image to.
# So a Bayer camera's PNG is still a mosaic, and its JPEG is grey.
_MOSAIC = re.compile(r"bayer_[rgb]{4}(?!.*;.*(mono|bgr|rgb))")
_PLANAR_YUV = "nv12", "nv21", "nv24"
_ZSTD_HEADER = struct.Struct("<IIBII")
"""Height, width, is_bigendian, step, and the length of the encoding's name, which follows."""
_GZIP_MAGIC, _GZIP_WINDOW_BITS = b"\x1f\x8b", 31
_MAX_PIXEL_BYTES, _MAX_PLANES, _MAX_NAME = 16, 3, 64


def stamp_ns(message: Any) -> int:
    return int(message.header.stamp.sec) * 10**9 + int(message.header.stamp.nanosec)


def xyz_quat(position: Any, turn: Any) -> tuple[float, ...]:
    return (position.x, position.y, position.z, turn.x, turn.y, turn.z, turn.w)


def pose_of(message: Any) -> tuple[float, ...]:
    """From a nav_msgs/Odometry or a geometry_msgs/TransformStamped."""
    if hasattr(message, "transform"):
        return xyz_quat(message.transform.translation, message.transform.rotation)
    return xyz_quat(message.pose.pose.position, message.pose.pose.orientation)


def grey_image(message: Any, tone: ToneMap | None = None) -> Image:
    """Decode a sensor_msgs/Image or CompressedImage. `tone` is its camera's."""
    message = unpacked(message)
    tone = tone or ToneMap()
    if hasattr(message, "format"):
        return _decompressed(message, tone)
    check_size("the image", message.width, message.height)
    encoding = _PLAIN_ENCODINGS.get(message.encoding, message.encoding)
    try:
        data = np.frombuffer(message.data, np.uint8)
        if encoding in _PLANAR_YUV:  # The first plane is the grey image.
            encoding = "mono8"
            data = data[: message.height * message.step]
        rows = data.reshape(message.height, message.step)
        if not message.width * message.height:
            raise ValueError("it has no pixels")
        if encoding == "mono8":
            return rows[:, : message.width].reshape(message.height, message.width).copy()
        if encoding not in ENCODINGMAP:
            raise ValueError("it is not a grey, colour, Bayer or YUV encoding")
        if not encoding.endswith("16"):
            return _converted(message, encoding, "mono8")
        if encoding.startswith(("mono", "bayer")):
            pixels = tone(_converted(message, encoding, None))
            return np.asarray(convert_color(pixels, encoding.replace("16", "8"), "mono8"))
        return cv2.cvtColor(tone(_converted(message, encoding, "rgb16")), cv2.COLOR_RGB2GRAY)
    except (ImageError, ValueError, TypeError, cv2.error) as error:
        raise CatslamError(
            f"cannot decode a {message.width}x{message.height} '{message.encoding}' image of "
            f"{len(message.data)} bytes ({str(error).splitlines()[0]}); check the camera's driver"
        ) from None


def colour_image(message: Any, grey: Image) -> Image | None:
    """The RGB image of a message that decoded to `grey`, or None if it has no colour to read."""
    message = unpacked(message)
    if hasattr(message, "format"):
        content = BytesIO(bytes(message.data))
        tile = _MOSAIC.match(message.format)
        if tile and (mosaic := read_grey(content, tone=np.asarray)) is not None:
            return matched(convert_color(mosaic, f"{tile[0]}8", "rgb8"), grey)
        return read_colour(content, grey)
    encoding = _PLAIN_ENCODINGS.get(message.encoding, message.encoding)
    if encoding.startswith("mono") or encoding in _PLANAR_YUV:
        return None
    target = "rgb16" if encoding.endswith("16") else "rgb8"
    return matched(_converted(message, encoding, target), grey)


def _converted(message: Any, encoding: str, target: str | None) -> Array:
    # rosbags-image ignores `step`, so the padding of the rows is cut off first.
    rows = np.frombuffer(message.data, np.uint8).reshape(message.height, message.step)
    _, _, dtype, channels = to_cvtype(encoding)
    sample_bytes = np.dtype(dtype).itemsize
    packed = SimpleNamespace(
        encoding=encoding,
        width=message.width,
        height=message.height,
        is_bigendian=bool(message.is_bigendian),
        data=np.ascontiguousarray(rows[:, : message.width * channels * sample_bytes]),
    )
    return np.asarray(image_to_cvimage(packed, target))  # type: ignore[arg-type]


def _decompressed(message: Any, tone: ToneMap) -> Image:
    grey = read_grey(BytesIO(bytes(message.data)), tone)
    if grey is None:
        raise CatslamError(
            f"cannot decode a '{message.format}' CompressedImage of {len(message.data)} bytes; "
            "publish whole JPEG or PNG images"
        )
    if tile := _MOSAIC.match(message.format):
        return np.asarray(convert_color(grey, f"{tile[0]}8", "mono8"))
    return grey


def camera_info(message: Any) -> CameraInfo:
    """Convert a sensor_msgs/CameraInfo to plain tuples. ROS 1 names its matrices in capitals."""
    k, d, r, p = (
        tuple(np.asarray(getattr(message, name)).tolist())
        for name in ("kdrp" if hasattr(message, "k") else "KDRP")
    )
    binning = (message.binning_x, message.binning_y)
    roi = message.roi
    region = roi.x_offset, roi.y_offset, roi.width, roi.height
    return CameraInfo(
        message.width, message.height, message.distortion_model, k, d, r, p, binning, region
    )


def is_zstd(message: Any) -> bool:
    return getattr(message, "format", "") == "zstd"


def zstd_encoding(message: Any) -> str:
    """Of the image that it holds. Empty if the message is too short to say."""
    head = bytes(message.data[: _ZSTD_HEADER.size + _MAX_NAME])
    length = _ZSTD_HEADER.unpack_from(head)[-1] if len(head) >= _ZSTD_HEADER.size else 0
    return head[_ZSTD_HEADER.size :][:length].decode("latin-1")


def unpacked(message: Any) -> Any:
    """The Image in a `zstd` CompressedImage. Any other message comes back as it is."""
    if not is_zstd(message):
        return message
    content = bytes(message.data)
    encoding = zstd_encoding(message)
    try:
        height, width, is_bigendian, step, length = _ZSTD_HEADER.unpack_from(content)
        check_size("the image", max(width, step // _MAX_PIXEL_BYTES), height)
        content = content[_ZSTD_HEADER.size + length :]
        # In Jazzy the plugin writes gzip, despite its name.
        is_gzip = content.startswith(_GZIP_MAGIC)
        stream = zlib.decompressobj(_GZIP_WINDOW_BITS) if is_gzip else zstd.ZstdDecompressor()
        data = stream.decompress(content, _MAX_PLANES * height * step + 1)
        if not stream.eof:
            raise ValueError("it does not end with the image")
    except (struct.error, zlib.error, zstd.ZstdError, ValueError) as error:
        raise CatslamError(
            f"cannot decode a 'zstd' CompressedImage of {len(message.data)} bytes ({error}); "
            "check its publisher"
        ) from None
    return SimpleNamespace(
        height=height, width=width, encoding=encoding, is_bigendian=is_bigendian, step=step,
        data=data,
    )  # fmt: skip
