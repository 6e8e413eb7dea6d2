"""Frames with no images: a robot that drives straight on, a keyframe each half metre."""

from dataclasses import replace

from catslam_ros.geometry import poses
from catslam_ros.records.stages import DescribedFrame, Detection, Serial, VerifiedFrame
from support.factories import make_keyframe


def frame_at(number, source=1, **fields):
    """`fields` replace those of the keyframe."""
    keyframe = make_keyframe(
        number, poses.from_planar(number / 2, 0, 0), stamp_ns=(number + 1) * 10**9
    )
    keyframe, serial = replace(keyframe, **fields), Serial(source, 0, number + 1)
    return DescribedFrame(keyframe.stamp_ns, keyframe.odom_from_base, keyframe, serial)


def verified(frame, generation=0, closure=None):
    """As loop_verifier passes a frame on."""
    numbers = frame.keyframe.index, frame.keyframe.session
    return VerifiedFrame(frame, Detection(frame.serial, generation, *numbers), closure)


def verified_at(number, generation=0, **fields):
    return verified(frame_at(number, **fields), generation)
