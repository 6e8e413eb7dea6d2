"""A planar scan against the keyframes of a map."""

import numpy as np
import pytest
from support.factories import make_keyframe
from support.made_scans import CORRIDOR, ROOM, Laser, boxes, cloud_at, outline

from catslam_ros.config import Config
from catslam_ros.geometry import poses
from catslam_ros.geometry.planar import se2
from catslam_ros.geometry.planar.scans import PlanarScan
from catslam_ros.records.closures import Hypothesis
from catslam_ros.records.keyframes import Keyframe
from catslam_ros.verification.laser.matcher import ScanMatcher
from catslam_ros.verification.verifier import GeometricVerifier

QUERY = 50
PILLARS = boxes(*((x, 0.8, x + 0.5, 1.2) for x in range(-20, 20, 2)))


def keyframe(index, walls, pose, by_wheels=None, laser=None):
    odom_from_base = poses.from_planar(*(by_wheels or pose))
    cloud = cloud_at(walls, pose, index, laser)
    return Keyframe(index, index, odom_from_base, session=index // QUERY, cloud=cloud)


def verify(walls, pose, mapped=None, log_odds=3.0):
    keyframes = {0: keyframe(0, walls if mapped is None else mapped, se2.IDENTITY)}
    keyframes[QUERY] = keyframe(QUERY, walls, pose)
    return GeometricVerifier(Config(), keyframes.get).verify(Hypothesis(QUERY, 0, log_odds))


@pytest.mark.parametrize("yaw", [0.6, 1.9, 0.6 + np.pi])
def test_a_planar_laser_measures_three_axes_and_leaves_the_rest_wide(yaw):
    found = verify(ROOM, (2.1, -1.3, yaw))
    error = poses.invert(found.match_from_query) @ poses.from_planar(2.1, -1.3, yaw)
    assert poses.distance_m(error) < 0.02
    assert np.degrees(poses.angle_rad(error)) < 0.3
    assert (found.method, found.reversed) == ("icp", yaw > np.pi / 2)
    sigmas = np.sqrt(np.diag(found.covariance))
    assert sigmas[[0, 1, 5]].max() < 0.05 < 0.2 < sigmas[[2, 3, 4]].min()


def test_an_improbable_hypothesis_is_not_searched():
    assert verify(ROOM, (1, 0, 0), log_odds=-1.0) is None


def test_stitching_takes_the_drift_out_of_a_neighbour_that_wheels_placed():
    half = Laser(view_deg=180)
    keyframes = {0: keyframe(0, ROOM, (-1, 0, 1.2), (-0.95, 0, 1.27), half)}
    keyframes[1] = keyframe(1, ROOM, se2.IDENTITY, laser=half)
    scan = PlanarScan.of(cloud_at(ROOM, (1, 0.5, 0.2), 7))
    both, alone = (
        ScanMatcher(fetch).fit(scan, 1, (1.1, 0.5, 0.2), 2)
        for fetch in (keyframes.get, {1: keyframes[1]}.get)
    )
    assert se2.are_near(both.fit.pose, (1, 0.5, 0.2), 0.02, np.radians(0.3))
    assert both.fit.inliers > 1.3 * alone.fit.inliers


def test_a_bare_corridor_is_refused():
    assert verify(CORRIDOR, (1, 0.1, 0.1)) is None


def test_a_row_of_like_pillars_is_ambiguous():
    assert verify(np.vstack([CORRIDOR, PILLARS]), (1, 0, 0)) is None


def test_a_round_room_does_not_constrain_the_heading():
    angles = np.radians(np.arange(0, 360, 2))
    assert (
        verify(outline(*zip(4 * np.cos(angles), 4 * np.sin(angles), strict=True)), (0, 0, 0))
        is None
    )


def test_other_rooms_and_keyframes_without_scans_are_refused():
    assert verify(outline((-2, -5), (3, -4), (5, 5), (-3, 2)), se2.IDENTITY, mapped=ROOM) is None
    keyframes = {0: make_keyframe(0, np.eye(4)), QUERY: keyframe(QUERY, ROOM, se2.IDENTITY)}
    assert GeometricVerifier(Config(), keyframes.get).verify(Hypothesis(QUERY, 0, 3.0)) is None
