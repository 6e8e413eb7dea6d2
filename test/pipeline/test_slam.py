"""All the stages together, in the simulated office whose rooms look alike."""

from support.keyframe_maker import KeyframeMaker

from catslam_ros.config import Config
from catslam_ros.geometry import poses
from catslam_ros.pipeline.slam import Slam
from catslam_ros.records.stages import DescribedFrame
from catslam_ros.simulation.scenarios import simulate
from catslam_ros.storage.vocabulary_file import read_vocabulary


def test_no_false_closure_is_ever_accepted_and_known_laps_are_not_kept():
    drive, words = simulate("indoor", 1, laps=50), read_vocabulary()
    quantiser, slam = KeyframeMaker(Config(), words, drive.rig), Slam(Config(), words)
    truth, closures = [], []
    for row in range(len(drive) // 10):
        stamp_ns, pose = int(drive.stamps_ns[row]), drive.odometry[row]
        if quantiser.is_due(stamp_ns, pose):
            frame = DescribedFrame(
                stamp_ns, pose, quantiser.describe(drive.frame(row), pose, "metric")
            )
            closures += slam.process(frame).result.closures.accepted
            truth.append(drive.truth[row])
    for closure in closures:
        true = poses.invert(truth[closure.match]) @ truth[closure.query]
        assert poses.distance_m(poses.invert(true) @ closure.match_from_query) < 1.0
    assert len(closures) > 0.5 * len(truth)
    assert len(slam.pose_graph.poses()[0]) < 0.7 * len(truth)
