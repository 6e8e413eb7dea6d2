"""Gives keyframes their index and session, carrying on from where a map left off."""

from catslam_ros.odometry.breaks import seems_unbroken
from catslam_ros.records.keyframes import Keyframe, KeyframeIndex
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


def _follows(keyframe: Keyframe, cursor: LastKeyframe) -> bool:
    """Whether a restarted word_quantiser carries the session on."""
    pause_s = (keyframe.stamp_ns - cursor.stamp_ns) / 1e9
    is_unbroken = seems_unbroken(cursor.odom_from_base, keyframe.odom_from_base, pause_s)
    return cursor.live and keyframe.motion == "metric" and is_unbroken
