"""image_transport's `zstd` plugin, which is read, and its video plugins, which are not."""

import struct
import zlib
from types import SimpleNamespace
from typing import Any

from catslam_ros.errors import CatslamError
from catslam_ros.formats.image_files import check_size
from catslam_ros.formats.zstd import zstd

VIDEO_TRANSPORTS = {
    "theora_image_transport/msg/Packet": "theora",
    "ffmpeg_image_transport_msgs/msg/FFMPEGPacket": "ffmpeg",
}
"""By message type."""

_HEADER = struct.Struct("<IIBII")
"""Height, width, is_bigendian, step, and the length of the encoding's name, which follows."""
_GZIP_MAGIC, _GZIP_WINDOW_BITS = b"\x1f\x8b", 31
_MAX_PIXEL_BYTES, _MAX_PLANES, _MAX_NAME = 16, 3, 64


def is_zstd(message: Any) -> bool:
    return getattr(message, "format", "") == "zstd"


def zstd_encoding(message: Any) -> str:
    """Of the image that it holds. Empty if the message is too short to say."""
    head = bytes(message.data[: _HEADER.size + _MAX_NAME])
    length = _HEADER.unpack_from(head)[-1] if len(head) >= _HEADER.size else 0
    return head[_HEADER.size :][:length].decode("latin-1")


def unpacked(message: Any) -> Any:
    """The Image in a `zstd` CompressedImage. Any other message comes back as it is."""
    if not is_zstd(message):
        return message
    content, encoding = bytes(message.data), zstd_encoding(message)
    try:
        height, width, is_bigendian, step, length = _HEADER.unpack_from(content)
        check_size("the image", max(width, step // _MAX_PIXEL_BYTES), height)
        content = content[_HEADER.size + length :]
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


def republish_command(topic: str, transport: str) -> str:
    """What turns video back into images. Humble reads the arguments, and Jazzy the parameters."""
    return (
        f"`ros2 run image_transport republish {transport} raw --ros-args "
        f"-p in_transport:={transport} -p out_transport:=raw "
        f"-r in/{transport}:={topic} -r out:={topic.rpartition('/')[0]}`"
    )
