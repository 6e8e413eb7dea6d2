import numpy as np
import pytest
from support.factories import make_keyframe

from catslam_ros.geometry import poses
from catslam_ros.localisation.drives import Drives
from catslam_ros.records.closures import ClosureUpdate
from catslam_ros.records.keyframes import OdometryEdge
from catslam_ros.records.stages import KeyframeResult


def ahead(x_m):
    return poses.from_planar(x_m, 0, 0)


def keyframe(index, session=0):
    return make_keyframe(index, ahead(index), session=session)


def stamps(drives, indices, xs_m):
    found = drives.through(np.array(indices), np.array([ahead(x_m) for x_m in xs_m]))
    return [drive.stamps_ns.tolist() for drive in found]


@pytest.mark.parametrize(
    ("indices", "sessions", "xs_m", "expected"),
    [
        ([], [], [], []),
        ([0, 1, 2, 3], [0, 0, 1, 1], [0, 1, 2, 3], [[0, 1], [2, 3]]),
        ([0, 1, 95, 96], [0] * 4, [0, 1, 95, 96], [[0, 1], [95, 96]]),
        ([0, 1, 2, 3], [0] * 4, [0, 1, 9, 10], [[0, 1], [2, 3]]),
        ([0, 1, 5, 6], [0] * 4, [0, 1, 5.5, 6], [[0, 1, 5, 6]]),
    ],
    ids=["empty", "session", "known ground", "jump", "three lost"],
)
def test_a_drive_ends_where_the_next_step_was_not_driven(indices, sessions, xs_m, expected):
    assert stamps(Drives(map(keyframe, indices, sessions)), indices, xs_m) == expected


@pytest.mark.parametrize("is_lost", [False, True])
def test_the_way_across_known_ground_is_filled_in_and_follows_the_map(is_lost):
    drives = Drives()
    for index in range(30):
        edge, is_kept = OdometryEdge(1, ahead(index - 1), np.eye(6)), index in (0, 1, 20)
        where = index, ClosureUpdate(), np.eye(4), np.eye(6), False
        drives.add(keyframe(index), KeyframeResult(*where, is_kept, edge, is_kept or not is_lost))
    found = drives.through(np.array([0, 1, 20]), np.array([ahead(100), ahead(101), ahead(120)]))
    expected = [[100, 101], [120]] if is_lost else [[*range(100, 121)]]
    assert [drive.map_from_base[:, 0, 3].tolist() for drive in found] == expected
