"""An IMU, which only the odometry stage reads. Split gyro and accel topics are two devices."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from catslam_ros.errors import CatslamError
from catslam_ros.records.events import ImuSample
from catslam_ros.sensors.encoding import Layout, Outgoing, new
from catslam_ros.sensors.kinds.kind import Input, Kind, Reading

_ZEROS = 0.0, 0.0, 0.0
_UNKNOWN = np.zeros(9)
_ABSENT = np.array([-1.0, *_UNKNOWN[1:]])
"""The covariances of a quantity whose noise is unknown, and of one that is not measured."""


def _decode(reading: Reading) -> ImuSample:
    (message,) = reading.messages
    (mount,) = reading.mounts
    assert mount
    turn = _half(message.angular_velocity, message.angular_velocity_covariance)
    force = _half(message.linear_acceleration, message.linear_acceleration_covariance)
    if not math.isfinite(sum(turn) + sum(force)):
        raise CatslamError(f"the IMU on {reading.sensor} sends NaN or infinity; check its driver")
    return ImuSample(reading.stamps_ns[0], reading.sensor, mount, turn, force)


def _half(vector: Any, covariance: Any) -> tuple[float, float, float]:
    return _ZEROS if covariance[0] == _ABSENT[0] else (vector.x, vector.y, vector.z)


def _encode(sample: ImuSample, layout: Layout) -> Iterator[Outgoing]:
    if sample.sensor in layout.moving:
        yield from layout.moved(sample.stamp_ns, [sample.sensor], [sample.mount])
    header = layout.header(sample.sensor, sample.stamp_ns)
    orientation = new("Quaternion", *_ZEROS, 1.0), _ABSENT
    turn = new("Vector3", *sample.angular_velocity), _UNKNOWN
    force = new("Vector3", *sample.acceleration), _UNKNOWN
    yield layout.topics[sample.sensor], new("Imu", header, *orientation, *turn, *force)


IMU = Kind(
    "imu",
    ImuSample,
    (Input("sensor_msgs/msg/Imu", "imu", queue_length=2000),),
    _decode,
    _encode,
    topic="imu_{}/data_raw",
)
