"""The history of one transform on /tf."""

from array import array
from bisect import bisect_right

from catslam_ros.geometry import poses
from catslam_ros.odometry.track import OdometryTrack, XyzQuat
from catslam_ros.sensors.clock import has_looped

MEMORY_NS = 10 * 10**9
"""As in tf2's buffer."""


class Joint:
    """A transform as a function of time. It is packed, since a long bag has millions of samples."""

    def __init__(self, parent: str, first: XyzQuat, keeps_all: bool) -> None:
        self.parent, self.first, self._keeps_all = parent, first, keeps_all
        self.has_moved = False
        self._segments = [(array("q"), array("d"))]
        """The stamps and the values between each two resets of the clock."""

    @property
    def last_ns(self) -> int:
        return self.end_ns(-1)

    def end_ns(self, segment: int) -> int:
        return self._segments[min(segment, len(self._segments) - 1)][0][-1]

    def add(self, stamp_ns: int, values: XyzQuat) -> None:
        self.has_moved |= values != self.first
        if self._segments[-1][0] and has_looped(self.last_ns, stamp_ns):
            self._segments = [*self._segments * self._keeps_all, (array("q"), array("d"))]
        stamps_ns, rows = self._segments[-1]
        if stamps_ns and stamp_ns <= stamps_ns[-1]:
            return
        if tuple(rows[-14:]) == 2 * values:  # The two ends of a rest describe all of it.
            stamps_ns[-1] = stamp_ns
            return
        stamps_ns.append(stamp_ns)
        rows.extend(values)
        if not self._keeps_all and stamps_ns[0] < stamp_ns - 2 * MEMORY_NS:
            old = bisect_right(stamps_ns, stamp_ns - MEMORY_NS) - 1
            del stamps_ns[:old], rows[: 7 * old]

    def at(self, stamp_ns: int, segment: int = -1) -> XyzQuat:
        """Interpolated, or beyond either end the value at that end."""
        stamps_ns, rows = self._segments[min(segment, len(self._segments) - 1)]
        row = max(bisect_right(stamps_ns, stamp_ns) - 1, 0)
        before, after = rows[7 * row : 7 * row + 7], rows[7 * row + 7 : 7 * row + 14]
        if stamp_ns <= stamps_ns[row] or not after or before == after:
            return tuple(before)
        track = OdometryTrack()
        track.add(stamps_ns[row], before)
        track.add(stamps_ns[row + 1], after)
        pose = track.at(stamp_ns)
        assert pose is not None
        return tuple(poses.to_xyz_quat(pose).tolist())
