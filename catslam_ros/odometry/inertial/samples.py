"""An IMU's recent samples, from one topic or from one each for the gyro and the accelerometer."""

import math
from bisect import bisect_left, bisect_right
from typing import NamedTuple

import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.records.events import ImuSample

MAX_GAP_NS = 100_000_000
"""Nothing is integrated over a longer gap."""
MAX_SAMPLES = 20_000
MAX_VALUE = 1e5
"""In any unit. One such sample would swamp the integrals for good."""
FROZEN_NS = 200_000_000


class Chunk(NamedTuple):
    """Both halves of the IMU over some time, in its own axes and units."""

    periods_s: Array
    angular_velocities: Array
    accelerations: Array


class Channel:
    """Three values over time, with their integral."""

    def __init__(self) -> None:
        self.sensor = ""
        self.mount: tuple[float, ...] = ()
        self.stamps_ns: list[int] = []
        self._rows: list[tuple[float, ...]] = []
        """The values, their integrals, and the number of gaps so far."""

    def add(self, sample: ImuSample, values: tuple[float, float, float]) -> None:
        stamps_ns = self.stamps_ns
        if stamps_ns and sample.stamp_ns <= stamps_ns[-1]:
            return
        self.sensor = sample.sensor
        self.mount = sample.mount
        x, y, z = values
        if stamps_ns:
            period_ns = sample.stamp_ns - stamps_ns[-1]
            half_s = period_ns / 2e9
            a, b, c, sum_x, sum_y, sum_z, gaps = self._rows[-1]
            sums = sum_x + half_s * (a + x), sum_y + half_s * (b + y), sum_z + half_s * (c + z)
            self._rows.append((x, y, z, *sums, gaps + (period_ns > MAX_GAP_NS)))
        else:
            self._rows.append((x, y, z, 0.0, 0.0, 0.0, 0))
        stamps_ns.append(sample.stamp_ns)
        if len(stamps_ns) > MAX_SAMPLES:
            self.forget_before(stamps_ns[MAX_SAMPLES // 2])

    def forget_before(self, stamp_ns: int) -> None:
        keep = max(bisect_right(self.stamps_ns, stamp_ns) - 1, 0)
        del self.stamps_ns[:keep], self._rows[:keep]

    def covers(self, since_ns: int, until_ns: int) -> bool:
        first = bisect_right(self.stamps_ns, min(since_ns, until_ns)) - 1
        last = bisect_left(self.stamps_ns, max(since_ns, until_ns))
        return first >= 0 and last < len(self._rows) and self._rows[first][6] == self._rows[last][6]

    def integral(self, stamp_ns: int) -> tuple[float, float, float]:
        """Up to a stamp that it `covers`."""
        index = bisect_right(self.stamps_ns, stamp_ns) - 1
        x, y, z, sum_x, sum_y, sum_z, _ = self._rows[index]
        if past_ns := stamp_ns - self.stamps_ns[index]:
            a, b, c, *_ = self._rows[index + 1]
            share = past_ns / (self.stamps_ns[index + 1] - self.stamps_ns[index]) / 2
            x, y, z = x + share * (a - x), y + share * (b - y), z + share * (c - z)
        past_s = past_ns / 1e9
        return sum_x + past_s * x, sum_y + past_s * y, sum_z + past_s * z

    def is_frozen(self, stamp_ns: int, for_ns: int = FROZEN_NS) -> bool:
        """Whether it has only repeated one value, which a working sensor's noise never does."""
        last = bisect_right(self.stamps_ns, stamp_ns)
        if last < 2 or self._rows[last - 1][:3] != self._rows[last - 2][:3]:
            return False
        first = bisect_right(self.stamps_ns, stamp_ns - for_ns)
        return len({row[:3] for row in self._rows[first:last]}) == 1


class ImuSamples:
    """The two channels of one IMU."""

    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        self.gyro = Channel()
        self.accelerometer = Channel()
        self._is_split = False

    def add(self, sample: ImuSample) -> None:
        """A split topic may fill its other half with zeros, and so does an ideal gyro at rest."""
        if math.hypot(*sample.angular_velocity, *sample.acceleration) > MAX_VALUE:
            return
        is_gyro = not any(sample.acceleration)
        if is_gyro and not self._is_split and sample.sensor != self.accelerometer.sensor:
            self._is_split = True
            self.gyro = Channel()
        if not is_gyro:
            self.accelerometer.add(sample, sample.acceleration)
        if is_gyro or not self._is_split:
            self.gyro.add(sample, sample.angular_velocity)

    def forget_before(self, stamp_ns: int) -> None:
        self.gyro.forget_before(stamp_ns)
        self.accelerometer.forget_before(stamp_ns)

    def chunk(self, since_ns: int, until_ns: int) -> Chunk | None:
        """The means between the gyro's stamps. None unless both channels cover the time."""
        channels = self.gyro, self.accelerometer
        if not all(channel.covers(since_ns, until_ns) for channel in channels):
            return None
        stamps_ns = self.gyro.stamps_ns
        inner_ns = stamps_ns[bisect_right(stamps_ns, since_ns) : bisect_left(stamps_ns, until_ns)]
        knots_ns = [since_ns, *inner_ns, until_ns]
        gyro, accelerometer = (channel.integral for channel in channels)
        sums = np.array([((ns - since_ns) / 1e9, *gyro(ns), *accelerometer(ns)) for ns in knots_ns])
        steps = sums[1:] - sums[:-1]
        means = steps[:, 1:] / steps[:, :1]
        return Chunk(steps[:, 0], means[:, :3], means[:, 3:])

    def mean_force(self, since_ns: int, until_ns: int) -> Array | None:
        channel = self.accelerometer
        if since_ns >= until_ns or not channel.covers(since_ns, until_ns):
            return None
        total = np.subtract(channel.integral(until_ns), channel.integral(since_ns))
        mean = total * 1e9 / (until_ns - since_ns)
        return mean if math.isfinite(mean.sum()) else None
