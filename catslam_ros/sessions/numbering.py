"""Gives keyframes their index and session, and remembers the ids under which they are published."""

from collections.abc import Iterable
from typing import NamedTuple

from catslam_ros.arrays import Pose
from catslam_ros.geometry import poses
from catslam_ros.odometry.breaks import seems_unbroken
from catslam_ros.records.closures import Closure, StampedClosure
from catslam_ros.records.keyframes import Keyframe, KeyframeIndex, KeyframeSummary
from catslam_ros.records.stages import LastKeyframe, Serial


def numbers(
    keyframe: Keyframe, serial: Serial, last: LastKeyframe | None
) -> tuple[KeyframeIndex, int]:
    """The index and the session of the keyframe that follows `last`."""
    if last is None:
        return KeyframeIndex(0), 0
    if serial.source == last.serial.source:
        is_new_session = serial.breaks != last.serial.breaks
    else:
        is_new_session = not _follows(keyframe, last)
    return KeyframeIndex(last.index + 1), last.session + is_new_session


def mended_pose(keyframe: Keyframe, session: int, last: LastKeyframe | None) -> Pose | None:
    """The keyframe's pose with its session's corrections. None if there have been none.

    They are summed here, since word_quantiser forgets all when it restarts within a session.
    """
    if last is None or last.session != session:
        return None
    pose = None
    if last.unmended is not None:
        pose = last.odom_from_base @ poses.invert(last.unmended) @ keyframe.odom_from_base
    if keyframe.mending and (correction := keyframe.mending.correction) is not None:
        pose = (keyframe.odom_from_base if pose is None else pose) @ correction
    # Each pose is built on the last, so rounding errors would otherwise grow.
    return None if pose is None else poses.from_xyz_quat(poses.to_xyz_quat(pose))


def _follows(keyframe: Keyframe, last: LastKeyframe) -> bool:
    """Whether a restarted word_quantiser carries the session on."""
    pause_s = (keyframe.stamp_ns - last.stamp_ns) / 1e9
    then = last.odom_from_base if last.unmended is None else last.unmended
    is_unbroken = seems_unbroken(then, keyframe.odom_from_base, pause_s)
    return last.live and keyframe.motion == "metric" and is_unbroken


class KeyframeId(NamedTuple):
    """A keyframe's identity, as in KeyframeId.msg."""

    session: int
    keyframe: int
    stamp_ns: int

    @classmethod
    def of(cls, keyframe: Keyframe | KeyframeSummary) -> "KeyframeId":
        return cls(keyframe.session, keyframe.index, keyframe.stamp_ns)


class KeyframeIds:
    """The id of every kept keyframe, by index."""

    def __init__(self, summaries: Iterable[KeyframeSummary] = ()) -> None:
        self._kept = {summary.index: KeyframeId.of(summary) for summary in summaries}

    def add(self, keyframe: Keyframe | KeyframeSummary) -> None:
        self._kept[keyframe.index] = KeyframeId.of(keyframe)

    def __contains__(self, index: KeyframeIndex) -> bool:
        return index in self._kept

    def __getitem__(self, index: KeyframeIndex) -> KeyframeId:
        return self._kept[index]

    def ends(self, closure: Closure) -> tuple[KeyframeId, KeyframeId]:
        """The query and the match. A query that was not kept is identified by its closure."""
        match = self._kept[closure.match]
        if isinstance(closure, StampedClosure) and closure.query not in self._kept:
            return KeyframeId(closure.query_session, closure.query, closure.query_stamp_ns), match
        return self._kept[closure.query], match
