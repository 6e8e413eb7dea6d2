import pytest
from support.papered_room import LOOKING_DOWN, LOOKING_UP, PaperedRoom, blotches, lens, route

from catslam_ros.config import Config
from catslam_ros.geometry import poses
from catslam_ros.geometry.camera import LOOKING_FORWARD
from catslam_ros.pipeline.slam import Sensing
from catslam_ros.records.events import Frame, OdometrySample, Sensors
from catslam_ros.storage.vocabulary_file import read_vocabulary


@pytest.mark.parametrize(
    ("true", "given", "warnings"),
    [
        (LOOKING_FORWARD, LOOKING_UP, 1),
        (LOOKING_UP, LOOKING_UP, 0),
        (LOOKING_DOWN, LOOKING_DOWN, 0),
    ],
)
def test_only_a_mount_that_lacks_the_optical_rotation_is_named(true, given, warnings, caplog):
    room, config = PaperedRoom(blotches(), (4, 4, 2)), Config()
    config = config.updated({"odometry.source": "external"})
    sensing = Sensing(config, read_vocabulary(), Sensors((lens(given),)))
    for second, pose in enumerate(route([(-1, 0), (1, 0), (1, 1)]), 1):
        list(sensing.add(OdometrySample(second * 10**9, tuple(poses.to_xyz_quat(pose)))))
        list(sensing.add(Frame(second * 10**9, (room.image(lens(true), pose),))))
    assert caplog.text.count("lacks the optical rotation") == warnings
