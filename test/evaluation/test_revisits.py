import numpy as np
from scipy.spatial.transform import Rotation
from support.made_maps import LAP, laps

from catslam_ros.evaluation.revisits import MatrixJudge, PoseJudge, sees_all_round
from catslam_ros.geometry import poses
from catslam_ros.geometry.camera import LOOKING_FORWARD, Camera


def out_and_back(yaw_rad):
    back = [poses.from_planar(x, 0, yaw_rad) for x in range(39, -1, -1)]
    return np.array([poses.from_planar(x, 0, 0) for x in range(41)] + back)


def test_a_second_lap_is_a_revisit_in_any_axes():
    # Keyframes are 1.9 m apart, so the start is within 5 m two before the lap ends.
    for path in laps(), laps() @ poses.from_xyz_quat(LOOKING_FORWARD):
        assert np.flatnonzero(PoseJudge(path).revisits).tolist() == list(range(LAP - 2, 2 * LAP))


def test_the_recent_past_and_unknown_places_are_not_judged():
    path = laps()
    path[60] = np.nan
    right, false = PoseJudge(path).verdicts(np.full(6, 150), np.array([50, 54, 57, 149, 146, 60]))
    assert right.tolist() == [True, True, False, False, False, False]
    assert false.tolist() == [False, False, True, False, False, False]


def test_backing_up_counts_and_turning_round_needs_an_all_round_view():
    returns = list(range(51, 81))
    assert np.flatnonzero(PoseJudge(out_and_back(0)).revisits).tolist() == returns
    assert not PoseJudge(out_and_back(np.pi)).revisits.any()
    all_round = PoseJudge(out_and_back(np.pi), all_round=True)
    assert np.flatnonzero(all_round.revisits).tolist() == returns


def test_a_matrix_in_either_triangle():
    ahead = np.arange(20)[:, None] - np.arange(20)
    matrix = (ahead == 10) | (ahead == 1)
    for marks in matrix, matrix.T:
        judge = MatrixJudge(marks, np.arange(20))
        assert np.flatnonzero(judge.revisits).tolist() == list(range(10, 20))
        right, false = judge.verdicts(np.full(3, 15), np.array([5, 6, 14]))
        assert (right.tolist(), false.tolist()) == ([True, False, False], [False, True, False])


def test_which_rigs_see_all_round():
    def facing(yaw_deg):
        turn = Rotation.from_euler("z", yaw_deg, degrees=True)
        mount = (0, 0, 0, *(turn * Rotation.from_quat(LOOKING_FORWARD[3:])).as_quat())
        return Camera(640, 480, "pinhole", (450, 450), (320, 240), mount=mount)

    assert sees_all_round((Camera(628, 100, "panorama", (100, 100), (314, 50)),))
    assert sees_all_round(tuple(facing(yaw) for yaw in range(0, 360, 72)))
    assert not sees_all_round((facing(-50), facing(0), facing(50)))
    assert not sees_all_round((Camera(640, 480),))
    assert not sees_all_round(())
