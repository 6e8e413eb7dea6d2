"""Odometry as a function of time. Files and the live node share it, so they agree bit for bit."""

import math
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from typing import TypeAlias

from catslam_ros.arrays import Pose
from catslam_ros.geometry import poses
from catslam_ros.odometry.breaks import Periods

XyzQuat: TypeAlias = tuple[float, ...]

END_TOLERANCE_NS = 1_000_000
"""Files round their stamps, so the first image may precede its own odometry by a little."""


class OdometryTrack:
    """An interpolating buffer of odometry poses.

    Samples of `odom_from_base` in time order, each as x, y, z, qx, qy, qz, qw.
    """

    def __init__(self) -> None:
        self._stamps_ns: list[int] = []
        self._values: list[XyzQuat] = []
        self._periods = Periods()
        self._follows_gap: list[bool] = []

    def __len__(self) -> int:
        return len(self._stamps_ns)

    @property
    def first_ns(self) -> int | None:
        return self._stamps_ns[0] if self._stamps_ns else None

    @property
    def last_ns(self) -> int | None:
        return self._stamps_ns[-1] if self._stamps_ns else None

    def add(self, stamp_ns: int, xyz_quat: Iterable[float]) -> bool:
        """Append a sample, unless it is no pose or is not later than the last one."""
        values = tuple(map(float, xyz_quat))
        if not poses.is_pose(values):
            return False
        if self._stamps_ns and stamp_ns <= self._stamps_ns[-1]:
            return False
        last_ns = self.last_ns
        self._follows_gap.append(last_ns is not None and self._periods.add(int(stamp_ns) - last_ns))
        self._stamps_ns.append(int(stamp_ns))
        self._values.append(values)
        return True

    def covers(self, stamp_ns: int) -> bool:
        """Whether the stamp lies between the track's ends."""
        stamps = self._stamps_ns
        return bool(stamps) and (
            stamps[0] - END_TOLERANCE_NS <= stamp_ns <= stamps[-1] + END_TOLERANCE_NS
        )

    def at(self, stamp_ns: int) -> Pose | None:
        """The pose between the two neighbouring samples, or None outside the track or in a gap.

        Just past either end it is that end's pose. So on a growing track the answer is final only
        once `last_ns >= stamp_ns`.
        """
        values = self.values_at(stamp_ns)
        return None if values is None else poses.from_xyz_quat(values)

    def values_at(self, stamp_ns: int) -> XyzQuat | None:
        """The same, as a sample would give it."""
        if not self.covers(stamp_ns):
            return None
        stamps = self._stamps_ns
        before = max(bisect_right(stamps, stamp_ns) - 1, 0)
        if stamp_ns <= stamps[before] or before == len(stamps) - 1:
            return self._values[before]
        if self._follows_gap[before + 1]:
            edges_ns = stamp_ns - stamps[before], stamps[before + 1] - stamp_ns
            if min(edges_ns) > END_TOLERANCE_NS:
                return None
        fraction = (int(stamp_ns) - stamps[before]) / (stamps[before + 1] - stamps[before])
        return tuple(_blend(self._values[before], self._values[before + 1], fraction))

    def samples(self) -> Iterator[tuple[int, XyzQuat]]:
        """The stamps and values as they were given."""
        return zip(self._stamps_ns, self._values, strict=True)

    def forget_before(self, stamp_ns: int) -> None:
        """Drop the samples that neither this stamp nor any later one needs."""
        keep = max(bisect_right(self._stamps_ns, stamp_ns) - 1, 0)
        del self._stamps_ns[:keep], self._values[:keep], self._follows_gap[:keep]


def _blend(start: XyzQuat, end: XyzQuat, fraction: float) -> list[float]:
    """A straight line and the shortest arc. For one pose, plain floats are cheaper than arrays."""
    position = [a + fraction * (b - a) for a, b in zip(start[:3], end[:3], strict=True)]
    turns = list(zip(_unit(start[3:]), _unit(end[3:]), strict=True))
    cosine = sum(a * b for a, b in turns)
    angle = math.acos(min(abs(cosine), 1.0))
    # Shoemake's slerp. Its common divisor is left to the quaternion's normalisation.
    early = 1 - fraction
    late = fraction
    if angle > 0:
        early, late = math.sin(early * angle), math.sin(late * angle)
    late = math.copysign(late, cosine)
    return position + list(_unit(tuple(early * a + late * b for a, b in turns)))


def _unit(quaternion: tuple[float, ...]) -> tuple[float, ...]:
    norm = math.hypot(*quaternion)
    return tuple(part / norm for part in quaternion)
