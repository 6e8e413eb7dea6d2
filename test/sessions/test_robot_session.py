from dataclasses import replace

import numpy as np
import pytest
from support.factories import make_closure, make_keyframe
from support.made_drives import LAP, Drive, accepted, is_found_within, localising, mapped

from catslam_ros.config import Config
from catslam_ros.errors import CatslamError
from catslam_ros.formats.g2o import export_g2o, read_g2o, relax_g2o
from catslam_ros.geometry.poses import from_planar, invert
from catslam_ros.graph import decimation, factor_graph
from catslam_ros.records.keyframes import OdometryEdge
from catslam_ros.sessions.kept_map import KeptMap
from catslam_ros.sessions.robot_session import RobotSession


def gap_m(first, second):
    return np.linalg.norm(first[..., :3, 3] - second[..., :3, 3], axis=-1).max()


@pytest.mark.parametrize(("poses_per_stride", "tolerance_m"), [(2500, 0.01), (15, 0.2)])
def test_a_crashed_map_is_restored_and_goes_on(monkeypatch, poses_per_stride, tolerance_m):
    monkeypatch.setattr(decimation, "POSES_PER_STRIDE", poses_per_stride)
    drive = mapped(seed=2)
    before = drive.robot.map.poses()
    assert gap_m(before, np.array([place.map_from_base for place in drive.places])) > 0.3
    drive.restore()
    assert gap_m(before, drive.robot.map.poses()) < tolerance_m
    results = drive.go(range(LAP + 20, LAP + 50))
    assert results[0].odometry_edge.parent == LAP + 19
    assert accepted(results) == [1] * 30
    assert drive.worst_m() < 0.7


def test_a_restored_closure_is_not_judged_again():
    drive = mapped(LAP + 1)
    drive.current[LAP] = replace(drive.current[LAP], match_from_query=from_planar(9, 0, 0))
    drive.restore()
    poses = drive.robot.map.poses()
    assert gap_m(poses[0], poses[LAP]) == pytest.approx(9, abs=0.3)


def test_after_a_long_gap_the_odometry_is_doubted_and_one_closure_is_not_enough():
    drive = mapped(2 * LAP + 10)
    drive.go(range(10, 3 * LAP + 50))
    drive.restore()
    drive.odometry = drive.odometry @ from_planar(3, -2, 0.4)
    first = drive.visit(50, mistaken_by=20)
    assert first.odometry_edge.covariance[0, 0] > 9
    assert accepted([first]) == [0]
    assert is_found_within(5, drive.go(range(51, 57)))
    assert not drive.false(drive.accepted)


def test_a_lost_keyframe_costs_little():
    drive = mapped()
    drive.visit(LAP + 20)
    drive.places.pop()
    drive.current.pop(LAP + 20)
    drive.kept_at[20].pop()
    drive.restore()
    result = drive.visit(LAP + 21)
    assert result.odometry_edge.parent == LAP + 19
    assert accepted([result]) == [1]


def test_a_new_session_is_unanchored_until_a_few_closures_join_it():
    drive = mapped()
    drive.new_day()
    results = drive.go(range(50, 60), closes=False) + drive.go(range(60, 66))
    assert results[0].odometry_edge is None
    assert is_found_within(4, results[10:])
    joining = next(result for result in results if result.closures.accepted)
    assert [r.anchored for r in results] == [r.keyframe >= joining.keyframe for r in results]
    assert joining.revised
    assert drive.worst_m() < 1
    before = drive.robot.map.poses()
    drive.restore()
    assert gap_m(before, drive.robot.map.poses()) < 0.02


@pytest.mark.parametrize("crash", [False, True])
def test_a_join_on_a_look_alike_is_withdrawn(crash):
    drive = mapped(2 * LAP + 10)
    drive.new_day()
    assert drive.go(range(10, 35), mistaken_by=60)[-1].anchored
    assert drive.worst_m() > 10
    if crash:
        drive.restore()
    assert drive.go(range(35, 80))[-1].anchored
    assert not drive.false(drive.current.values())
    assert crash or set(drive.false(drive.accepted)) <= set(drive.withdrawn)
    assert drive.worst_m() < 1


def test_a_restart_at_a_well_known_place_keeps_few_keyframes():
    drive = mapped(2 * LAP + 10)
    for start in range(0, 100, 20):
        drive.new_day()
        results = drive.go(range(start, start + 60))
        assert sum(result.kept for result in results) <= 8
        assert is_found_within(4, results)


def test_a_brief_look_alike_does_not_undo_a_join_that_unkept_keyframes_confirm():
    drive = mapped(2 * LAP + 10)
    drive.new_day()
    drive.go(range(10, 45))
    drive.go(range(45, 70), mistaken_by=60)
    assert not drive.false(drive.accepted)
    assert drive.worst_m() < 1


def test_unanchored_sessions_join_each_other_and_then_the_map():
    drive = mapped(30)
    drive.new_day()
    drive.go(range(50, 100))
    drive.new_day()
    results = drive.go(range(60, LAP))
    assert sum(accepted(results)) == 40
    assert not any(result.anchored for result in results)
    assert drive.go(range(LAP, LAP + 10))[-1].anchored
    assert drive.worst_m() < 2


@pytest.mark.parametrize("motion", ["metric", "steps"])
def test_the_map_levels_off_in_the_third_lap(motion):
    drive = mapped(3 * LAP, motion=motion)
    poses, closed = drive.robot.map.poses(), len(drive.accepted)
    assert 2 * LAP <= len(poses) <= 2 * LAP + 10
    for spot in range(3 * LAP, 6 * LAP):
        closes, blind = spot % 40 >= 5, 50 <= spot % LAP < 70
        result = drive.visit(spot, closes=closes, blind=blind)
        assert not result.kept
        assert result.anchored
        assert motion == "steps" or accepted([result]) == [closes and not blind]
        closed += closes and not blind
        assert motion == "steps" or drive.error_m(spot, result.map_from_base) < 1
    np.testing.assert_array_equal(drive.robot.map.poses(), poses)
    assert len(drive.accepted) >= 0.95 * closed


def test_a_stretch_that_never_closes_stops_growing_too():
    drive, sizes = Drive(), []
    for _ in range(9):
        for spot in range(LAP):
            drive.visit(spot, closes=not 40 <= spot < 60)
        sizes.append(len(drive.places))
    assert sizes[-1] == sizes[-3] < 3 * LAP


@pytest.mark.parametrize("leaving", [{"closes": False}, {"mistaken_by": 60}])
def test_keeping_resumes_with_an_odometry_edge_to_the_last_localised_place(leaving):
    drive = mapped(2 * LAP + 30)
    last = drive.visit(30)
    results = drive.go(range(31, 56), **leaving)
    assert all(result.kept for result in results[5:])
    assert next(r for r in results if r.kept).odometry_edge.parent == last.odometry_edge.parent
    assert not drive.go(range(56, 70))[-1].kept
    assert not drive.false(drive.accepted)
    assert drive.worst_m() < 1
    before = drive.robot.map.poses()
    drive.restore()
    assert gap_m(before, drive.robot.map.poses()) < 0.2  # The solver sees other closures.


def test_an_unknown_start_is_localised_and_the_map_is_left_alone():
    drive = localising()
    poses, indices = drive.robot.map.poses(), drive.robot.map.indices().tolist()
    results = drive.go(range(50, 70)) + drive.go(range(70, 90), closes=False)
    assert is_found_within(4, results[:20])
    found = next(result.keyframe for result in results if result.closures.accepted)
    for result in results:
        assert result.anchored == (result.odometry_edge is not None) == (result.keyframe >= found)
    assert not any(result.kept or result.revised for result in results)
    np.testing.assert_array_equal(drive.robot.map.poses(), poses)
    last = results[-1]
    parent = poses[indices.index(last.odometry_edge.parent)]
    np.testing.assert_allclose(parent @ last.odometry_edge.parent_from_base, last.map_from_base)
    assert drive.error_m(last.keyframe, last.map_from_base) < 1
    drive.robot.localising = False
    resumed = drive.visit(90, closes=False)
    assert (resumed.kept, resumed.anchored, resumed.odometry_edge.parent) == (
        True,
        True,
        last.odometry_edge.parent,
    )


def test_without_a_break_in_the_view_a_look_alike_is_refused_but_a_wrong_belief_ends():
    drive = localising()
    drive.go(range(10, 20))
    assert not any(accepted(drive.go(range(20, 70), mistaken_by=30)))
    assert accepted(drive.go(range(70, 73))) == [1, 1, 1]
    drive.new_day(localising=True)
    drive.go(range(10), mistaken_by=60)
    last = drive.go(range(10, 2 * LAP))[-1]
    assert drive.error_m(last.keyframe, last.map_from_base) < 1


@pytest.mark.parametrize(("spot", "wait"), [(51, 1), (100, 4)])
@pytest.mark.parametrize("early", [True, False])
def test_a_good_suggestion_helps_and_a_wrong_one_does_not_last(spot, wait, early):
    drive = localising()
    suggestion = drive.robot.map.poses()[spot] @ from_planar(0, 0.5, 0.2)
    if not early:
        drive.visit(49, closes=False)
    drive.robot.suggest(suggestion)
    assert gap_m(drive.visit(50, closes=False).map_from_base, suggestion) < 0.7
    results = drive.go(range(51, 55))
    assert is_found_within(wait, results)
    assert drive.error_m(results[-1].keyframe, results[-1].map_from_base) < 1


@pytest.mark.parametrize("motions", [("metric", "steps"), ("steps", "metric")])
def test_sessions_may_differ_in_having_geometry(motions):
    drive = mapped(60, motion=motions[0])
    drive.new_day()
    drive.motion = motions[1]
    results = drive.go(range(10))
    assert is_found_within(4, results)
    assert results[-1].anchored
    drive.restore()
    np.testing.assert_allclose(drive.robot.map.poses(), [p.odom_from_base for p in drive.places])


def test_a_measured_covariance_has_a_floor():
    robot = RobotSession(Config(), KeptMap())
    for index in range(2):
        pose = from_planar(index, 0, 0)
        result = robot.add(
            make_keyframe(index, pose, stamp_ns=0, motion_covariance=1e-12 * np.eye(6)), None
        )
    sigmas = np.sqrt(result.odometry_edge.covariance.diagonal())
    np.testing.assert_allclose(sigmas, [0.005] * 3 + [np.radians(0.03)] * 3, rtol=0.03)


def test_a_damaged_map_is_refused():
    drive = mapped(LAP + 2)
    places, closures = drive.places, list(drive.current.values())
    flat = replace(places[1], odometry_edge=OdometryEdge(0, np.eye(4), np.zeros((6, 6))))
    for message, saved in {
        "saved after": ([places[0], places[0]], []),
        "follows a missing": (places[1:], []),
        "two kept": (places[:-1], closures),
        "not finite": ([replace(places[0], map_from_base=np.full((4, 4), np.nan))], []),
        "positive definite": ([places[0], flat], []),
    }.items():
        with pytest.raises(CatslamError, match=message):
            KeptMap(*saved)


def test_an_exported_graph_relaxes_to_the_same_map(tmp_path, caplog):
    drive = mapped()
    drive.new_day()
    drive.index += 7
    drive.go(range(50, 70))
    export_g2o(tmp_path / "map.g2o", drive.relaxed_summaries(), list(drive.current.values()))
    figures = relax_g2o(tmp_path / "map.g2o", tmp_path / "relaxed.g2o")
    assert (figures["closures"], figures["left_out"]) == (40, 0)
    assert "unconnected" not in caplog.text
    graph = read_g2o(tmp_path / "relaxed.g2o")
    assert graph.ids == drive.robot.map.indices().tolist()
    assert gap_m(np.array(list(graph.vertices.values())), drive.robot.map.poses()) < 0.02
    step = invert(drive.places[0].odom_from_base) @ drive.places[1].odom_from_base
    np.testing.assert_allclose(graph.edges[0].first_from_second, step, atol=1e-8)
    with pytest.raises(CatslamError, match="no geometry"):
        export_g2o(tmp_path / "none.g2o", mapped(3, motion="steps").places, [])


def test_a_pending_look_alike_does_not_capture_true_closures():
    """The shortest way from one true closure to the next may be through the look-alike and back."""
    drive = mapped(LAP)
    for lap in (1, 2):
        for spot in range(LAP):
            drive.visit(spot, mistaken_by=60 * (10 <= spot < 45 and (lap == 1 or spot < 20)))
    assert not drive.false(drive.accepted)
    assert {c.query for c in drive.accepted} >= set(range(2 * LAP + 20, 3 * LAP))


def test_short_sessions_that_follow_each_other_are_all_anchored_when_restored(monkeypatch):
    """In a large map few closures get a factor, and each session's join must be among them."""
    monkeypatch.setattr(factor_graph, "KEYFRAMES_PER_GAP", 1)
    drive = mapped(LAP)
    for start in 50, 55:
        drive.new_day()
        assert drive.go(range(start, start + 5))[-1].anchored
    drive.restore()
    assert drive.visit(60, closes=False).anchored
    assert drive.worst_m() < 1.5


def test_withdrawing_one_restored_join_spares_that_of_the_session_before():
    drive = mapped(LAP)
    drive.new_day()
    drive.go(range(50, 60))
    true = set(drive.current)
    drive.new_day()
    drive.go(range(15, 20), mistaken_by=65)
    drive.restore()
    drive.go(range(20, 45))
    assert not drive.false(drive.current.values())
    assert true <= set(drive.current)


def test_a_restored_cluster_that_a_look_alike_displaces_can_return():
    drive = mapped(LAP)
    drive.new_day()
    drive.go(range(10, 14))
    true = set(drive.current)
    drive.restore()
    drive.go(range(14, 24), mistaken_by=60)
    assert not true & set(drive.current)
    drive.go(range(24, 55))
    assert not drive.false(drive.current.values())
    assert true <= set(drive.current)


@pytest.mark.parametrize("localises", [False, True])
def test_views_from_one_spot_or_onto_one_keyframe_do_not_place_a_robot(localises):
    for poses, matches in [
        ([from_planar(0, 0, 0.2 * n) for n in range(12)], range(12)),
        ([from_planar(0.5 * n, 0, 0) for n in range(12)], [5] * 12),
    ]:
        drive = mapped(30)
        drive.new_day(localises)
        for index, (pose, match) in enumerate(zip(poses, matches, strict=True), 30):
            seen = invert(drive.truth[match]) @ drive.truth[5] @ pose, 1e-3 * np.eye(6)
            closure = make_closure(index, match, *seen, method="icp")
            result = drive.robot.add(make_keyframe(index, pose, session=1), closure)
            assert not result.closures.accepted
            assert not result.anchored


def test_a_suggestion_does_not_vouch_for_an_improbable_closure_metres_away():
    drive = mapped(100)
    there = drive.robot.map.poses()[30]
    drive.new_day(localising=True)
    drive.visit(30, closes=False)
    drive.robot.suggest(there)
    assert accepted([drive.visit(31, mistaken_by=5, log_odds=-20)]) == [0]


def test_the_closure_on_which_keeping_resumes_is_published_once():
    drive = mapped(300, motion="steps")
    drive.kept_at = {spot: matches[:1] for spot, matches in drive.kept_at.items()}
    drive.go(range(300, 305), closes=False)
    assert drive.visit(305, mistaken_by=-50, log_odds=-1).kept
    results = drive.go(range(306, 311), mistaken_by=-50)
    assert [c.query for r in results for c in r.closures.accepted] == [*range(305, 311)]


def test_a_session_that_has_not_joined_claims_no_certainty():
    drive = mapped(60)
    drive.new_day()
    result = drive.visit(30, closes=False)
    assert (result.anchored, result.kept) == (False, True)
    assert result.covariance[0, 0] > 1e4
    assert drive.robot.anchored().tolist() == [True] * 60 + [False]


@pytest.mark.parametrize("spots", [[59], [20, 59]], ids=["given", "given again"])
def test_a_suggestion_joins_a_session_that_goes_on_mapping_new_ground(spots):
    drive = mapped(60)
    drive.new_day()
    for spot in spots:
        drive.robot.suggest(drive.robot.map.poses()[spot])
        assert drive.visit(59, closes=False).anchored
    last = drive.go(range(60, 80), closes=False)[-1]
    assert (last.kept, last.anchored) == (True, True)
    assert drive.error_m(last.keyframe, last.map_from_base) < 2
    drive.restore()
    assert drive.robot.anchored().all()


def test_closures_withdraw_a_wrong_suggestion_while_mapping():
    drive = mapped(100)
    drive.new_day()
    drive.robot.suggest(drive.robot.map.poses()[70])
    drive.visit(10, closes=False)
    results = drive.go(range(11, 25))
    assert [c.method for r in results for c in r.closures.withdrawn] == ["given"]
    assert drive.error_m(results[-1].keyframe, results[-1].map_from_base) < 1


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("length", [5, 12, 25])
def test_a_join_is_withdrawn_when_the_look_alike_ends_and_the_expected_views_fail(length, seed):
    drive = mapped(60, seed=seed)
    drive.new_day()
    assert drive.go(range(70, 70 + length), mistaken_by=-65)[-1].anchored
    results = drive.go(range(70 + length, 85 + length))
    assert not results[-1].anchored
    assert not drive.current
    assert set(drive.accepted) == set(drive.withdrawn)


def test_a_short_true_join_stands_when_the_robot_drives_off_the_map():
    drive = mapped(60)
    drive.new_day()
    drive.index += 30
    drive.go(range(52, 60))
    assert drive.go(range(60, 100), closes=False)[-1].anchored
    assert not drive.withdrawn
