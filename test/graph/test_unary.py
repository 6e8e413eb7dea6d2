"""Unary factors and graph updates, against SciPy's least squares and against a fresh graph."""

import numpy as np
import pytest
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation
from support.factories import make_closure, make_keyframe, make_summary
from support.made_graphs import chained

from catslam_ros.config import Config
from catslam_ros.errors import CatslamError
from catslam_ros.geometry.poses import from_motion, from_planar, invert, to_motion, transform
from catslam_ros.graph import decimation
from catslam_ros.graph.factor_graph import FactorGraph
from catslam_ros.graph.update import GraphUpdate
from catslam_ros.records.keyframes import OdometryEdge, UnaryFactor
from catslam_ros.sessions.kept_map import KeptMap
from catslam_ros.sessions.robot_session import RobotSession

COUNT = 24
SIGMAS = np.array([0.03, 0.03, 0.03, 0.004, 0.004, 0.004])
COVARIANCE = np.diag(SIGMAS**2)
ARM = np.array([0.4, -0.2, 1.0])
ALTIMETER = np.diag([0, 0, 400.0])
KINDS = {
    "altimeter": lambda pose, noise: UnaryFactor.position(
        [0, 0, transform(pose, ARM)[2] + 0.05 * noise[0]], ALTIMETER, ARM
    ),
    "position": lambda pose, noise: UnaryFactor.position(
        transform(pose, ARM) + 0.1 * noise, [[100, 30, 0], [30, 80, 0], [0, 0, 50]], ARM
    ),
    "gravity": lambda pose, noise: UnaryFactor.gravity(9.8 * (pose[2, :3] + 0.01 * noise), 0.01),
}
OPEN_AXES = {"altimeter": [0, 1, 5], "position": [], "gravity": [0, 1, 2, 5]}
"""Of the root's motion in the map's axes."""


def drive(kind, yaw_rad=2.8):
    """A climbing arc, whose odometry starts at the origin and the truth far from it and tilted."""
    rng = np.random.default_rng(0)
    steps = np.tile(from_motion([1, 0, 0.05, 0, 0, 0.15]), (COUNT - 1, 1, 1))
    truth = from_planar(30, -8, yaw_rad) @ from_motion([0, 0, 50, 0.1, -0.15, 0]) @ chained(steps)
    felt = steps @ from_motion(rng.normal(size=(COUNT - 1, 6)) * SIGMAS)
    return felt, [KINDS[kind](pose, rng.normal(size=3)) for pose in truth]


def oracle(steps, factors, start, open_axes):
    """The optimum, with the root's open axes as they are in `start`."""
    first = np.c_[start[:, :3, 3], Rotation.from_matrix(start[:, :3, :3]).as_rotvec()].ravel()

    def poses_of(values):
        return from_motion(values.reshape(-1, 6))

    def residuals(values):
        poses = poses_of(values)
        gaps = invert(steps) @ invert(poses[:-1]) @ poses[1:]
        turns = Rotation.from_matrix(gaps[:, :3, :3]).as_rotvec()
        parts = [(np.c_[gaps[:, :3, 3], turns] / SIGMAS).ravel(), 1e4 * (values - first)[open_axes]]
        for pose, factor in zip(poses, factors, strict=True):
            seen = pose[:3, :3] @ factor.in_base + pose[:3, 3] * (factor.kind == "position")
            root = np.linalg.cholesky(factor.information + 1e-12 * np.eye(3)).T
            parts.append(root @ (seen - factor.in_map))
        return np.concatenate(parts)

    return poses_of(least_squares(residuals, first + 0.01, method="lm").x)


def saved(steps, factors):
    edges = [None, *(OdometryEdge(index, step, COVARIANCE) for index, step in enumerate(steps))]
    return [
        make_summary(index, pose, odometry_edge=edge, factors=(factor,))
        for index, (pose, edge, factor) in enumerate(
            zip(chained(steps), edges, factors, strict=True)
        )
    ]


def mapped(steps, factors):
    robot = RobotSession(Config(), KeptMap())
    for index, (pose, factor) in enumerate(zip(chained(steps), factors, strict=True)):
        keyframe = make_keyframe(index, pose, motion_covariance=COVARIANCE, factors=(factor,))
        result = robot.add(keyframe, None)
        assert result.anchored
    return robot.map


@pytest.mark.parametrize("kind", KINDS)
def test_the_root_is_freed_in_just_the_axes_that_are_observed(kind):
    steps, factors = drive(kind)
    for kept, tolerance in (KeptMap(saved(steps, factors)), 0.002), (mapped(steps, factors), 0.03):
        poses = kept.poses()
        root = to_motion(poses[0])
        assert np.abs(root[OPEN_AXES[kind]]).max(initial=0) < 0.01
        assert np.abs(np.delete(root, OPEN_AXES[kind])).min() > 0.01
        np.testing.assert_allclose(
            poses, oracle(steps, factors, poses, OPEN_AXES[kind]), atol=tolerance
        )


@pytest.mark.parametrize("kind", KINDS)
def test_factors_survive_decimation(kind, monkeypatch):
    """No solver node has a factor of its own."""
    steps, factors = drive(kind)
    summaries = saved(steps, factors)
    for index in (*range(0, COUNT, 4), COUNT - 1):
        summaries[index] = make_summary(index, odometry_edge=summaries[index].odometry_edge)
    whole = KeptMap(summaries).poses()
    monkeypatch.setattr(decimation, "POSES_PER_STRIDE", 8)
    decimated = KeptMap(summaries).poses()
    assert 1e-4 < np.abs(decimated - whole).max() < 0.1 < np.abs(whole[0] - np.eye(4)).max()


def test_an_exact_fix_within_a_segment_is_only_as_sure_as_the_odometry_to_it(monkeypatch):
    steps = np.tile(from_planar(1, 0, 0), (COUNT - 1, 1, 1))
    none = UnaryFactor.position([0, 0, 0], np.zeros((3, 3)))
    factors = [none] * COUNT
    for index, x_m in (0, 0.0), (3, 3.3):
        factors[index] = UnaryFactor.position([x_m, 0, 0], np.diag([1e6, 0, 0]))
    monkeypatch.setattr(decimation, "POSES_PER_STRIDE", 8)
    assert KeptMap(saved(steps, factors)).poses()[0, 0, 3] == pytest.approx(0, abs=0.001)


def test_a_few_vague_positions_do_not_turn_the_map():
    steps = np.tile(from_planar(0.3, 0, 0), (3, 1, 1))
    factors = [UnaryFactor.position([7, y_m, 0], np.eye(3) / 25) for y_m in (3, -2, 4, -5)]
    root = mapped(steps, factors).poses()[0]
    np.testing.assert_allclose(root, from_planar(7 - 0.45, 0, 0), atol=1e-3)


@pytest.mark.parametrize(
    "information", [np.diag([1, 1, -1]), np.full((3, 3), np.nan), np.eye(2)], ids=str
)
def test_a_bad_factor_is_refused_and_leaves_the_map_usable(information):
    robot, bad = RobotSession(Config(), KeptMap()), (UnaryFactor.position(ARM, information),)
    with pytest.raises(CatslamError, match="keyframe 0 has a unary factor"):
        robot.add(make_keyframe(factors=bad), None)
    assert robot.add(make_keyframe(), None).kept
    with pytest.raises(CatslamError, match="unary factor"):
        KeptMap([make_summary(factors=bad)])


def solved(*updates):
    graph = FactorGraph()
    for update in updates:
        graph.apply(update)
        graph.solve_pending()
    return graph


@pytest.mark.parametrize("removed", ["factors", "closure", "edge", "keyframe", "edited edge"])
def test_what_an_update_removes_leaves_no_trace(removed):
    steps, factors = drive("position" if removed == "factors" else "gravity")
    poses = dict(enumerate(chained(steps)))
    edges = {index + 1: OdometryEdge(index, step, COVARIANCE) for index, step in enumerate(steps)}
    bend = from_planar(0.3, 0, 0.02)
    closures = {
        make_closure(query, 2, invert(poses[2]) @ poses[query] @ bend, COVARIANCE): "cluster"
        for query in (12, 20, 22)
    }
    unary = list(enumerate(factors)) if removed in ("factors", "keyframe") else []
    whole = GraphUpdate(dict(poses), dict(edges), dict(closures), unary)
    first = next(iter(closures))
    if removed == "factors":
        update, unary = GraphUpdate(removed_factors=unary), []
    elif removed == "closure":
        update = GraphUpdate(removed_closures=[first])
        del closures[first]
    elif removed == "edge":
        update = GraphUpdate(removed_odometry=[7])
        del edges[7]
    elif removed == "keyframe":
        update = GraphUpdate(removed_keyframes=[12])
        del poses[12], edges[12], edges[13], closures[first]
        unary = unary[:12] + unary[13:]
    else:
        edges[7] = OdometryEdge(6, steps[6] @ bend, COVARIANCE)
        update = GraphUpdate(odometry={7: edges[7]}, removed_odometry=[7])
    graph, fresh = solved(whole, update), solved(GraphUpdate(poses, edges, closures, unary))
    np.testing.assert_allclose(graph.poses(), fresh.poses(), atol=0.005)
    assert np.abs(solved(whole).map_from_base(11) - fresh.map_from_base(11)).max() > 0.02


def test_the_rest_of_a_cluster_holds_a_join_when_its_sampled_closure_is_removed(monkeypatch):
    monkeypatch.setattr("catslam_ros.graph.factor_graph.KEYFRAMES_PER_GAP", 1)
    poses = dict.fromkeys(range(3), np.eye(4))
    first, second = (make_closure(query, 0, from_planar(query, 0, 0)) for query in (1, 2))
    edge = OdometryEdge(1, np.eye(4), COVARIANCE)
    graph = solved(GraphUpdate(poses, {2: edge}, {first: 0, second: 0}))
    for closure, x_m in (first, 1), (second, 2):
        assert graph.components.is_anchored(2)
        assert graph.map_from_base(2)[0, 3] == pytest.approx(x_m, abs=0.01)
        graph.apply(GraphUpdate(removed_closures=[closure]))
        graph.solve_pending()
    assert not graph.components.is_anchored(2)
