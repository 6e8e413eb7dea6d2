import numpy as np
import pytest
from support.factories import make_keyframe
from support.made_recordings import STEREO

from catslam_ros.geometry import poses
from catslam_ros.records.events import OdometrySample, StereoFrame
from catslam_ros.records.stages import DescribedFrame
from catslam_ros.sensors.landmark_pairs import PairBuffer

MS = 10**6


def keyframe_at(time_ms):
    pose = poses.from_planar(time_ms / 1000, 0, 0)
    return DescribedFrame(time_ms * MS, pose, make_keyframe(0, pose, stamp_ns=time_ms * MS))


def test_a_keyframe_takes_the_last_recent_pair_and_the_motion_since():
    pairs, image = PairBuffer(STEREO), np.zeros((48, 64), np.uint8)
    for time_ms in 0, 100, 200, 900:
        assert not pairs.covers(time_ms * MS)
        pairs.add(StereoFrame(time_ms * MS, image, image))
        pairs.add(OdometrySample(time_ms * MS, (time_ms / 1000, 0, 0, 0, 0, 0, 1)))
        assert pairs.covers(time_ms * MS)
    _, pair, keyframe_from_then = pairs.take(keyframe_at(130))
    assert pair.stamp_ns == 100 * MS
    assert keyframe_from_then[0, 3] == pytest.approx(-0.03)
    assert pairs.take(keyframe_at(600)) is None
