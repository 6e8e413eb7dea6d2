import numpy as np
import pytest

from catslam_ros.formats.g2o import read_g2o
from catslam_ros.geometry.edge import Edge
from catslam_ros.geometry.poses import from_motion, invert
from catslam_ros.graph.chordal import chordal_guess
from catslam_ros.graph.relax import relax

COUNT, LAP = 300, 50
SIGMAS = np.array([0.02, 0.02, 0.02, 0.003, 0.003, 0.003])


def helix(noise=1.0, overstated=1.0):
    rng = np.random.default_rng(0)
    step = from_motion([1, 0, 0.05, 0, 0, 2 * np.pi / LAP])
    truth = np.array([np.linalg.matrix_power(step, i) for i in range(COUNT)])
    pairs = [(i, i + 1) for i in range(COUNT - 1)] + [(i, i - LAP) for i in range(LAP, COUNT)]
    errors = from_motion(rng.normal(size=(len(pairs), 6)) * SIGMAS * noise)
    covariance = np.diag((overstated * SIGMAS) ** 2)
    return truth, [
        Edge(a, b, invert(truth[a]) @ truth[b] @ error, covariance)
        for (a, b), error in zip(pairs, errors, strict=True)
    ]


def test_the_first_guess_is_exact_without_noise():
    truth, edges = helix(noise=0)
    np.testing.assert_allclose(chordal_guess(COUNT, edges, {17: truth[17]}), truth, atol=1e-7)


@pytest.mark.parametrize("overstated", [0.3, 1.0, 30.0])
def test_lone_and_grouped_false_closures_are_left_out(overstated):
    truth, edges = helix(overstated=overstated)
    pairs = [(5, 230), (290, 20), (100, 130), (7, 33)] + [(60 + k, 190 + k) for k in range(20)]
    false = [Edge(a, b, np.eye(4), edges[0].covariance) for a, b in pairs]
    result = relax(COUNT, false + edges, {0: truth[0]})
    assert result.left_out[: len(false)] == list(range(len(false)))
    assert len(result.left_out) <= len(false) + 1  # the gate refuses one true closure in 1,000
    assert np.abs(result.poses - truth).max() < 0.6
    assert 2 * result.error * overstated**2 == pytest.approx(6 * (COUNT - LAP), rel=0.15)


def test_poses_need_not_be_numbered_in_order_of_travel():
    truth, edges = helix()
    name = np.random.default_rng(0).permutation(COUNT).tolist()
    shuffled = [Edge(name[a], name[b], pose, covariance) for a, b, pose, covariance in edges]
    result = relax(COUNT, shuffled, {name[0]: truth[0]})
    assert len(result.left_out) <= 2
    assert np.abs(result.poses[name] - truth).max() < 0.6


@pytest.mark.parametrize(
    ("name", "error"),
    [("parking-garage", 0.634), ("sphere2500", 675.7), ("intel", 22.50), ("MIT", 20.60)],
)
def test_public_graphs_reach_their_minimum_with_every_closure(data, name, error):
    graph = read_g2o(data / "pose-graphs" / f"{name}.g2o")
    result = relax(len(graph.ids), graph.edges, {0: np.eye(4)})
    assert result.left_out == []
    assert result.error == pytest.approx(error, rel=1e-3)


def test_noise_is_learnt_however_vague_the_stated_covariances():
    rng, lap = np.random.default_rng(0), 60
    step = from_motion([1, 0, 0, 0, 0, 2 * np.pi / lap])
    pairs = [(i, i + 1, step) for i in range(3 * lap - 1)]
    pairs += [(i - lap, i, np.eye(4)) for i in range(lap, 3 * lap)]
    edges = [
        Edge(a, b, z @ from_motion(rng.normal(size=6) * 0.003), np.eye(6)) for a, b, z in pairs
    ]
    edges.append(Edge(105, 165, from_motion([0, 2, 0, 0, 0, 0]), np.eye(6)))
    assert relax(3 * lap, edges, {0: np.eye(4)}).left_out == [len(edges) - 1]


@pytest.mark.parametrize("pairs", [[(586, 761), (140, 545)], [(263, 580), (32, 300)]])
def test_a_sparse_graph_keeps_no_false_closure_that_one_cycle_would_pass(data, pairs):
    graph = read_g2o(data / "pose-graphs" / "MIT.g2o")
    false = [Edge(a, b, np.eye(4), graph.edges[-1].covariance) for a, b in pairs]
    assert relax(len(graph.ids), false + graph.edges, {0: np.eye(4)}).left_out == [0, 1]


def test_a_large_graph_keeps_no_lone_closure_between_two_decks_of_a_garage(data):
    graph = read_g2o(data / "pose-graphs" / "parking-garage.g2o")
    covariance = np.diag([1, 1, 1, 0.5, 0.5, 32]) ** 2
    false = Edge(584, 1468, from_motion([-0.16, 0.09, 0.35, 0, 0, 0]), covariance)
    assert relax(len(graph.ids), [false, *graph.edges], {0: np.eye(4)}).left_out == [0]
