"""Keyframes from frames whose poses are known, without the rest of the word_quantiser stage."""

from catslam_ros.appearance.quantiser import ImageDescriber
from catslam_ros.odometry.keyframe_selector import KeyframeSelector


class KeyframeMaker:
    """A selector and a describer, joined as the stage joins them."""

    def __init__(self, config, vocabulary, rig):
        self._selector = KeyframeSelector(config)
        self._describer = ImageDescriber(config, vocabulary, rig)

    def is_due(self, stamp_ns, odom_from_base):
        return self._selector.is_due(stamp_ns, odom_from_base, self._describer.parallax.rad_per_m)

    def describe(self, frame, odom_from_base, motion):
        keyframe = self._selector.select(frame.stamp_ns, odom_from_base, motion)
        return self._describer.describe(keyframe, frame)
