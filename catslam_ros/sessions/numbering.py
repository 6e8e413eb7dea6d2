"""Gives keyframes their index and session, carrying on from where a map left off."""

from dataclasses import replace

from catslam_ros.geometry import poses
from catslam_ros.records.keyframes import Keyframe, KeyframeIndex
from catslam_ros.records.stages import LastKeyframe, ProcessedFrame, Serial

# A restarted front end carries the session on, if the odometry seems to have run unbroken.
MAX_PAUSE_S = 60.0
MAX_SPEED_M_S = 40.0
PARKED_M = 1.0
"""A robot that is still this near its last keyframe has been parked, so any pause is plausible."""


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
    pause_s = (keyframe.stamp_ns - cursor.stamp_ns) / 1e9
    moved_m = poses.distance_m(poses.invert(cursor.odom_from_base) @ keyframe.odom_from_base)
    # Odometry that was restarted too is nearer its origin than where it was.
    plausible_m = min(MAX_SPEED_M_S * pause_s, max(poses.distance_m(keyframe.odom_from_base), 0.1))
    return (
        cursor.live
        and keyframe.motion == "metric"
        and pause_s > 0
        and (pause_s < MAX_PAUSE_S or moved_m < PARKED_M)
        and moved_m < plausible_m
    )
