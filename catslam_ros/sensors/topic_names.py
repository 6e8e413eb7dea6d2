"""The conventions of ROS for naming the topics and frames of cameras and odometry."""

import re

from catslam_ros.errors import CatslamError

COMPRESSED, COMPRESSED_DEPTH, ZSTD = "/compressed", "/compressedDepth", "/zstd"
VIDEO_TRANSPORTS = {
    "theora_image_transport/msg/Packet": "theora",
    "ffmpeg_image_transport_msgs/msg/FFMPEGPacket": "ffmpeg",
}
"""image_transport's plugins that cannot be read, by message type."""
_ALIGNED_DEPTH = re.compile(r"\b(aligned_depth_to_\w+|depth_to_rgb)(/image_raw)?$")
"""A RealSense's and an Azure Kinect's."""


def without_transport(topic: str) -> str:
    return topic.removesuffix(COMPRESSED).removesuffix(COMPRESSED_DEPTH).removesuffix(ZSTD)


def raw_images(namespace: str) -> str:
    return f"{namespace}/image_raw"


def image_topics(name: str) -> list[tuple[str, bool]]:
    """The topics that a camera's name may mean, likeliest first, and whether each is compressed.

    A name may be a namespace or an image topic. Only the topics that exist can tell for sure.
    """
    name = name.rstrip("/")
    if name.endswith((COMPRESSED, ZSTD)):
        return [(name, True)]
    itself = [(name, False), (name, True), *_transports(name, COMPRESSED)[1:]]
    within = _transports(raw_images(name), COMPRESSED)
    if _leaf(name).startswith("infra"):  # A RealSense's
        within += _transports(f"{name}/image_rect_raw", COMPRESSED)
    return itself + within if _is_image_topic(name) else within + itself


def depth_topics(name: str) -> list[tuple[str, bool]]:
    """The same for a depth camera's depth.

    A RealSense aligns its depth only if it is asked to, so the sensor's own depth comes last.
    """
    name = name.rstrip("/")
    if name != without_transport(name):
        return [(name, True)]
    topics = [name, raw_images(name), f"{name}/image_rect_raw"]
    if (own := _ALIGNED_DEPTH.sub("depth", name)) != name:
        topics += [f"{own}/image_rect_raw", raw_images(own)]
    return [choice for topic in topics for choice in _transports(topic, COMPRESSED_DEPTH)]


def _transports(topic: str, compressed: str) -> list[tuple[str, bool]]:
    return [(topic, False), (topic + ZSTD, True), (topic + compressed, True)]


def republish_command(topic: str, transport: str) -> str:
    """What turns video back into images. Humble reads the arguments, and Jazzy the parameters."""
    return (
        f"`ros2 run image_transport republish {transport} raw --ros-args "
        f"-p in_transport:={transport} -p out_transport:=raw "
        f"-r in/{transport}:={topic} -r out:={topic.rpartition('/')[0]}`"
    )


def info_topic(image_topic: str) -> str:
    namespace, slash, _ = without_transport(image_topic).rpartition("/")
    return f"{namespace}{slash}camera_info"


def is_rectified(image_topic: str) -> bool:
    """By image_proc's naming."""
    return "_rect" in _leaf(image_topic)


def right_of(left: str) -> str:
    """The name of a stereo camera's other side. One that names no left side is unchanged."""
    if "left" not in left:
        return "infra2".join(left.rsplit("infra1", 1))
    return "right".join(left.rsplit("left", 1))


def stereo_sides(name: str) -> list[str]:
    """From a stereo camera's namespace, the name of its left camera, or `LEFT,RIGHT`."""
    if "," in name:
        sides = [side.strip(" []'\"") for side in name.split(",")]
        if len(sides) != 2 or not all(sides) or sides[0] == sides[1]:
            raise CatslamError(f"ros.stereo cannot be '{name}'; give two topics as LEFT,RIGHT")
        return sides
    is_side = name.endswith(("left", "left_ir", "infra1"))
    if right_of(name) != name and (is_side or _is_image_topic(name)):
        return [name, right_of(name)]
    return [f"{name}/left", f"{name}/right"] if name else []


def is_tf(topic: str) -> bool:
    return _leaf(topic) == "tf"


def is_odom_frame(frame: str) -> bool:
    return "odom" in _leaf(frame)


def _is_image_topic(name: str) -> bool:
    return "image" in _leaf(name)


def _leaf(name: str) -> str:
    return without_transport(name.rstrip("/")).rpartition("/")[2]
