import dataclasses

import gtsam
import numpy as np
import pytest
from support.factories import make_closure, make_keyframe
from support.made_graphs import LAP, SIGMAS, chained, look_alikes, revisits, seen, square

from catslam_ros.config import Config, OdometryConfig
from catslam_ros.errors import CatslamError
from catslam_ros.evaluation.measures import ate_m
from catslam_ros.geometry.poses import (
    compose,
    from_motion,
    from_planar,
    from_xyz_quat,
    invert,
    to_motion,
)
from catslam_ros.odometry.wheels import step_covariance
from catslam_ros.sessions.kept_map import KeptMap
from catslam_ros.sessions.robot_session import RobotSession


def drive(odometry, closures):
    """The robot, and the keyframe at which each closure was last accepted and withdrawn."""
    robot, accepted, withdrawn, current = RobotSession(Config(), KeptMap()), {}, {}, set()
    for index, pose in enumerate(odometry):
        update = robot.add(make_keyframe(index, pose), closures.get(index)).closures
        for closure in update.accepted:
            assert closure.query not in current
            current.add(closure.query)
            accepted[closure.query] = index
        for closure in update.withdrawn:
            current.remove(closure.query)
            withdrawn[closure.query] = index
    return robot, accepted, withdrawn


def test_without_closures_the_map_is_the_odometry():
    odometry = from_planar(3, -2, 1) @ square(100)[1]
    robot, _, _ = drive(odometry, {})
    np.testing.assert_allclose(robot.map.poses(), odometry, atol=1e-9)


def test_an_isolated_unsurprising_closure_is_accepted_at_once():
    truth, odometry = square(LAP + 5)
    robot, accepted, _ = drive(odometry, revisits(truth, [LAP]))
    assert accepted == {LAP: LAP}
    assert np.abs(to_motion(invert(truth[LAP]) @ robot.map.poses()[LAP])[:3]).max() < 0.2


def test_poses_and_covariance_match_a_batch_solve_with_measured_covariances():
    rng = np.random.default_rng(1)
    sigmas = np.array([0.01, 0.02, 0.04, 0.002, 0.004, 0.008])
    steps = from_motion(rng.normal(size=(30, 6)) * 0.3)
    truth, odometry = (
        chained(steps),
        chained(steps @ from_motion(rng.normal(size=(30, 6)) * sigmas)),
    )
    closure = seen(truth, [(25, 2)])[25]
    robot, oracle, values = (
        RobotSession(Config(), KeptMap()),
        gtsam.NonlinearFactorGraph(),
        gtsam.Values(),
    )
    oracle.add(gtsam.PriorFactorPose3(0, gtsam.Pose3(), gtsam.noiseModel.Isotropic.Sigma(6, 1e-6)))

    def join(first, second, pose, sigmas):
        noise = gtsam.noiseModel.Diagonal.Sigmas(np.roll(sigmas, 3))
        oracle.add(gtsam.BetweenFactorPose3(first, second, gtsam.Pose3(pose), noise))

    join(2, 25, closure.match_from_query, SIGMAS)
    for i, pose in enumerate(odometry):
        keyframe = make_keyframe(i, pose, motion_covariance=np.diag(sigmas**2))
        result = robot.add(keyframe, closure if i == 25 else None)
        values.insert(i, gtsam.Pose3(pose))
        if i:
            join(i - 1, i, invert(odometry[i - 1]) @ pose, sigmas)
    values = gtsam.LevenbergMarquardtOptimizer(oracle, values).optimize()
    expected = np.roll(gtsam.Marginals(oracle, values).marginalCovariance(30), 3, (0, 1))
    np.testing.assert_allclose(robot.map.poses()[30], values.atPose3(30).matrix(), atol=0.01)
    np.testing.assert_allclose(result.covariance, expected, rtol=0.1, atol=0.02 * expected.max())
    np.testing.assert_allclose(result.covariance.diagonal(), expected.diagonal(), rtol=0.1)


def test_planar_odometry_stays_in_its_plane_and_closes_loops_on_a_slope():
    truth, odometry = square(LAP + 40, veer_deg_per_m=0.1)
    tilted = truth.copy()
    tilted[LAP:] = truth[LAP:] @ from_motion([0, 0, 0.1, 0.05, 0.1, 0])
    robot, accepted, _ = drive(odometry, revisits(tilted, range(LAP, LAP + 40)))
    assert len(accepted) == 40
    assert np.abs(robot.map.poses()[:, 2, 3]).max() < 0.001
    assert ate_m(robot.map.poses(), truth[robot.map.indices()]) < 0.4 < ate_m(odometry, truth)


def test_a_look_alike_corridor_is_never_accepted():
    truth, odometry = square(2 * LAP)
    true = revisits(truth, range(LAP, 2 * LAP))
    _, accepted, _ = drive(odometry, look_alikes(range(80, 116), 80) | true)
    assert set(accepted) == set(true)


def test_a_look_alike_gains_nothing_by_recurring_every_lap():
    truth, odometry = square(4 * LAP)
    false = {}
    for lap in range(1, 4):
        false |= look_alikes(range(lap * LAP + 15, lap * LAP + 30), lap * LAP + 10)
    true = revisits(truth, [i for i in range(LAP, 4 * LAP) if i not in false])
    _, accepted, _ = drive(odometry, true | false)
    assert set(accepted) == set(true)


@pytest.mark.parametrize("length", [1, 12])
def test_a_false_cluster_that_slips_in_is_withdrawn_and_the_path_recovers(length):
    truth, odometry = square(2 * LAP, noise=0.3)
    false = look_alikes(range(LAP + 5, LAP + 5 + length), LAP + 5)
    true = revisits(truth, range(LAP + 20, 2 * LAP))
    robot, accepted, withdrawn = drive(odometry, false | true)
    assert set(accepted) == set(false | true)
    assert set(withdrawn) == set(false)
    assert ate_m(robot.map.poses(), truth[robot.map.indices()]) < 0.15


def test_closures_are_pending_after_a_slip_and_then_accepted():
    slip = LAP + 50
    truth, odometry = square(2 * LAP, slip_and_bias={slip: from_planar(1.0, 0.3, np.radians(15))})
    true = revisits(truth, range(LAP, 2 * LAP))
    robot, accepted, withdrawn = drive(odometry, true)
    assert set(accepted) == set(true)
    assert not withdrawn
    assert slip + 3 < accepted[slip + 1] < slip + 60
    assert ate_m(robot.map.poses(), truth[robot.map.indices()]) < 0.3


@pytest.mark.parametrize("fault", [{"noise": 5.0}, {"veer_deg_per_m": 0.7}])
@pytest.mark.parametrize("every", [1, 5])
def test_true_closures_get_through_bad_odometry(fault, every):
    truth, odometry = square(3 * LAP, **fault)
    true = revisits(truth, range(LAP, 3 * LAP, every))
    robot, accepted, withdrawn = drive(odometry, true)
    current = [query for query, when in accepted.items() if when > withdrawn.get(query, 0)]
    assert len(current) >= 0.95 * len(true)
    assert ate_m(robot.map.poses(), truth[robot.map.indices()]) < ate_m(odometry, truth) / 2


def test_closures_that_are_not_metric_still_close_the_loop():
    truth, odometry = square(LAP + 60, veer_deg_per_m=0.1)
    wide = np.diag(np.array([1.0, 1.0, 1.0, 0.3, 0.3, 0.3]) ** 2)
    closures = {
        i: make_closure(i, i - LAP + i % 3, method="two_view", metric=False, covariance=wide)
        for i in range(LAP, LAP + 60)
    }
    robot, accepted, _ = drive(odometry, closures)
    assert len(accepted) == 60
    assert ate_m(robot.map.poses(), truth[robot.map.indices()]) < ate_m(odometry, truth) / 2


def test_the_same_input_gives_the_same_map_wherever_the_origin_is():
    truth, odometry = square(LAP + 30)
    closures = revisits(truth, range(LAP, LAP + 30))
    first, second = (drive(odometry, closures)[0].map.poses() for _ in range(2))
    np.testing.assert_array_equal(first, second)
    utm = from_planar(5e5, 5e6, 2.0)
    far = drive(utm @ odometry, closures)[0].map.poses()
    np.testing.assert_allclose(invert(utm) @ far, first, atol=1e-3)


def test_a_lift_that_odometry_reports_keeps_two_identical_floors_apart():
    lap = square(LAP + 1)[1]
    lift = lap[-1] @ from_motion([[0, 0, z_m, 0, 0, 0] for z_m in np.arange(0.5, 4, 0.5)])
    odometry = np.concatenate([lap, lift, lift[-1] @ square(LAP, seed=1)[1][1:]])
    robot, accepted, _ = drive(odometry, look_alikes(range(LAP + 8, len(odometry)), LAP + 7))
    assert not accepted
    assert robot.map.poses()[-1, 2, 3] == pytest.approx(3.5)


@pytest.mark.parametrize(("log_odds", "is_accepted"), [(-3.0, False), (3.0, True)])
def test_geometry_alone_cannot_overrule_improbable_odds_on_a_long_loop(log_odds, is_accepted):
    """After 1 km, odometry admits a place that is 150 m off."""
    step = from_planar(10, 0, 2 * np.pi / 100)
    closures = look_alikes(range(85, 115), 85)
    closures = {q: dataclasses.replace(c, log_odds=log_odds) for q, c in closures.items()}
    _, accepted, _ = drive(chained([step] * 114), closures)
    assert set(accepted) == (set(closures) if is_accepted else set())


def test_a_tight_fit_to_the_odometry_makes_up_for_improbable_odds():
    truth, odometry = square(30, noise=0.3)
    closure = dataclasses.replace(seen(truth, [(25, 20)])[25], log_odds=-8.0)
    assert drive(odometry, {25: closure})[1] == {25: 25}


def test_bad_input_is_refused_and_leaves_the_graph_usable():
    robot, closure = RobotSession(Config(), KeptMap()), look_alikes([1], 1)[1]
    robot.add(make_keyframe(0), None)
    keyframe = make_keyframe(1, motion_covariance=np.zeros((6, 6)))
    for message, arguments in {
        "in order": (make_keyframe(0, stamp_ns=2), None),
        "not finite": (make_keyframe(1, np.full((4, 4), np.nan)), None),
        "an earlier one": (keyframe, dataclasses.replace(closure, match=1)),
        "positive definite": (keyframe, dataclasses.replace(closure, covariance=np.zeros((6, 6)))),
    }.items():
        with pytest.raises(CatslamError, match=message):
            robot.add(*arguments)
    covariance = robot.add(keyframe, None).covariance
    np.testing.assert_array_equal(covariance, step_covariance(np.eye(4), OdometryConfig()))


def recording(data, name):
    optical_from_base = compose(np.array([[0, -1, 0], [0, 0, -1], [1, 0, 0]]), [0, 0, 0])
    truth = from_xyz_quat(np.loadtxt(data / "truth" / f"{name}.tum")[:, 1:]) @ optical_from_base
    return truth, from_xyz_quat(np.loadtxt(data / name / "odometry.tum")[:, 1:])


def nearest(truth, query, gap):
    distances = np.linalg.norm(truth[: query - gap, :3, 3] - truth[query, :3, 3], axis=1)
    return int(distances.argmin()), distances.min()


def test_kitti_planar_odometry_is_straightened(data):
    truth, odometry = (poses[::2] for poses in recording(data, "kitti-00-loop"))
    pairs = [(query, nearest(truth, query, 100)[0]) for query in range(780, 821)]
    closures = seen(truth, pairs, np.array([0.15] * 3 + [np.radians(0.3)] * 3))
    robot, accepted, _ = drive(odometry, closures)
    assert accepted == {query: query for query in closures}
    assert ate_m(robot.map.poses(), truth[robot.map.indices()]) < 1.8


def test_euroc_six_axis_odometry_is_straightened(data):
    truth, odometry = recording(data, "euroc-v101-keyframes")
    near = {query: nearest(truth, query, 10) for query in range(11, len(truth))}
    pairs = [(query, match) for query, (match, metres) in near.items() if metres < 1]
    robot, accepted, withdrawn = drive(
        odometry, seen(truth, pairs, SIGMAS * [0.4, 0.4, 0.4, 1, 1, 1])
    )
    assert len(accepted) == len(pairs) > 30
    assert not withdrawn
    assert ate_m(robot.map.poses(), truth[robot.map.indices()]) < 0.06 < ate_m(odometry, truth)


def test_a_loop_of_ten_kilometres_closes():
    count, rng = 1000, np.random.default_rng(0)
    step = from_planar(10, 0, 2 * np.pi / count)
    truth = chained([step] * (count + 10))
    errors = rng.normal(size=(count + 10, 6)) * [0.05, 0.05, 0, 0, 0, 0.005]
    closures = seen(truth, [(query, query - count) for query in range(count, count + 11)])
    odometry = chained(step @ from_motion(errors))
    robot, accepted, _ = drive(odometry, closures)
    assert len(accepted) == 11
    assert np.abs(robot.map.poses()[count + 10] - truth[-1]).max() < 1
    beyond = make_keyframe(count + 11, odometry[-1], stamp_ns=0)
    assert 0 < robot.add(beyond, None).covariance[0, 0] < 1
