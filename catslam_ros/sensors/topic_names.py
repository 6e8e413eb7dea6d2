"""The conventions of ROS for naming the topics and frames of cameras and odometry."""

COMPRESSED = "/compressed"


def raw_images(namespace: str) -> str:
    return f"{namespace}/image_raw"


def image_topics(name: str) -> list[tuple[str, bool]]:
    """The topics that a camera's name may mean, likeliest first, and whether each is compressed.

    A name may be a namespace or an image topic. Only the topics that exist can tell for sure.
    """
    name = name.rstrip("/")
    if name.endswith(COMPRESSED):
        return [(name, True)]
    itself = [(name, False), (name, True), (name + COMPRESSED, True)]
    within = [(raw_images(name), False), (raw_images(name) + COMPRESSED, True)]
    return itself + within if _is_image_topic(name) else within + itself


def info_topic(image_topic: str) -> str:
    namespace, slash, _ = image_topic.removesuffix(COMPRESSED).rpartition("/")
    return f"{namespace}{slash}camera_info"


def is_rectified(image_topic: str) -> bool:
    """By image_proc's naming."""
    return "_rect" in _leaf(image_topic)


def right_of(left: str) -> str:
    """The name of a stereo camera's other side. A name without `left` comes back unchanged."""
    return "right".join(left.rsplit("left", 1))


def stereo_sides(name: str) -> list[str]:
    """From a stereo camera's namespace, or from the name of its left camera."""
    if "left" in name and (name.endswith("left") or _is_image_topic(name)):
        return [name, right_of(name)]
    return [f"{name}/left", f"{name}/right"] if name else []


def is_tf(topic: str) -> bool:
    return _leaf(topic) == "tf"


def is_odom_frame(frame: str) -> bool:
    return "odom" in _leaf(frame)


def _is_image_topic(name: str) -> bool:
    return "image" in _leaf(name)


def _leaf(name: str) -> str:
    return name.rstrip("/").removesuffix(COMPRESSED).rpartition("/")[2]
