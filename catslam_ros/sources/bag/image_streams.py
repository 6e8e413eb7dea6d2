"""A bag's streams of images and of depth. docs/depth.md lists each driver's names.

`ros2 bag record -a` holds a topic for each transport of a stream, and only the best is used.
"""

import re
from collections.abc import Sequence
from itertools import takewhile

from catslam_ros.sensors import depth_messages, topic_names
from catslam_ros.sensors.kinds.cameras import IMAGES
from catslam_ros.sensors.kinds.lasers import CLOUD
from catslam_ros.sources.bag.survey import BagSurvey, Topic

_NOT_DEPTH = re.compile("confidence|disparity|passthrough")
_NOT_A_VIEW = re.compile("confidence|disparity|depth|body_index|preview|passthrough|stereo")
_OWN_CLOUDS = re.compile(r".*depth.*|points2|point_cloud/cloud_registered|mapping/fused_cloud")


def image_streams(bag: BagSurvey, named: Sequence[Topic] = ()) -> list[Topic]:
    """Each stream's best topic, by name. Those that settings have `named` are the best."""
    topics = bag.of_type(*IMAGES)
    readable = {plain_name(topic) for topic in topics if not topic.fault}
    best: dict[str, Topic] = {}
    for topic in sorted(topics, key=lambda topic: (topic not in named, *_demerit(topic))):
        is_unknown_transport = topic.fault and topic.type == IMAGES[1] and _base(topic) in readable
        if topic in named or not is_unknown_transport:
            best.setdefault(plain_name(topic), topic)
    return [topic for topic in topics if topic in best.values()]


def video_faults(bag: BagSurvey) -> dict[str, str]:
    """For each camera that was recorded only as video, by topic, what to do about it."""
    streams = set(map(plain_name, bag.of_type(*IMAGES)))
    return {
        topic.name: f"it is {transport} video, which cannot be read; start `ros2 bag record -a` "
        f"and {topic_names.republish_command(topic.name, transport)}, then play this bag, and use "
        "the new one"
        for topic in bag.topics.values()
        if (transport := topic_names.VIDEO_TRANSPORTS.get(topic.type))
        and _base(topic) not in streams
    }


def _demerit(topic: Topic) -> tuple[bool, ...]:
    """Raw and zstd lose nothing. compressedDepth suits only depth, and JPEG only a view."""
    ending = topic.name.strip("/").removeprefix(plain_name(topic))
    suited = topic_names.COMPRESSED_DEPTH if is_depth(topic) else topic_names.COMPRESSED
    return bool(topic.fault), bool(ending), ending != topic_names.ZSTD, ending != suited


def plain_name(topic: Topic) -> str:
    return topic_names.without_transport(topic.name).strip("/")


def _base(topic: Topic) -> str:
    return topic.name.strip("/").rpartition("/")[0]


def is_depth(topic: Topic) -> bool:
    """An infrared camera may send 16UC1 too, so the name must agree. OAK calls its `stereo`."""
    is_named = "depth" in "/".join(_parts(topic)[-2:]).lower() or _parts(topic)[-2:-1] == ["stereo"]
    is_float = depth_messages.encoding_of(topic.first) == "32FC1"
    is_encoded = depth_messages.may_be_depth(topic.first)
    return (
        is_encoded and (is_named or is_float) and not _NOT_DEPTH.search(plain_name(topic).lower())
    )


def shows_depth(topic: Topic) -> bool:
    """Whether it is depth or is made from it, and so is no camera of its own."""
    leaves = "/".join(_parts(topic)[-2:]).lower()
    is_plain_view = not depth_messages.may_be_depth(topic.first) and "depth_cam" in leaves
    return is_depth(topic) or bool(re.search("depth|confidence", leaves) and not is_plain_view)


def depth_cameras(
    everything: list[Topic], images: list[Topic], depths: list[Topic]
) -> dict[str, list[Topic]]:
    """Each device's best image and depth, by its namespace. An empty list allows `everything`."""
    found = [topic for topic in everything if is_depth(topic)]
    views = [topic for topic in everything if topic not in found + depths]
    devices: dict[str, list[list[Topic]]] = {}
    for depth in depths or found:
        usable = [v for v in views if not _NOT_A_VIEW.search(_within(v, _root(v, depth)))]
        nearest = max((len(_root(view, depth)) for view in usable), default=0)
        for view in images if images and depths else usable:
            root = _root(view, depth)
            is_beside = len(root) == nearest and (depths or nearest >= len(_parts(depth)) - 2)
            if (is_beside or view.frame == depth.frame or (images and depths)) and (
                view in (images or views)
            ):
                devices.setdefault("/".join(root), []).append([view, depth])
    return {root: max(pairs, key=_merit) for root, pairs in devices.items()}


def is_own_cloud(bag: BagSurvey, cloud: Topic, image: Topic, depth: Topic) -> bool:
    """Whether a PointCloud2 only repeats the depth camera's depth."""
    if cloud.type != CLOUD:
        return False
    root = _root(image, depth)
    frames = {image.frame, *(t.frame for t in bag.of_type(*IMAGES) if t is depth or is_depth(t))}
    if _parts(cloud)[: len(root)] != root:
        return cloud.frame in (image.frame, depth.frame)
    name = _within(cloud, root)
    return cloud.frame in frames or bool(_OWN_CLOUDS.fullmatch(name) or (root and name == "points"))


def _merit(pair: list[Topic]) -> tuple[bool, ...]:
    """Infrared images show the projector's dots. The rest saves work, or keeps the colour."""
    image, depth = pair
    name = _within(image, _root(image, depth))
    return (
        not image.fault and not depth.fault,
        not re.search(r"infra|(\b|_)ir\b", name),
        "right" not in name,
        image.frame == depth.frame,
        bool(re.search("rgb|color", name)) and "gray" not in name,
        "rect" in name,
        "rgb" in name,
        image.type == IMAGES[0],
        depth.type == IMAGES[0],
    )


def _parts(topic: Topic) -> list[str]:
    return plain_name(topic).split("/")


def _root(first: Topic, second: Topic) -> list[str]:
    """The namespace that two topics share."""
    both = zip(_parts(first)[:-1], _parts(second)[:-1], strict=False)
    return [part for part, _ in takewhile(lambda two: two[0] == two[1], both)]


def _within(topic: Topic, root: list[str]) -> str:
    return "/".join(_parts(topic)[len(root) :]).lower()
