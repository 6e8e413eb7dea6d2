"""The table of sensor kinds, which bags, folders, live topics, replays and the stages all read."""

from collections.abc import Iterable
from typing import Any

from catslam_ros.config import NO_DEPTH
from catslam_ros.geometry.camera import Camera
from catslam_ros.geometry.depth import DepthCamera
from catslam_ros.records.events import Event, Sensors
from catslam_ros.sensors import topic_names
from catslam_ros.sensors.encoding import CAMERA_INFO, Layout
from catslam_ros.sensors.kinds.cameras import DEPTH, RIG, STEREO
from catslam_ros.sensors.kinds.depth_cameras import DEPTH_CAMERA
from catslam_ros.sensors.kinds.gnss import GNSS
from catslam_ros.sensors.kinds.imu import IMU
from catslam_ros.sensors.kinds.kind import Kind
from catslam_ros.sensors.kinds.lasers import LASER
from catslam_ros.sensors.kinds.odometry import ODOMETRY

KINDS: list[Kind[Any]] = [ODOMETRY, RIG, STEREO, DEPTH, LASER, DEPTH_CAMERA, IMU, GNSS]


def device_kinds() -> dict[str, Kind[Any]]:
    """By name."""
    return {kind.name: kind for kind in KINDS if kind.topic}


def keyframe_device_kinds() -> list[Kind[Any]]:
    """Those that keyframes wait for. An IMU is for the odometry stage, and a fix may be late."""
    return [kind for kind in device_kinds().values() if kind not in (IMU, GNSS)]


def kind_of(event: Event) -> Kind[Any]:
    for kind in KINDS:
        if isinstance(event, kind.event):
            return kind
    raise TypeError(f"{type(event).__name__} is the event of no kind of sensor")


def stream_of(event: Event) -> str:
    """A device's own name, or else that of the kind, of which a robot has only one."""
    return getattr(event, "sensor", "") or kind_of(event).name


def pair_kind(sensors: Sensors) -> Kind[Any]:
    return DEPTH if isinstance(sensors.stereo, DepthCamera) else STEREO


def streams_of(sensors: Sensors) -> list[str]:
    """Those that keyframes wait for, in the order in which a recording gives equal stamps."""
    pair = [pair_kind(sensors).name] if sensors.stereo else []
    devices = [
        device.name for device in sensors.devices if device.kind not in (IMU.name, GNSS.name)
    ]
    return [*devices, *pair, *[RIG.name] * bool(sensors.rig)]


def pacer_of(sensors: Sensors) -> str:
    """The stream whose events are the frames: the named one, the cameras, or the first there is."""
    usual = [RIG.name] if sensors.rig else [*streams_of(sensors), ODOMETRY.name]
    return sensors.pacer or usual[0]


def layout_of(
    sensors: Sensors, moving: Iterable[Camera | str] = (), is_compact: bool = False
) -> Layout:
    """The topics and frames on which these sensors are replayed or recorded."""
    layout = Layout(sensors, set(moving), is_compact)
    for kind in device_kinds().values():
        layout.settings |= {f"ros.{each.setting}": [] for each in kind.inputs if each.setting}
        written = kind.inputs[-1]
        for number, device in enumerate(sensors.of_kind(kind.name)):
            topic = kind.topic.format(number)
            layout.add_device(device, topic, f"{kind.name}_{number}", written.type)
            if written.setting:
                layout.settings[f"ros.{written.setting}"].append(topic)
    if depths := [layout.topics[device.name] for device in sensors.depth_cameras]:
        layout.types |= dict.fromkeys(map(topic_names.info_topic, depths), CAMERA_INFO)
        layout.settings["ros.depth"] = ",".join([layout.settings["ros.depth"] or NO_DEPTH, *depths])
    return layout
