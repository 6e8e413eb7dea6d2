"""A toy barometric altimeter: all that a new kind of sensor needs, but for its entry in `KINDS`."""

from dataclasses import dataclass, replace

import numpy as np

from catslam_ros.errors import CatslamError
from catslam_ros.records.keyframes import UnaryFactor
from catslam_ros.sensors.encoding import new
from catslam_ros.sensors.kinds.kind import Input, Kind

GROUND_PA, PA_PER_M, SIGMA_M = 101_325.0, 12.0, 0.02


@dataclass(frozen=True)
class Altitude:
    """The event: the sensor's height above the map's origin."""

    stamp_ns: int
    sensor: str
    mount: tuple[float, ...]
    height_m: float


def decode(reading):
    if not (pressure_pa := reading.messages[0].fluid_pressure) > 0:
        raise CatslamError(f"{reading.sensor} gives no pressure; check its driver")
    height_m = (GROUND_PA - pressure_pa) / PA_PER_M
    return Altitude(reading.stamps_ns[0], reading.sensor, reading.mounts[0], height_m)


def encode(altitude, layout):
    header = layout.header(altitude.sensor, altitude.stamp_ns)
    pressure_pa = GROUND_PA - PA_PER_M * altitude.height_m
    yield layout.topics[altitude.sensor], new("FluidPressure", header, pressure_pa, 0.0)


def attach(keyframe, altitudes, _context):
    last, information = altitudes[-1], np.diag([0, 0, SIGMA_M**-2])
    factor = UnaryFactor.position((0, 0, last.height_m), information, last.mount[:3])
    return replace(keyframe, factors=(*keyframe.factors, factor))


ALTIMETER = Kind(
    "altimeter",
    Altitude,
    (Input("sensor_msgs/msg/FluidPressure"),),
    decode,
    encode,
    attach,
    topic="pressure",
)
