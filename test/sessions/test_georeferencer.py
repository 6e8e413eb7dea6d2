"""Fixes at a restart, in a map with two places that look exactly alike."""

from dataclasses import replace

import numpy as np
import pytest
from support.made_fixes import ORIGIN, enu2geodetic

from catslam_ros.config import Config
from catslam_ros.geometry.poses import from_planar
from catslam_ros.records.closures import Appearance, Candidate, Closure
from catslam_ros.records.events import GnssFix
from catslam_ros.records.keyframes import Keyframe
from catslam_ros.sensors.frames import IDENTITY
from catslam_ros.sessions.kept_map import KeptMap
from catslam_ros.sessions.robot_session import RobotSession

COUNT, STEP_M, TWINS = 60, 3.0, (5, 55)


def fix_at(north_m):
    return GnssFix(0, "fix", IDENTITY, *enu2geodetic(0, north_m, 0, *ORIGIN))


def restarted(fix, seen):
    """The result of a parked robot's first keyframe, which fits each of the `seen` ones."""
    session = RobotSession(Config(), KeptMap())
    for index in range(COUNT):
        pose = from_planar(STEP_M * index, 0, 0)
        session.add(Keyframe(index, index * 10**9, pose, gnss=fix_at(STEP_M * index)), None)
    session.localising = True
    closure = Closure(COUNT, 0, 0.0, False, "pnp", 200, True, np.eye(4), 1e-5 * np.eye(6))
    closures = (replace(closure, match=match, measured=Appearance()) for match in seen)
    candidates = [Candidate(each.match, 200, each) for each in closures]
    return session.add(Keyframe(COUNT, 0, np.eye(4), session=1, gnss=fix), None, candidates)


@pytest.mark.parametrize("twin", TWINS)
def test_a_fix_chooses_between_look_alikes(twin):
    result = restarted(fix_at(STEP_M * twin + 4), TWINS)
    assert result.anchored
    assert result.map_from_base[0, 3] == pytest.approx(STEP_M * twin, abs=0.1)


@pytest.mark.parametrize(("off_m", "claimed_m"), [(22, np.nan), (30, 0.5), (70, 50)])
def test_one_bad_fix_does_not_choose_the_wrong_twin(off_m, claimed_m):
    twins = 20, 20 + round(max(off_m, 30) / STEP_M)
    fix = replace(fix_at(STEP_M * twins[0] + off_m), claimed_m=claimed_m)
    assert not restarted(fix, twins).anchored


def test_with_no_fix_neither_is_chosen():
    assert not restarted(None, TWINS).anchored


def test_a_fix_alone_places_nothing():
    result = restarted(fix_at(STEP_M * TWINS[0]), ())
    assert not result.anchored
    assert result.geo_pose
