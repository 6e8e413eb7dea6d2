"""Kidnaps, and what only resembles one, on a made ring whose keyframes are half a metre apart."""

import cv2
import numpy as np
import pytest
from support import made_drives
from support.made_drives import LAP, Drive, accepted, is_found_within, localising, mapped

from catslam_ros.errors import CatslamError
from catslam_ros.geometry.poses import from_motion, from_planar

MODES = {
    "keeping": lambda: mapped(LAP + 30),
    "not keeping": lambda: mapped(2 * LAP + 30),
    "localising": lambda: placed_at(30),
}
"""Each robot is at spot 30."""


def placed_at(spot):
    drive = localising()
    assert drive.go(range(spot - 10, spot))[-1].anchored
    return drive


def lit(grey):
    return {"thumbnail": cv2.imencode(".jpg", np.full((16, 16), grey, np.uint8))[1].tobytes()}


def known(results):
    return [result.anchored for result in results]


@pytest.mark.parametrize("mode", MODES)
def test_a_kidnap_gives_lost_by_missed_views_alone_and_leaves_no_ghost(mode):
    drive = MODES[mode]()
    results = drive.go(range(80, 110), closes=False)
    assert not any(known(results[4:]))
    assert not any(result.nearest for result in results)
    assert drive.robot.map.indices()[drive.robot.anchored()].max() < results[0].keyframe


@pytest.mark.parametrize("cause", ["person", "light"])
def test_a_break_inside_a_look_alike_on_new_ground_does_not_give_lost(cause):
    drive = mapped(60)
    results = drive.go(range(60, 64), closes=cause == "person", mistaken_by=-50, **lit(100))
    drive.pass_a_door()
    results += drive.go(range(64, 72), mistaken_by=-50, **lit(100 + 80 * (cause == "light")))
    assert all(known(results))


def test_a_darker_room_is_no_change_of_light_while_its_views_are_rich(monkeypatch):
    monkeypatch.setattr(made_drives, "FEATURES", 300)
    drive = Drive()
    drive.go(range(70), **lit(160))
    assert not any(known(drive.go(range(10, 18), **lit(75)))[4:])


def test_the_odds_of_a_kidnap_outlast_the_return_to_keeping():
    drive = Drive()
    for _ in range(3):
        drive.new_day()
        drive.go(range(60))
    results = drive.go(range(60, 63), closes=False) + drive.go(range(90, 108), closes=False)
    assert results[-1].kept

    assert any(drive.visit(spot).kidnap for spot in range(108, 150))


def test_a_kidnap_from_new_ground_gives_lost_by_closures_before_they_are_accepted():
    drive = mapped(70)
    results = drive.go(range(10, 18))
    assert not any(known(results[4:]))
    assert not any(accepted(results))
    assert drive.robot.cut == 70


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("event", ["door", "dark", "repainted", "missing keyframes"])
def test_no_one_coincidence_gives_lost(mode, event):
    drive = MODES[mode]()
    results = drive.go(range(30, 50), blind=True) if event == "dark" else []
    start = 30 + len(results)
    if event == "door":
        drive.pass_a_door()
    if event == "repainted":
        drive.repaint(start + 2)
    drive.index += 3 * (event == "missing keyframes")
    assert all(known(results + drive.go(range(start, start + 40), closes=False)))


@pytest.mark.parametrize("laps", [1, 3])
def test_a_door_into_a_new_corridor_does_not_give_lost(laps):
    drive = Drive()
    for _ in range(laps):
        drive.new_day()
        drive.go(range(60))
    drive.pass_a_door()
    assert all(known(drive.go(range(60, 100))))


@pytest.mark.parametrize("mode", MODES)
def test_a_closure_that_fits_the_odometry_ends_a_false_alarm(mode):
    drive = MODES[mode]()
    drive.repaint()
    assert not drive.go(range(30, 36), closes=False)[-1].anchored
    assert drive.go(range(36, 40))[-1].anchored
    assert drive.robot.anchored().all()


@pytest.mark.parametrize("has_stalled", [False, True])
def test_odometry_that_stood_still_through_a_gap_while_the_view_changed_is_lost(has_stalled):
    drive = mapped(40)
    drive.odometry = drive.odometry @ from_planar(-0.2, 0, -0.02)
    result = drive.visit(50 if has_stalled else 40, follows_gap=True)
    assert known([result, *drive.go(range(41, 45), closes=False)]) == [not has_stalled] * 5


@pytest.mark.parametrize("only_localising", [False, True])
def test_missed_views_refute_a_wrong_suggestion(only_localising):
    drive = mapped()
    drive.new_day(only_localising)
    drive.robot.suggest(drive.robot.map.poses()[70])
    results = drive.go(range(10, 20), closes=False)
    assert (results[0].anchored, results[0].is_unconfirmed) == (True, True)
    assert not any(known(results[5:]))
    assert drive.robot.anchored().sum() == LAP + 20


@pytest.mark.parametrize("cause", ["kidnap", "suggestion", "suggestion and respawn"])
@pytest.mark.parametrize("only_localising", [False, True])
def test_doubt_outlasts_a_switch_to_localising_and_a_respawn(cause, only_localising):
    drive = mapped(LAP + 30)
    if cause != "kidnap":
        drive.new_day()
        drive.robot.suggest(drive.robot.map.poses()[20])
    assert drive.visit(70, closes=False).anchored
    if "respawn" in cause:
        drive.restore()
    drive.robot.localising = only_localising
    assert not any(known(drive.go(range(71, 80), closes=False))[5:])


def test_a_suggestion_in_the_odometrys_frame_is_refused():
    drive = mapped()
    drive.new_day()
    drive.visit(30, closes=False)
    with pytest.raises(CatslamError, match="from the nearest keyframe"):
        drive.robot.suggest(drive.odometry)


@pytest.mark.parametrize("far_m", [100, 5.4e6, 1e30, 1e300])
def test_a_suggestion_far_from_the_map_is_refused(far_m):
    drive = localising()
    with pytest.raises(CatslamError, match="from the nearest keyframe"):
        drive.robot.suggest(from_planar(far_m, 0, 0))
    assert not drive.visit(30, closes=False).anchored


def test_a_kidnap_before_a_session_has_joined_is_not_joined_with_it():
    drive = mapped(40)
    drive.new_day()
    drive.go(range(50, 80))
    drive.odometry = drive.odometry @ from_planar(-0.2, 0, -0.02)
    drive.visit(20, closes=False, follows_gap=True)
    cut = drive.robot.cut
    kidnap = next(filter(None, (drive.visit(spot).kidnap for spot in range(21, 30))))
    assert kidnap.keyframes == (cut,) == (70,)


@pytest.mark.parametrize("only_localising", [True, False])
def test_a_kidnap_is_recovered(only_localising):
    drive = mapped(2 * LAP + 30)
    drive.robot.localising = only_localising
    results = drive.go(range(90, 93), closes=False) + drive.go(range(93, 98))
    assert is_found_within(4, results[3:])
    assert not drive.false(drive.accepted)
    assert not any(result.kept for result in results)
    assert drive.error_m(results[-1].keyframe, results[-1].map_from_base) < 1


def test_a_kidnap_to_a_place_that_is_not_recognised_does_not_bend_the_map():
    drive = mapped(2 * LAP + 30)
    first = next(o for o in drive.go(range(70, 90), closes=False) if o.kept)
    assert (first.odometry_edge, first.anchored) == (None, False)
    assert drive.go(range(90, 100))[-1].anchored
    assert drive.worst_m() < 1


@pytest.mark.parametrize(("count", "localises"), [(150, False), (150, True), (300, False)])
def test_a_reported_lift_is_believed_although_the_view_breaks(count, localises):
    drive = mapped(count)
    drive.robot.localising = localises
    drive.odometry = drive.odometry @ from_motion([0, 0, 3.5, 0, 0, 0])
    drive.pass_a_door()
    results = drive.go(range(count, count + 115))
    assert not any(accepted(results))
    assert results[-1].map_from_base[2, 3] == pytest.approx(3.5, abs=0.05)


def test_a_short_look_alike_behind_a_door_does_not_corrupt_the_map():
    drive = mapped(300)
    drive.pass_a_door()
    drive.go(range(300, 306), mistaken_by=-30)
    results = drive.go(range(306, 360))
    assert is_found_within(4, results)
    assert not drive.false(drive.accepted)
    assert not results[-1].kept
    assert drive.worst_m() < 1


def test_a_door_long_ago_does_not_make_a_look_alike_a_kidnap():
    drive = Drive(lap=240)
    drive.go(range(40), closes=False)
    drive.pass_a_door()
    drive.go(range(40, 120), closes=False)
    results = drive.go(range(120, 145), mistaken_by=-115)
    assert not any(result.kidnap or result.closures.accepted for result in results)


def test_a_kidnap_splits_the_session_at_every_edge_where_it_may_have_been():
    drive = Drive(lap=240)
    drive.go([*range(80), *range(200, 225)], closes=False)
    drive.pass_a_door()
    drive.go(range(225, 240), closes=False)
    kidnap = next(filter(None, (drive.visit(spot).kidnap for spot in range(240, 270))))
    assert kidnap.keyframes == (80, 105)
    assert not drive.false(kidnap.closures)
