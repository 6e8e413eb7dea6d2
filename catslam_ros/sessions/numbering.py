"""Gives keyframes their index and session, carrying on from where a map left off."""

from dataclasses import replace

from catslam_ros.odometry.breaks import seems_unbroken
from catslam_ros.records.keyframes import Keyframe, KeyframeIndex
from catslam_ros.records.stages import LastKeyframe, ProcessedFrame, Serial


def cursor_after(frame: ProcessedFrame) -> LastKeyframe:
    keyframe = frame.keyframe
    assert keyframe is not None
    return LastKeyframe(
        keyframe.index, keyframe.session, keyframe.stamp_ns, keyframe.odom_from_base, frame.serial
    )


def is_done(frame: ProcessedFrame, last: Serial | None) -> bool:
    """Whether a redelivered frame is no later than the `last` one that was handled."""
    return (
        last is not None and frame.serial.source == last.source and frame.serial.frame <= last.frame
    )


def numbered(frame: ProcessedFrame, cursor: LastKeyframe | None) -> ProcessedFrame:
    keyframe = frame.keyframe
    assert keyframe is not None
    if cursor is None:
        index, session = 0, 0
    elif frame.serial.source == cursor.serial.source:
        index, session = (
            cursor.index + 1,
            cursor.session + (frame.serial.breaks != cursor.serial.breaks),
        )
    else:
        index, session = cursor.index + 1, cursor.session + (not _follows(keyframe, cursor))
    return replace(frame, keyframe=replace(keyframe, index=KeyframeIndex(index), session=session))


def _follows(keyframe: Keyframe, cursor: LastKeyframe) -> bool:
    """Whether a restarted word_quantiser carries the session on."""
    pause_s = (keyframe.stamp_ns - cursor.stamp_ns) / 1e9
    is_unbroken = seems_unbroken(cursor.odom_from_base, keyframe.odom_from_base, pause_s)
    return cursor.live and keyframe.motion == "metric" and is_unbroken
