"""ROS messages from our events, for a bag and a replay alike. rosbags makes them, without ROS."""

from collections.abc import Iterable, Iterator, Mapping
from functools import cache
from typing import Any, TypeAlias

import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.geometry import poses
from catslam_ros.geometry.camera import Camera
from catslam_ros.geometry.depth import DepthCamera
from catslam_ros.geometry.stereo_info import info_from_camera, infos_from_stereo
from catslam_ros.records.events import Device, Sensors
from catslam_ros.sensors import topic_names
from catslam_ros.sensors.frames import Mount

BASE_FRAME, ODOM_FRAME = "base_link", "odom"
IMAGE, CAMERA_INFO = "sensor_msgs/msg/Image", "sensor_msgs/msg/CameraInfo"
TRANSFORMS = "tf2_msgs/msg/TFMessage"
_ENCODINGS = {"uint8": "mono8", "uint16": "16UC1", "float32": "32FC1"}

Outgoing: TypeAlias = tuple[str, Any]
"""A topic, and a message for it."""


class Layout:
    """The topics and frames on which a recording's sensors are replayed or recorded."""

    def __init__(self, sensors: Sensors, moving: set[Camera | str], is_compact: bool) -> None:
        """`moving` is as in `Source`. If `is_compact`, images are grey and depth is in 16 bits."""
        self.sensors = sensors
        self.moving = moving
        self.is_compact = is_compact
        count = len(sensors.rig)
        stereo = sensors.stereo
        rig = ["camera"] if count == 1 else [f"camera_{number}" for number in range(count)]
        has_depth = isinstance(stereo, DepthCamera)
        self.cameras = [] if sensors.left_is_rig else rig
        self.pair = ["stereo/left", "stereo/right"] if stereo else []
        if has_depth:
            self.pair = [rig[0], f"{rig[0]}/depth"]
        self.settings: dict[str, Any] = {
            "ros.cameras": self.cameras or self.pair[:1],
            "ros.stereo": "stereo" if stereo and not has_depth else "",
            "ros.depth": topic_names.raw_images(self.pair[1]) if has_depth else "",
            "ros.base_frame": BASE_FRAME,
            "ros.mounts": [],
            "depth_unit_m": 0.0,
        }
        """With which the nodes hear these topics."""
        lenses = dict(zip(self.cameras, sensors.rig, strict=False))
        if stereo:
            lenses |= zip(self.pair, (stereo.left, stereo.right), strict=True)
        self.topics = {name: topic_names.raw_images(name) for name in lenses}
        """By the sensor's name."""
        self.types = dict.fromkeys(self.topics.values(), IMAGE)
        """By topic."""
        self.types |= {f"{name}/camera_info": CAMERA_INFO for name in lenses}
        self._frames = {name: name.replace("/", "_") for name in lenses}
        self._infos = {name: info_from_camera(lens) for name, lens in lenses.items()}
        fixed = {name: lens for name, lens in lenses.items() if lens not in moving}
        self._fixed = {self._frames[n]: (BASE_FRAME, lens.mount) for n, lens in fixed.items()}
        if stereo:
            left, right = (self._frames[name] for name in self.pair)
            if has_depth:
                self._fixed[right] = left, tuple(poses.to_xyz_quat(stereo.left_from_right).tolist())
                self._frames[self.pair[1]] = (
                    left if stereo.left.mount == stereo.right.mount else right
                )
                return
            self._infos |= zip(self.pair, infos_from_stereo(stereo), strict=True)
            if stereo.left in moving:
                self._fixed.pop(right, None)  # The CameraInfo holds the baseline.

    def add_device(self, device: Device, topic: str, frame: str, message_type: str) -> None:
        self.topics[device.name] = topic
        self.types[topic] = message_type
        self._frames[device.name] = frame
        if device.mount and device.name not in self.moving:
            self._fixed[frame] = BASE_FRAME, device.mount

    def header(self, sensor: str, stamp_ns: int) -> Any:
        return header(stamp_ns, self._frames[sensor])

    def fixed_mounts(self, stamp_ns: int) -> Any:
        """The message for /tf_static."""
        return transforms(stamp_ns, self._fixed)

    def moved(
        self, stamp_ns: int, sensors: Iterable[str], mounts: Iterable[Mount | None]
    ) -> Iterator[Outgoing]:
        """The message for /tf, if any of these sensors has a mount of its own at this stamp."""
        both = zip(sensors, mounts, strict=False)
        if links := {self._frames[name]: (BASE_FRAME, mount) for name, mount in both if mount}:
            yield "tf", transforms(stamp_ns, links)

    def image(
        self, camera: str, pixels: Array, stamp_ns: int, own: Camera | None = None
    ) -> Iterator[Outgoing]:
        """A camera's CameraInfo, and its image. A device gives its `own` lens each time."""
        stamped = self.header(camera, stamp_ns)
        info = info_from_camera(own) if own else self._infos[camera]
        matrices = (np.array(values, float) for values in (info.d, info.k, info.r, info.p))
        lens = info.height, info.width, info.distortion_model, *matrices
        whole = new("RegionOfInterest", 0, 0, 0, 0, False)
        topic = topic_names.info_topic(self.topics[camera])
        yield topic, new("CameraInfo", stamped, *lens, 0, 0, whole)
        yield self.pixels(camera, pixels, stamp_ns)

    def pixels(self, camera: str, pixels: Array, stamp_ns: int) -> Outgoing:
        """The image alone, in grey, RGB or depth."""
        stamped = self.header(camera, stamp_ns)
        encoding = "rgb8" if pixels.ndim == 3 else _ENCODINGS[pixels.dtype.name]
        shape = *pixels.shape[:2], encoding, 0, pixels[:1].nbytes
        return self.topics[camera], new("Image", stamped, *shape, as_bytes(pixels))


@cache
def typestore(is_ros1: bool = False) -> Any:
    # It is slow to import, and a live node never needs it.
    from rosbags.typesys import Stores, get_typestore

    store = get_typestore(Stores.ROS1_NOETIC if is_ros1 else Stores.ROS2_JAZZY)
    if TRANSFORMS not in store.fielddefs:
        store.register({TRANSFORMS: typestore().fielddefs[TRANSFORMS]})
    return store


@cache
def _classes() -> dict[str, Any]:
    return {name.rpartition("/")[2]: each for name, each in typestore().types.items()}


def new(name: str, *fields: Any) -> Any:
    """A standard message, by its name without the package, with all its fields in order."""
    return _classes()[name](*fields)


def serialise(message: Any) -> bytes:
    return bytes(typestore().serialize_cdr(message, message.__msgtype__))


def as_bytes(values: Array) -> Array:
    return np.frombuffer(values.tobytes(), np.uint8)


def header(stamp_ns: int, frame: str) -> Any:
    return new("Header", new("Time", *divmod(int(stamp_ns), 10**9)), frame)


def transforms(stamp_ns: int, links: Mapping[str, tuple[str, Mount]]) -> Any:
    """A TFMessage, from each child's parent and `parent_from_child`."""
    items = []
    for child, (parent, values) in links.items():
        pose = new("Transform", new("Vector3", *values[:3]), new("Quaternion", *values[3:]))
        items.append(new("TransformStamped", header(stamp_ns, parent), child, pose))
    return new("TFMessage", items)
