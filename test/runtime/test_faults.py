"""A numerical failure costs what was being computed, and never the keyframe."""

from contextlib import closing

import numpy as np
import pytest
from support.made_places import WORDS, keyframes

from catslam_ros.config import Config
from catslam_ros.pipeline.slam import Slam
from catslam_ros.records.stages import DescribedFrame


@pytest.mark.parametrize(
    "method",
    [
        "catslam_ros.verification.verifier.GeometricVerifier.verify",
        "catslam_ros.recognition.catslam.CatSlam._weigh",
    ],
)
def test_the_keyframe_is_kept_and_the_traceback_is_logged(monkeypatch, caplog, method):
    monkeypatch.setattr(method, lambda *_: np.linalg.inv(np.zeros((2, 2))))
    with closing(Slam(Config(), WORDS)) as slam:
        for keyframe in keyframes(range(40)):
            slam.process(DescribedFrame(keyframe.stamp_ns, keyframe.odom_from_base, keyframe))
        assert slam.pose_graph.map.indices().tolist() == list(range(40))
    assert "Traceback" in caplog.text
    assert "LinAlgError: Singular matrix" in caplog.text
