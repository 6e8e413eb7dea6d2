import gtsam
import numpy as np
import pytest
from scipy.stats import multivariate_normal

from catslam_ros.config import OdometryConfig
from catslam_ros.drift import model as drift
from catslam_ros.drift.model import DriftModel
from catslam_ros.drift.network import Network
from catslam_ros.geometry.edge import PLANAR_AXES, Edge, block, residual
from catslam_ros.geometry.poses import from_motion, from_planar, invert
from catslam_ros.odometry.wheels import step_covariance


def cycle_of(odometry, closure):
    network = Network()
    network.add(odometry, odometry=True)
    return DriftModel().cycle(network.path(*closure[:2]), *closure[2:])


def straight(length_m, error=(0, 0, 0)):
    """The cycle of a closure across a straight drive, which is off by this x, y and yaw."""
    step = from_planar(length_m / 50, 0, 0)
    edges = [Edge(i, i + 1, step, step_covariance(step, OdometryConfig())) for i in range(50)]
    measured = from_planar(length_m, 0, 0) @ from_planar(*error)
    return cycle_of(edges, Edge(0, 50, measured, 1e-4 * np.eye(6)))


def test_covariance_is_the_marginal_whichever_way_the_edges_point():
    rng = np.random.default_rng(0)
    truth = from_motion(rng.normal(size=(8, 6)))
    graph, values, edges = gtsam.NonlinearFactorGraph(), gtsam.Values(), []
    held = gtsam.noiseModel.Isotropic.Sigma(6, 1e-7)
    graph.add(gtsam.PriorFactorPose3(0, gtsam.Pose3(truth[0]), held))
    for i in range(7):
        a, b = (i, i + 1) if i % 3 else (i + 1, i)
        root = rng.normal(size=(6, 12)) * 0.005
        edges.append(Edge(a, b, invert(truth[a]) @ truth[b], root @ root.T))
        noise = gtsam.noiseModel.Gaussian.Covariance(np.roll(root @ root.T, 3, (0, 1)))
        graph.add(gtsam.BetweenFactorPose3(a, b, gtsam.Pose3(edges[-1].first_from_second), noise))
    for i, pose in enumerate(truth):
        values.insert(i, gtsam.Pose3(pose))
    expected = np.roll(gtsam.Marginals(graph, values).marginalCovariance(7), 3, (0, 1))
    shift = [0.01, 0, 0, 0, 0, 0]
    closure = Edge(0, 7, invert(truth[0]) @ truth[7] @ from_motion(shift), 1e-4 * np.eye(6))
    for path in (edges, [edge.forwards() for edge in edges]):
        cycle = cycle_of(path, closure)
        np.testing.assert_allclose(cycle.odometry, expected, atol=1e-8)
        np.testing.assert_allclose(cycle.error, shift, atol=1e-9)


def test_the_most_certain_usable_path_is_taken_within_a_limit():
    network, same = Network(), (np.eye(4), np.eye(6))
    network.add([Edge(i, i + 1, *same) for i in range(100)], odometry=True)
    (shortcut,) = network.add([Edge(1, 98, *same)], odometry=False)
    assert len(network.path(0, 100).poses) == 100
    assert network.path(0, 100, limit=50) is None
    with network.supposing([shortcut], True):
        path = network.path(0, 100)
    assert (len(path.poses), path.closures) == (4, [shortcut])
    assert network.path(0, 500) is None


def test_the_residual_is_the_logarithm_of_se3():
    rng = np.random.default_rng(0)
    for scale in 0, 1e-4, 0.1, 0.8:
        predicted, gap = from_motion(rng.normal(size=6)), from_motion(rng.normal(size=6) * scale)
        expected = np.roll(gtsam.Pose3.Logmap(gtsam.Pose3(gap)), 3)
        np.testing.assert_allclose(residual(predicted @ gap, predicted), expected, atol=1e-9)


def test_the_evidence_is_the_mixtures_density_over_that_of_look_alikes(monkeypatch):
    monkeypatch.setattr(drift, "MAX_CREDIT_NATS", np.inf)
    cycle = straight(150, (0.5, 4, 0.03))
    error = cycle.error[PLANAR_AXES]
    odometry, closures = (block(c, PLANAR_AXES) for c in (cycle.odometry, cycle.closures))
    spread = drift.LOOK_ALIKE_SPREAD + np.diag([1, 1, 0]) * np.mean(np.square(np.arange(50) * 3))
    faulty = multivariate_normal(cov=odometry + closures + block(cycle.slip_and_bias, PLANAR_AXES))
    ratios = [
        multivariate_normal(cov=true).pdf(error)
        / multivariate_normal(cov=true + spread).pdf([0] * 3)
        for true in (s * odometry + max(s, 1) * closures for s in (1 / 64, 1 / 8, 1, 4))
    ]
    expected = np.exp(drift.LOG_PRIOR) @ [*ratios, faulty.pdf(error) / faulty.pdf([0] * 3)]
    assert DriftModel().evidence(cycle) == pytest.approx(np.log(expected), abs=1e-3)


def test_good_long_loops_make_a_far_look_alike_less_credible_and_a_copy_agrees():
    model, good, far = DriftModel(), straight(1000, (1, 8, 0.01)), straight(1000, (3, 150, 0.2))
    before = model.evidence(far)
    for _ in range(4):
        model.learn_loop(good)
    assert model.evidence(far) < before - 5
    assert model.evidence(straight(20, (0.3, 0.5, 0.03))) == DriftModel().evidence(
        straight(20, (0.3, 0.5, 0.03))
    )
    copy = DriftModel()
    copy.state = model.state
    assert copy.evidence(far) == model.evidence(far)
