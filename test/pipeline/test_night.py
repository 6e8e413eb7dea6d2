"""A simulated street by day, and then again by night."""

import numpy as np
import pytest

from catslam_ros.config import Config
from catslam_ros.geometry import poses
from catslam_ros.pipeline.slam import Slam
from catslam_ros.records.events import Frame, OdometrySample, Sensors
from catslam_ros.simulation.scenarios import SCENARIOS, simulate
from catslam_ros.storage.vocabulary_file import read_vocabulary

pytestmark = pytest.mark.usefixtures("with_model")
NIGHT_S = 1000.0


def driven(rig, steps):
    """`steps` are stamps, the world's clock, and the true and the odometry's pose."""
    world, slam = simulate("night").world, Slam(Config(), read_vocabulary(), Sensors(rig))
    truth, closures = {}, []
    for number, (stamp_ns, time_s, pose, odometry) in enumerate(steps):
        images = tuple(
            world.image(camera, pose, time_s, 9 * number + n) for n, camera in enumerate(rig)
        )
        slam.add(OdometrySample(stamp_ns, tuple(poses.to_xyz_quat(odometry))))
        for frame in slam.add(Frame(stamp_ns, images)) + slam.flush():
            if frame.result:
                truth[frame.result.keyframe] = pose, odometry
                closures += frame.result.closures.accepted
    slam.pose_graph.solve_pending()
    return slam, truth, closures


def errors_m(truth, closures):
    true = (poses.invert(truth[c.match][0]) @ truth[c.query][0] for c in closures)
    return [poses.distance_m(t - c.match_from_query) for t, c in zip(true, closures, strict=True)]


def test_a_night_lap_closes_with_the_day_s_and_straightens_the_path():
    drive = simulate("night")
    steps = [
        (int(drive.stamps_ns[row]), drive.time_s(row), drive.truth[row], drive.odometry[row])
        for row in range(0, 320, 2)
    ]
    slam, truth, closures = driven(drive.rig, steps)
    assert len(closures) >= 20
    assert max(errors_m(truth, closures)) < 0.3
    indices, relaxed = slam.pose_graph.poses()
    true, odometry = (np.array([truth[index][side] for index in indices]) for side in (0, 1))
    true = poses.invert(true[0]) @ true
    before, after = (
        np.linalg.norm((p - true)[:, :3, 3], axis=1).mean() for p in (odometry, relaxed)
    )
    assert after < 0.5 * before


@pytest.mark.parametrize("scenario", ["campus", "indoor"], ids=["rig", "panorama"])
def test_a_camera_that_sees_all_round_knows_the_street_by_night_from_the_other_way(scenario):
    out = [(0.0, poses.from_planar(x, 0, 0)) for x in np.arange(0, 24, 0.6)]
    turn = [(0.0, poses.from_planar(24, 0.3, yaw)) for yaw in (1.0, 2.0)]
    back = [(NIGHT_S, poses.from_planar(x, 0.5, np.pi)) for x in np.arange(23.7, 4, -0.6)]
    steps = [
        (n * 500_000_000 + 1, time_s, pose, pose)
        for n, (time_s, pose) in enumerate(out + turn + back)
    ]
    _, truth, closures = driven(SCENARIOS[scenario].rig, steps)
    assert len(closures) >= 15
    assert all(closure.reversed for closure in closures)
    for closure, error_m in zip(closures, errors_m(truth, closures), strict=True):
        assert error_m < (0.3 if closure.metric else 2.0)
