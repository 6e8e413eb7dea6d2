import gtsam
import numpy as np
import pytest

from catslam_ros.geometry.poses import from_motion, from_planar, invert
from catslam_ros.graph.consistency.cycles import Network
from catslam_ros.graph.consistency.noise_level import NoiseLevel
from catslam_ros.graph.edge import ALL_AXES, PLANAR_AXES, Edge
from catslam_ros.graph.solver import factor_graph, optimise


def cycle_of(odometry, closure, axes=ALL_AXES):
    network = Network()
    for edge in odometry:
        network.add(edge, odometry=True)
    return network.cycle(network.add(closure, odometry=False), axes, NoiseLevel(1.0))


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


def test_the_most_certain_usable_path_is_taken():
    network, noise = Network(), NoiseLevel(1.0)
    for i in range(100):
        network.add(Edge(i, i + 1, np.eye(4), np.eye(6)), odometry=True)
    shortcut = network.add(Edge(1, 98, np.eye(4), np.eye(6)), odometry=False)
    closure = network.add(Edge(0, 100, np.eye(4), np.eye(6)), odometry=False)
    assert network.cycle(closure, ALL_AXES, noise).length == 100
    network.usable[shortcut] = True
    cycle = network.cycle(closure, ALL_AXES, noise)
    assert (cycle.length, cycle.relies_on) == (4, [shortcut])
    apart = network.add(Edge(0, 500, np.eye(4), np.eye(6)), odometry=False)
    assert network.cycle(apart, ALL_AXES, noise) is None


def test_a_strongly_bent_cycle_costs_what_least_squares_says():
    covariance = np.diag([0.02, 0.02, 0.02, 0.05, 0.05, 0.05]) ** 2
    edges = [Edge(i, i + 1, from_planar(2, 0, 0), covariance) for i in range(100)]
    bent = np.linalg.matrix_power(from_planar(2, 0, 0.015), 100)
    closure = Edge(0, 100, bent @ from_planar(-5, 0, 0), covariance)
    guess = np.array([np.linalg.matrix_power(from_planar(2, 0, 0.015), i) for i in range(101)])
    _, error = optimise(factor_graph([*edges, closure], {0: np.eye(4)}), guess)
    cycle = cycle_of(edges, closure, PLANAR_AXES)
    distance = cycle.error @ np.linalg.solve(cycle.covariance, cycle.error)
    assert distance == pytest.approx(2 * error, rel=0.05)
