"""Writes an mcap bag, on the topics and in the frames that `catslam replay` uses."""

from collections.abc import Iterable, Mapping
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
from rosbags import interfaces as ros
from rosbags.rosbag2 import StoragePlugin, Writer
from rosbags.typesys import Stores, get_typestore

from catslam_ros.arrays import Array, Image
from catslam_ros.formats.drafts import drafted_folder
from catslam_ros.geometry.camera import Camera
from catslam_ros.geometry.clouds import Scan
from catslam_ros.geometry.depth import DepthCamera
from catslam_ros.geometry.stereo_info import info_from_camera, infos_from_stereo
from catslam_ros.records.events import DepthFrame, Event, OdometrySample, Sensors, StereoFrame
from catslam_ros.sensors.depth_units import in_millimetres

METADATA_FILE = "metadata.yaml"
_BASE, _ODOM, _SIDES = "base_link", "odom", ("stereo/left", "stereo/right")
_FLOAT32 = 7


def write_bag(
    path: Path,
    sensors: Sensors,
    laser_mounts: Mapping[str, tuple[float, ...]],
    events: Iterable[Event],
) -> None:
    with (
        drafted_folder(path, METADATA_FILE) as draft,
        # Version 9 spells QoS in a way that releases before Jazzy cannot read.
        Writer(draft, version=8, storage_plugin=StoragePlugin.MCAP) as writer,
    ):
        recorder, events = _Recorder(writer, sensors), iter(events)
        for first in list(islice(events, 1)):
            recorder.write_mounts(first.stamp_ns, laser_mounts)
            for event in chain([first], events):
                recorder.write(event)


class _Recorder:
    """A serialiser of sensor events into a bag's ROS messages."""

    def __init__(self, writer: Writer, sensors: Sensors) -> None:
        self._writer, self._store = writer, get_typestore(Stores.ROS2_JAZZY)
        self._types = {name.rpartition("/")[2]: kind for name, kind in self._store.types.items()}
        self._connections: dict[str, ros.Connection] = {}
        count = 0 if sensors.left_is_rig else len(sensors.rig)
        self._cameras = ["camera"] if count == 1 else [f"camera_{n}" for n in range(count)]
        self._lenses: dict[str, Camera] = dict(zip(self._cameras, sensors.rig, strict=False))
        self._infos = {name: info_from_camera(lens) for name, lens in self._lenses.items()}
        self._has_depth = isinstance(sensors.stereo, DepthCamera)
        if (stereo := sensors.stereo) and self._has_depth:
            self._cameras = self._cameras or ["camera"]
            self._depth = f"{self._cameras[0]}/depth"
            self._lenses |= {self._cameras[0]: stereo.left, self._depth: stereo.right}
            self._infos = {name: info_from_camera(lens) for name, lens in self._lenses.items()}
        elif stereo:
            self._lenses |= zip(_SIDES, (stereo.left, stereo.right), strict=True)
            self._infos |= zip(_SIDES, infos_from_stereo(stereo), strict=True)
        self._lasers = {name: f"laser_{number}" for number, name in enumerate(sensors.lasers)}

    def write_mounts(self, stamp_ns: int, lasers: Mapping[str, tuple[float, ...]]) -> None:
        mounts = {name: lens.mount for name, lens in self._lenses.items()}
        mounts |= {self._lasers[name]: mount for name, mount in lasers.items()}
        transforms = [self._transform(stamp_ns, _BASE, *item) for item in mounts.items()]
        self._put("tf_static", stamp_ns, self._new("TFMessage", transforms))

    def write(self, event: Event) -> None:
        if isinstance(event, OdometrySample):
            self._odometry(event)
        elif isinstance(event, Scan):
            self._scan(event)
        elif isinstance(event, DepthFrame):
            depth = in_millimetres(event.depth_m)
            self._images([self._depth], [depth], event.stamp_ns + event.lag_ns)
        elif isinstance(event, StereoFrame):
            self._images(_SIDES, (event.left, event.right), event.stamp_ns)
        elif self._cameras:
            self._images(self._cameras, event.images, event.stamp_ns)

    def _odometry(self, sample: OdometrySample) -> None:
        new, stamp_ns, values = self._new, sample.stamp_ns, sample.xyz_quat
        pose = new("Pose", new("Point", *values[:3]), new("Quaternion", *values[3:]))
        still = new("Twist", *[new("Vector3", 0.0, 0.0, 0.0)] * 2)
        state = new("PoseWithCovariance", pose, np.zeros(36))
        speed = new("TwistWithCovariance", still, np.zeros(36))
        self._put(
            "odom", stamp_ns, new("Odometry", self._header(stamp_ns, _ODOM), _BASE, state, speed)
        )
        self._put(
            "tf", stamp_ns, new("TFMessage", [self._transform(stamp_ns, _ODOM, _BASE, values)])
        )

    def _scan(self, scan: Scan) -> None:
        columns = [scan.points, scan.reflectance] if len(scan.reflectance) else [scan.points]
        rows, name = np.column_stack(columns).astype("<f4"), self._lasers[scan.sensor]
        channels = enumerate(("x", "y", "z", "intensity")[: rows.shape[1]])
        fields = [self._new("PointField", axis, 4 * at, _FLOAT32, 1) for at, axis in channels]
        cloud = self._new(
            "PointCloud2", self._header(scan.stamp_ns, name), 1, len(rows), fields, False,
            4 * len(fields), rows.nbytes, _bytes(rows), True,
        )  # fmt: skip
        self._put(f"{name}/points", scan.stamp_ns, cloud)

    def _images(self, names: Iterable[str], images: Iterable[Image], stamp_ns: int) -> None:
        for name, pixels in zip(names, images, strict=True):
            header, info = self._header(stamp_ns, name), self._infos[name]
            matrices = (np.array(values, float) for values in (info.d, info.k, info.r, info.p))
            whole = self._new("RegionOfInterest", 0, 0, 0, 0, False)
            start = header, info.height, info.width
            calibration = self._new(
                "CameraInfo", *start, info.distortion_model, *matrices, 0, 0, whole
            )
            self._put(f"{name}/camera_info", stamp_ns, calibration)
            encoding = "16UC1" if pixels.dtype == np.uint16 else "mono8"
            image = self._new("Image", *start, encoding, 0, pixels[0].nbytes, _bytes(pixels))
            self._put(f"{name}/image_raw", stamp_ns, image)

    def _transform(self, stamp_ns: int, parent: str, child: str, values: tuple[float, ...]) -> Any:
        new = self._new
        pose = new("Transform", new("Vector3", *values[:3]), new("Quaternion", *values[3:]))
        return new("TransformStamped", self._header(stamp_ns, parent), _frame(child), pose)

    def _header(self, stamp_ns: int, name: str) -> Any:
        return self._new("Header", self._new("Time", *divmod(int(stamp_ns), 10**9)), _frame(name))

    def _new(self, kind: str, *fields: Any) -> Any:
        return self._types[kind](*fields)

    def _put(self, topic: str, stamp_ns: int, message: Any) -> None:
        kind = message.__msgtype__
        if topic not in self._connections:
            self._connections[topic] = self._writer.add_connection(
                f"/{topic}", kind, typestore=self._store, offered_qos_profiles=[_qos(topic)]
            )
        raw = self._store.serialize_cdr(message, kind)
        self._writer.write(self._connections[topic], stamp_ns, raw)


def _qos(topic: str) -> ros.Qos:
    """The player publishes with this, so the mounts reach a node that starts late."""
    kept = ros.QosDurability.TRANSIENT_LOCAL if topic == "tf_static" else ros.QosDurability.VOLATILE
    unset = ros.QosTime(0, 0)
    return ros.Qos(
        ros.QosHistory.KEEP_LAST, 10, ros.QosReliability.RELIABLE, kept,
        unset, unset, ros.QosLiveliness.AUTOMATIC, unset, False,
    )  # fmt: skip


def _frame(name: str) -> str:
    return name.replace("/", "_")


def _bytes(values: Array) -> Array:
    return np.frombuffer(values.tobytes(), np.uint8)
