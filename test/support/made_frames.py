"""Processed frames with no images: a robot that drives straight on, a keyframe each half metre."""

from dataclasses import replace

from catslam_ros.geometry import poses
from catslam_ros.records.stages import ProcessedFrame, Serial
from support.factories import make_keyframe


def frame_at(number, epoch=0, source=1, **fields):
    """`fields` replace those of the keyframe."""
    keyframe = make_keyframe(
        number, poses.from_planar(number / 2, 0, 0), stamp_ns=(number + 1) * 10**9
    )
    keyframe, serial = replace(keyframe, **fields), Serial(source, 0, number + 1)
    return ProcessedFrame(
        keyframe.stamp_ns, keyframe.odom_from_base, keyframe, serial=serial, epoch=epoch
    )
