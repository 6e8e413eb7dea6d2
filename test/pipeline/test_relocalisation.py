"""A parked robot in a saved map of the simulated ring."""

from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from support.factories import make_closure, make_keyframe
from support.ring_world import CORNERS, SENSORS, RingWorld, Wheeled
from threadpoolctl import threadpool_limits

from catslam_ros.config import Config
from catslam_ros.geometry import poses
from catslam_ros.geometry.planar.scans import PlanarScan
from catslam_ros.graph.factor_graph import KEYFRAMES_PER_GAP
from catslam_ros.pipeline.slam import Sensing, Slam
from catslam_ros.records.closures import Appearance, Candidate, Hypothesis
from catslam_ros.records.keyframes import Features, OdometryEdge
from catslam_ros.sessions.kept_map import KeptMap
from catslam_ros.sessions.relocalisation import UNRIVALLED, sole_place
from catslam_ros.storage.vocabulary_file import read_vocabulary
from catslam_ros.verification.laser.matcher import ScanMatcher
from catslam_ros.verification.verifier import GeometricVerifier

CONFIG = Config().updated({"words.features": 400})
STARTS = [(1.5, -0.2, -0.3), (3.1, 2.9, 3.4), (0.2, 2.1, -1.6)]


@pytest.fixture(scope="module", autouse=True)
def one_thread():
    """As in the product. On a busy machine, BLAS's threads make these tests ten times slower."""
    with threadpool_limits(1):
        yield


def sense(stage, robot):
    return [frame for event in robot.events() for frame in stage.add(event) if frame.keyframe]


def mapped(world, path):
    robot = Wheeled(world)
    with closing(Slam(CONFIG, read_vocabulary(), SENSORS, path)) as slam:
        sense(slam, robot)
        for goal in [*CORNERS[1:], *CORNERS[:2]]:
            while robot.steer(robot.truth, goal):
                sense(slam, robot)
    return path


def errors(world, path, start, turns=0):
    """Of each pose that is given as known, while the robot turns on the spot."""
    robot, config, found = Wheeled(world, start), CONFIG.updated({"localize": True}), []
    with closing(Slam(config, read_vocabulary(), SENSORS, path)) as slam:
        for _ in range(turns + 1):
            results = [frame.result for frame in sense(slam, robot)]
            found += [robot.error(result.map_from_base) for result in results if result.anchored]
            robot.move(turn_rad=0.6)
    return found


@pytest.fixture(scope="module")
def ring(tmp_path_factory):
    return mapped(RingWorld(), tmp_path_factory.mktemp("ring") / "map.catslam")


@pytest.mark.parametrize("start", STARTS)
def test_one_view_with_no_rival_places_the_robot(ring, start):
    ((error_m, error_rad),) = errors(RingWorld(), ring, start)
    assert error_m < 0.2
    assert error_rad < 0.08


@pytest.mark.parametrize(
    ("sigma_m", "sigma_rad", "is_placed"),
    [(0.1, 0.02, True), (0.45, 0.02, False), (0.1, 0.03, False)],
)
def test_a_vague_pose_does_not_place_it_though_nothing_rivals_it(sigma_m, sigma_rad, is_placed):
    kept, covariance = KeptMap(), np.diag([sigma_m] * 3 + [sigma_rad] * 3) ** 2
    kept.add(make_keyframe(0), np.eye(4))
    closure = make_closure(1, 0, log_odds=0.0, inliers=60, covariance=covariance)
    assert (sole_place([Candidate(0, 60, closure)], kept.graph, 5.0) is not None) == is_placed


def test_nor_does_a_view_of_which_only_a_part_agrees():
    kept, seen = KeptMap(), Appearance(0.0, 0.0)
    kept.add(make_keyframe(0), np.eye(4))
    closure = make_closure(1, 0, inliers=200, covariance=1e-6 * np.eye(6), measured=seen)
    assert sole_place([Candidate(0, 200, closure)], kept.graph, 5.0) is None


def test_a_join_that_a_vague_closure_began_takes_its_pose_from_the_measured_one():
    """In a graph of this size, only some of a cluster's closures become factors."""
    kept, count, exact = KeptMap(), 2 * KEYFRAMES_PER_GAP, 1e-4 * np.eye(6)
    kept.add(make_keyframe(0), np.eye(4))
    for index in range(1, count):
        kept.add(make_keyframe(index), OdometryEdge(index - 1, poses.from_planar(0.5, 0, 0), exact))
    kept.add(make_keyframe(count), np.eye(4))
    vague = make_closure(count, 9, log_odds=0.1, method="patches", inliers=30, metric=False)
    assert not kept.apply(kept.acceptance.judge(vague, np.zeros(3), None)).accepted
    kept.add(make_keyframe(count + 1), OdometryEdge(count, np.eye(4), exact))
    seen = make_closure(count + 1, 9, poses.from_planar(1.5, 0, 0), exact, log_odds=0.0, inliers=60)
    seen = replace(seen, measured=UNRIVALLED)
    assert len(kept.apply(kept.acceptance.judge(seen, np.zeros(3), None)).accepted) == 2
    kept.graph.solve_if_due()
    assert kept.graph.map_from_base(count + 1)[0, 3] == pytest.approx(6, abs=0.05)


def test_a_laser_vetoes_a_room_that_only_looks_the_same(ring):
    elsewhere = RingWorld()
    elsewhere.ranges_m = lambda *place, measure=elsewhere.ranges_m: 0.5 * measure(*place)
    assert not errors(elsewhere, ring, STARTS[0])


def test_a_view_that_has_a_twin_places_it_nowhere(tmp_path):
    """At some headings of the last start, only one of the twins gives a pose."""
    path = mapped(world := RingWorld(twins=True), tmp_path / "map.catslam")
    for start in (1.5, -0.2, -0.6), (5.0, 1.3, 2.47), (2.6, 2.8, 5.14):
        assert not errors(world, path, start, turns=10)


def test_laser_shape_does_not_overrule_a_camera_that_faces_the_other_way():
    """From the middle of a bare room, half a turn changes nothing in a scan."""
    world, keyframes = RingWorld(has_block=False), []
    for session, steps in enumerate([6, 0]):
        robot = Wheeled(world, (2.5 - 0.15 * steps, 1.5, 0))
        sensing = Sensing(CONFIG.updated({"keyframes.spacing_m": 0.3}), read_vocabulary(), SENSORS)
        for _ in range(steps + 1):
            (frame,) = sense(sensing, robot)
            keyframes.append(replace(frame.keyframe, index=len(keyframes), session=session))
            robot.move(0.3)
    matcher, scan = ScanMatcher(dict(enumerate(keyframes)).get), PlanarScan.of(keyframes[7].cloud)
    assert matcher.fit(scan, 3, (0, 0, np.pi), 7).stands
    verifier = GeometricVerifier(CONFIG, dict(enumerate(keyframes)).get)
    closures = [verifier.verify(Hypothesis(7, 3, 9.0, turned)) for turned in (False, True)]
    assert [closure.method for closure in closures] == ["pnp", "pnp"]
    assert all(poses.angle_rad(closure.match_from_query) < 0.05 for closure in closures)
    keyframes[7] = replace(keyframes[7], features=Features(), rig=(), words=keyframes[7].words[:0])
    verifier = GeometricVerifier(CONFIG, dict(enumerate(keyframes)).get)
    assert verifier.verify(Hypothesis(7, 3, 9.0)) is None, "with no image, nothing tells the two"
