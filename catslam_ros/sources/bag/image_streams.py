"""One topic for each stream of images. `ros2 bag record -a` holds one for each transport."""

from collections.abc import Sequence

from catslam_ros.sensors import topic_names, transports
from catslam_ros.sensors.kinds.cameras import IMAGES
from catslam_ros.sources.bag.depth_selection import is_depth
from catslam_ros.sources.bag.survey import BagSurvey, Topic


def image_streams(bag: BagSurvey, named: Sequence[Topic] = ()) -> list[Topic]:
    """Each stream's best topic, by name. Those that settings have `named` are the best."""
    topics = bag.of_type(*IMAGES)
    readable = {_plain(topic) for topic in topics if not topic.fault}
    best: dict[str, Topic] = {}
    for topic in sorted(topics, key=lambda topic: (topic not in named, *_demerit(topic))):
        is_unknown_transport = topic.fault and topic.type == IMAGES[1] and _base(topic) in readable
        if topic in named or not is_unknown_transport:
            best.setdefault(_plain(topic), topic)
    return [topic for topic in topics if topic in best.values()]


def video_faults(bag: BagSurvey) -> dict[str, str]:
    """For each camera that was recorded only as video, by topic, what to do about it."""
    streams = set(map(_plain, bag.of_type(*IMAGES)))
    return {
        topic.name: f"it is {transport} video, which cannot be read; start `ros2 bag record -a` "
        f"and {transports.republish_command(topic.name, transport)}, then play this bag, and use "
        "the new one"
        for topic in bag.topics.values()
        if (transport := transports.VIDEO_TRANSPORTS.get(topic.type))
        and _base(topic) not in streams
    }


def _demerit(topic: Topic) -> tuple[bool, ...]:
    """Raw and zstd lose nothing. compressedDepth suits only depth, and JPEG only a view."""
    ending = topic.name.removeprefix(_plain(topic))
    suited = topic_names.COMPRESSED_DEPTH if is_depth(topic) else topic_names.COMPRESSED
    return bool(topic.fault), bool(ending), ending != topic_names.ZSTD, ending != suited


def _plain(topic: Topic) -> str:
    return topic_names.without_transport(topic.name)


def _base(topic: Topic) -> str:
    return topic.name.rpartition("/")[0]
