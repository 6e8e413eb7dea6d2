"""Which of a bag's topics to use. Settings choose; left at their defaults, the types do."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable
from itertools import permutations
from typing import Any

from catslam_ros.config import NO_CAMERA, RosConfig
from catslam_ros.errors import CatslamError
from catslam_ros.records.findings import name_fault
from catslam_ros.sensors import messages, topic_names
from catslam_ros.sensors.calibration import given_mounts
from catslam_ros.sensors.encoding import CAMERA_INFO
from catslam_ros.sensors.frames import Mount
from catslam_ros.sensors.kinds.cameras import IMAGES
from catslam_ros.sensors.kinds.kind import Kind
from catslam_ros.sensors.kinds.lasers import LASER
from catslam_ros.sensors.kinds.odometry import ODOMETRY
from catslam_ros.sensors.kinds.table import device_kinds
from catslam_ros.sources.bag.housings import face_apart, most_forward, repeats_any, share_housing
from catslam_ros.sources.bag.image_streams import (
    depth_cameras,
    image_streams,
    is_depth,
    is_own_cloud,
    plain_name,
    shows_depth,
    video_faults,
)
from catslam_ros.sources.bag.survey import BagSurvey, Topic

_DEFAULTS = RosConfig()


def choices_made(ros: RosConfig) -> list[str]:
    """The settings that choose or place a bag's sensors, and are not at their defaults."""
    devices = [i.setting for kind in device_kinds().values() for i in kind.inputs if i.setting]
    names = "cameras", "stereo", "depth", "mounts", *devices, "odometry_topic", "base_frame"
    made = [name for name in names if getattr(ros, name) != getattr(_DEFAULTS, name)]
    is_none = {"imu": not ros.imu_topics, "gnss": not ros.gnss_topics}
    return [f"ros.{name}" for name in made if not is_none.get(name)]


def choose_depth(bag: BagSurvey, ros: RosConfig) -> tuple[list[Topic], list[Topic]] | None:
    """The images that recognise places, and the first one with its depth. None without depth."""
    if (ros.depth and not ros.own_depth) or ros.stereo or _wants_no_camera(ros):
        return None
    rig = _named_rig(bag, ros)
    images = _names(bag.of_type(*IMAGES))
    depths = [_depth(bag, ros.own_depth)] if ros.depth else []
    streams = image_streams(bag, rig + depths)
    devices = list(depth_cameras(streams, rig[:1], depths).values())
    if not devices:
        if depths:
            _refuse_video(bag)
            raise _ambiguous(bag, "images", images, "ros.cameras")
        return None
    devices = [two for two in devices if not face_apart(bag, *two)] or devices
    if len({re.sub("[0-9]+", "0", image.name) for image, _ in devices}) > 1:
        if not (ahead := most_forward(bag, ros, [depth for _, depth in devices])):
            names = (depth.name for _, depth in devices)
            raise _ambiguous(bag, "depth cameras", names, "ros.depth")
        devices = [two for two in devices if two[1] is ahead]
    image, depth = max(devices, key=lambda pair: len(pair[1].name)) if rig else devices[0]
    info = camera_info(bag, image)
    if not ros.depth and not (info and messages.camera_info(info.first).k[0]):
        fault = f"{image.name} has no calibrated CameraInfo; record one"
        name_fault("depth_unused", f"{depth.name} is not used: {fault}")
        return None
    return rig or [image for image, _ in devices], [image, depth]


def _depth(bag: BagSurvey, name: str) -> Topic:
    images = _names(bag.of_type(*IMAGES))
    for choice, _ in topic_names.depth_topics(name):
        if topic := images.get(choice.strip("/")):
            return topic
    raise _absent(bag, "ros.depth", name, (n for n, topic in images.items() if is_depth(topic)))


def choose_depth_cameras(
    bag: BagSurvey,
    ros: RosConfig,
    sides: list[Topic],
    has_camera: bool,
    fault_of: Callable[[Topic], str],
) -> list[Topic]:
    """Those that only draw the map. `sides` are the topics of the stereo or depth camera.

    One with a fault is an error if it was asked for, and is otherwise passed over.
    """
    chosen: list[Topic] = []
    if ros.depth:
        for topic in dict.fromkeys(_depth(bag, name) for name in ros.depth_cameras):
            if fault := fault_of(topic):
                raise CatslamError(f"{topic.name} cannot be used: {fault}")
            chosen += [topic] * (topic not in sides)
        return chosen
    # A sensor's own depth has a wider view than its copy that is aligned to an image.
    found = sorted(filter(is_depth, image_streams(bag)), key=lambda topic: len(topic.name))
    faults = {topic: fault_of(topic) for topic in found}
    named: list[Topic] = []
    for topic in sorted(found, key=lambda topic: bool(faults[topic])):
        if any(share_housing(bag, topic, other) for other in (*sides, *chosen, *named)):
            continue
        if faults[topic]:
            name_fault("depth_unused", f"{topic.name} is not used: {faults[topic]}")
        (named if faults[topic] else chosen).append(topic)
    lasers = bag.of_type(*LASER.types)
    if not has_camera and all(repeats_any(bag, laser, chosen) for laser in lasers):
        return []  # Only their clouds can pace the keyframes.
    return sorted(chosen, key=lambda topic: topic.name)


def without_absent_camera(bag: BagSurvey, ros: RosConfig) -> RosConfig:
    """The settings, with no camera if the bag's images are all depth and it has a laser."""
    streams = image_streams(bag)
    is_all_depth = streams and all(map(is_depth, streams)) and not video_faults(bag)
    if ros.cameras == _DEFAULTS.cameras and is_all_depth and bag.of_type(*LASER.types):
        return ros.model_copy(update={"cameras": [NO_CAMERA]})
    return ros


def _wants_no_camera(ros: RosConfig) -> bool:
    return ros.cameras == [NO_CAMERA] and not ros.has_pairs


def _named_rig(bag: BagSurvey, ros: RosConfig) -> list[Topic]:
    is_named = ros.cameras not in ([], [NO_CAMERA], _DEFAULTS.cameras)
    return [_camera(bag, name, "ros.cameras") for name in ros.cameras] if is_named else []


def choose_cameras(
    bag: BagSurvey, ros: RosConfig, has_fixes: bool = False
) -> tuple[list[Topic], list[Topic]]:
    """The images that recognise places, and a stereo camera's left and right or none.

    Both are empty for a robot that has only lasers, or fixes.
    """
    if _wants_no_camera(ros):
        return [], []
    found = _cameras(bag)
    if not found:
        _refuse_video(bag)
    if not bag.of_type(*IMAGES):
        if not (has_fixes or bag.of_type(*LASER.types)):
            raise CatslamError(
                f"{bag.path} has no Image or CompressedImage topic, and no LaserScan or "
                "PointCloud2; record a camera or a laser"
            )
        return _named_rig(bag, ros), _stereo(bag, ros, [])
    rig = _named_rig(bag, ros)
    stereo = _stereo(bag, ros, rig)
    if rig:
        return rig, stereo
    for topic, fault in video_faults(bag).items():
        name_fault("camera_unused", f"{topic} is not used: {fault}")
    others = {name: topic for name, topic in found.items() if topic not in stereo}
    if usual := others.get(_DEFAULTS.cameras[0]):
        return [usual], stereo
    if stereo and not others:
        return stereo[:1], stereo
    # Names that differ only by a number are the cameras of one rig.
    if len({re.sub("[0-9]+", "0", name) for name in others}) != 1:
        raise _ambiguous(bag, "cameras", found or _names(bag.of_type(*IMAGES)), "ros.cameras")
    return [others[name] for name in sorted(others, key=lambda name: (len(name), name))], stereo


def _stereo(bag: BagSurvey, ros: RosConfig, rig: list[Topic]) -> list[Topic]:
    found = _cameras(bag)
    pairs = {
        name.removesuffix("/left").removesuffix("/infra1"): [left, found[other]]
        for name, left in found.items()
        if (other := topic_names.right_of(name)) != name and other in found
    } or _calibrated_pair(bag, found)
    if ros.stereo:
        if ros.stereo.strip("/") in pairs:
            return pairs[ros.stereo.strip("/")]
        sides = topic_names.stereo_sides(ros.stereo)
        if sides[0] == f"{ros.stereo}/left" and not all(_find_camera(bag, side) for side in sides):
            _refuse_video(bag, ros.stereo)
            raise _absent(bag, "ros.stereo", ros.stereo, pairs)
        return [_camera(bag, side, "ros.stereo") for side in sides]
    named = set(map(_namespace, rig))
    pairs = {name: two for name, two in pairs.items() if named.isdisjoint(map(_namespace, two))}
    if len(pairs) > 1:
        raise _ambiguous(bag, "stereo cameras", pairs, "ros.stereo")
    return next(iter(pairs.values()), [])


def _calibrated_pair(bag: BagSurvey, cameras: dict[str, Topic]) -> dict[str, list[Topic]]:
    """Two cameras of any names, if they share a rectified lens and one's P holds a baseline."""
    infos = {name: camera_info(bag, images) for name, images in cameras.items()}
    ps = {name: messages.camera_info(info.first).p for name, info in infos.items() if info}
    return {
        f"{left},{right}": [cameras[left], cameras[right]]
        for left, right in permutations(ps, 2)
        if ps[left][:3] == ps[right][:3] and ps[right][3] < ps[left][3] == 0
    }


def _cameras(bag: BagSurvey) -> dict[str, Topic]:
    """By namespace, or by topic where a namespace has several images and none is `image_raw`."""
    spaces: dict[str, dict[str, Topic]] = defaultdict(dict)
    for topic in image_streams(bag):
        if not shows_depth(topic):
            spaces[_namespace(topic)][plain_name(topic)] = topic
    found = {}
    for space, images in spaces.items():
        if space and len(images) == 1:
            found[space] = next(iter(images.values()))
        elif raw := images.get(topic_names.raw_images(space)):
            found[space] = raw
        else:
            found |= images
    return found


def _camera(bag: BagSurvey, name: str, setting: str) -> Topic:
    if (topic := _find_camera(bag, name)) is None:
        _refuse_video(bag, name)
        raise _absent(bag, setting, name, _names(bag.of_type(*IMAGES)))
    return topic


def _refuse_video(bag: BagSurvey, name: str = "") -> None:
    """If a camera under this name was recorded only as video, that is why it was not found."""
    for topic, fault in video_faults(bag).items():
        if f"{topic}/".startswith(f"/{name.strip('/')}/" if name else "/"):
            raise CatslamError(f"{topic} in {bag.path} cannot be used: {fault}")


def _find_camera(bag: BagSurvey, name: str) -> Topic | None:
    """The topic that a node would subscribe to, or else the only images in that namespace."""
    images = _names(bag.of_type(*IMAGES))
    name = name.strip("/")
    named = (images[topic] for topic, _ in topic_names.image_topics(name) if topic in images)
    return next(named, None) or _cameras(bag).get(name)


def _namespace(images: Topic) -> str:
    return plain_name(images).rpartition("/")[0]


def camera_info(bag: BagSurvey, images: Topic) -> Topic | None:
    """The one beside the images, or else the only one in their frame."""
    infos = _names(bag.of_type(CAMERA_INFO))
    for name in topic_names.info_topic(images.name), f"{plain_name(images)}/camera_info":
        if beside := infos.get(name.strip("/")):
            return beside
    taken = {topic_names.info_topic(other.name).strip("/") for other in bag.of_type(*IMAGES)}
    alike = [
        info for name, info in infos.items() if info.frame == images.frame and name not in taken
    ]
    return alike[0] if len(alike) == 1 else None


def placed_by_settings(
    bag: BagSurvey, ros: RosConfig, sides: list[Topic], cameras: list[Topic]
) -> dict[Topic, Mount]:
    """`ros.mounts` by image topic. A stereo camera's name stands for its left side."""
    placed = {}
    used = sides[:1] + cameras
    named = [_depth(bag, name) for name in ros.depth_cameras]
    found = [] if ros.depth else filter(is_depth, image_streams(bag))
    depths = _names([topic for topic in (*named, *found) if topic not in sides])
    for name, mount in given_mounts(ros.mounts).items():
        meant = (depths.get(choice.strip("/")) for choice, _ in topic_names.depth_topics(name))
        if depth := next(filter(None, meant), None):
            placed[depth] = mount
            continue
        left = _find_camera(bag, topic_names.stereo_sides(name)[0])
        images = left if left in used else _camera(bag, name, "ros.mounts")
        if images is None or images not in used:
            choices = ", ".join(_names(used))
            raise CatslamError(f"ros.mounts cannot place '{name}'; choose from {choices}")
        placed[images] = mount
    return placed


def choose_devices(
    bag: BagSurvey,
    ros: RosConfig,
    kind: Kind[Any],
    fault_of: Callable[[Topic], str],
    with_depth: tuple[list[Topic], list[Topic]] | None,
    depths: list[Topic],
) -> list[Topic]:
    """One with a fault is an error if it was asked for, and is otherwise passed over.

    `with_depth` is from `choose_depth`, and `depths` from `choose_depth_cameras`. Those cameras'
    own clouds are not used as well.
    """
    settings = {each.setting: each.type for each in kind.inputs if each.setting}
    named = [
        _named(bag, message_type, name, f"ros.{setting}")
        for setting, message_type in settings.items()
        for name in getattr(ros, setting)
    ]
    chosen = []
    for topic in named or bag.of_type(*kind.types):
        is_repeat = with_depth and is_own_cloud(bag, topic, *with_depth[1])
        if not named and (is_repeat or repeats_any(bag, topic, depths)):
            continue
        if not (fault := fault_of(topic)):
            chosen.append(topic)
        elif named:
            raise CatslamError(f"{topic.name} cannot be used: {fault}")
        else:
            name_fault(f"{kind.name}_unused", f"{topic.name} is not used: {fault}")
    if settings and not named and len({topic.frame for topic in chosen}) < len(chosen):
        choosers = "=NAME or ".join(f"ros.{setting}" for setting in settings)
        raise _ambiguous(bag, f"{kind.name} topics, some from one sensor", _names(chosen), choosers)
    return chosen


def choose_odometry(bag: BagSurvey, ros: RosConfig, is_needed: bool) -> Topic | None:
    found = _names(bag.of_type(*ODOMETRY.types))
    name = ros.odometry_topic
    what, setting = "odometry topics", "ros.odometry_topic"
    on_tf = list(bag.tf_odometry.values())
    if topic_names.is_tf(name):
        on_tf = [topic for topic in on_tf if topic.name.split()[0].strip("/") == name.strip("/")]
        if not on_tf:
            raise CatslamError(
                f"{bag.path} has no transform on {name} from a frame named like 'odom'; "
                "unset ros.odometry_topic"
            )
        found = {}
    elif name != _DEFAULTS.odometry_topic or name in found:
        return _named(bag, ODOMETRY.types[0], name, setting)
    if not found:
        what, setting = "frames that move in an odom frame", "ros.base_frame"
        found = {topic.frame: topic for topic in on_tf}
        if ros.base_frame:
            found = {f: t for f, t in found.items() if bag.frames.mount(f, ros.base_frame)} or found
    if len(found) > 1 and is_needed:
        raise _ambiguous(bag, what, found, setting)
    return next(iter(found.values())) if len(found) == 1 else None


def choose_base(
    bag: BagSurvey, ros: RosConfig, odometry: Topic | None, has_camera: bool
) -> tuple[str, Topic | None]:
    """The base's frame, and the odometry if it can still be used.

    With no camera, a laser that TF does not join to the base is the base itself.
    """
    base = ros.base_frame.lstrip("/") or (odometry and odometry.frame) or "base_link"
    named = {name.strip("/") for name in (*ros.scans, *ros.clouds)}
    lasers = [
        t for name, t in _names(bag.of_type(*LASER.types)).items() if name in named or not named
    ]
    is_joined = any(bag.frames.mount(base, laser.frame, jointed=True) for laser in lasers)
    if has_camera or ros.base_frame or is_joined or not lasers:
        return base, odometry
    laser = min(lasers, key=lambda topic: topic.type != LASER.types[0])
    if odometry:
        name_fault(
            "odometry_unused",
            f"{odometry.name} is not used: there is no static transform from '{base}' to "
            f"'{laser.frame}'; record /tf_static",
        )
    return laser.frame, None


def _names(topics: list[Topic]) -> dict[str, Topic]:
    return {topic.name.strip("/"): topic for topic in topics}


def _named(bag: BagSurvey, kind: str, name: str, setting: str) -> Topic:
    if name.strip("/") not in (found := _names(bag.of_type(kind))):
        raise _absent(bag, setting, name, found)
    return found[name.strip("/")]


def _ambiguous(bag: BagSurvey, what: str, names: Iterable[str], setting: str) -> CatslamError:
    return CatslamError(
        f"{bag.path} has these {what}: {', '.join(names)}; choose with --set {setting}=NAME"
    )


def _absent(bag: BagSurvey, setting: str, name: str, choices: Iterable[str]) -> CatslamError:
    fix = f"choose from {listed}" if (listed := ", ".join(choices)) else "it has none, so unset it"
    return CatslamError(f"{setting} names '{name}', which is not in {bag.path}; {fix}")
