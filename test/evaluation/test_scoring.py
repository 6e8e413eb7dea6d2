from pathlib import Path

import numpy as np
import pytest
from support.made_maps import laps, make_map

from catslam_ros.evaluation.scoring import Result, Scorer, with_headings
from catslam_ros.evaluation.truth import Truth
from catslam_ros.geometry import poses
from catslam_ros.geometry.camera import LOOKING_FORWARD, Camera


def test_truth_may_be_of_the_base_or_of_a_camera_on_a_boom(tmp_path):
    camera = Camera(64, 48, mount=(1.0, 2.0, 1.0, *LOOKING_FORWARD[3:]))
    saved = make_map(tmp_path / "map.catslam", laps(radius_m=33), rig=(camera,))
    for body in np.eye(4), camera.base_from_camera:
        truth = Truth(Path(), "kitti", poses.invert(body) @ laps() @ body)
        figures = Scorer(saved, truth, 5, 10).score(Result([], [], laps()), 0).figures
        assert figures["ate_before_m"] == pytest.approx(3, abs=0.01)
        assert figures["ate_after_m"] == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("yaw_back_rad", [0, np.pi])
def test_odometry_tells_backing_up_from_turning_round(yaw_back_rad):
    out = [poses.from_planar(x, 0, 0) for x in range(30)]
    odometry = np.array(out + [poses.from_planar(x, 0, yaw_back_rad) for x in range(30, 0, -1)])
    true = poses.from_planar(5, 5, 1.0) @ odometry
    fixes = true.copy()
    fixes[:, :3, :3] = np.eye(3)
    assert with_headings(fixes, odometry)[[10, 50]] == pytest.approx(true[[10, 50]])
