"""Accuracy and CPU time of the pose graph. CATSLAM_DATA names the folder of real recordings."""

import os
import resource
import tempfile
import time
from dataclasses import replace
from itertools import product
from pathlib import Path

import gtsam
import numpy as np
from common import argument_parser, data_folder
from robust_baselines import ORIGIN, cauchy, gnc, pcm
from scipy.spatial.transform import Rotation
from support.factories import make_closure, make_keyframe, make_summary
from support.made_graphs import chained

from catslam_ros.config import Config, OdometryConfig
from catslam_ros.evaluation.measures import ate_m
from catslam_ros.formats.g2o import read_g2o, relax_g2o
from catslam_ros.geometry.edge import Edge
from catslam_ros.geometry.poses import from_motion, from_planar, invert, to_xyz_quat
from catslam_ros.graph.relax import relax
from catslam_ros.odometry.wheels import step_covariance
from catslam_ros.records.keyframes import OdometryEdge
from catslam_ros.runtime.resources import use_one_thread
from catslam_ros.sessions.kept_map import KeptMap
from catslam_ros.sessions.robot_session import RobotSession

CLOSURE_SIGMAS = np.array([0.05, 0.05, 0.05, 0.005, 0.005, 0.005])
GROUP, MIT_TRIALS = 10, 20
GRAPHS = "parking-garage", "sphere2500", "intel", "MIT", "kitti_00"


def measured(truth, first, second, sigmas, rng):
    return invert(truth[first]) @ truth[second] @ from_motion(rng.normal(size=6) * sigmas)


def false_closures(graph, group, rng):
    """A tenth as many as the true ones, each saying "about here". A group agrees with itself."""
    closures = [edge for edge in graph.edges if abs(edge.first - edge.second) > 1]
    steps = {e.first: e.first_from_second for e in graph.edges if e.second == e.first + 1}
    sigmas = np.array([0.3, 0.3, 0.3, 0.1, 0.1, 0.1])
    sigmas[2:5] *= not graph.planar
    false = []
    while len(false) < len(closures) // 10:
        first, second = sorted(rng.integers(len(graph.ids) - group, size=2).tolist())
        if second - first > 2 * GROUP:
            pose = from_motion(rng.normal(size=6) * sigmas)
            covariance = closures[rng.integers(len(closures))].covariance
            for k in range(group):
                false.append(Edge(first + k, second + k, pose, covariance))
                pose = invert(steps[first + k]) @ pose @ steps[second + k]
    return false[: len(closures) // 10]


def sphere_truth():
    """GTSAM ships the sphere's edges without noise."""
    path = Path(gtsam.__file__).parent / "Data" / "sphere2500_groundtruth.txt"
    if not path.exists():
        return None
    rows = np.loadtxt(path, usecols=range(1, 9))
    rows = rows[rows[:, 1] == rows[:, 0] + 1]
    turns = Rotation.from_euler("xyz", rows[:, 5:]).as_rotvec()
    return chained(from_motion(np.c_[rows[:, 2:5], turns]))


def ours(odometry, closures):
    left_out = relax(len(odometry) + 1, odometry + closures, ORIGIN).left_out
    return np.setdiff1d(np.arange(len(closures)), np.array(left_out) - len(odometry))


METHODS = {"ours": ours, "gnc": gnc, "cauchy": cauchy, "pcm": pcm}
SLOW_FOR_GNC = "parking-garage", "sphere2500", "MIT"
"""It takes many minutes on each, so there it runs only if `--methods` names it."""


def graph_start(graph, count):
    """The graph of its first poses."""
    edges = [edge for edge in graph.edges if max(edge.first, edge.second) < count]
    return replace(graph, ids=graph.ids[:count], edges=edges)


def public_graphs(folder, names, named, most_poses=np.inf):
    for name in names:
        graph = read_g2o(folder / f"{name}.g2o")
        graph = graph_start(graph, min(len(graph.ids), most_poses))
        start = time.process_time()
        clean = relax(len(graph.ids), graph.edges, ORIGIN)
        truth = sphere_truth() if name == "sphere2500" else None
        print(
            f"{name}: error {clean.error:.4g}, {len(clean.left_out)} of {clean.closures} closures "
            f"left out, {time.process_time() - start:.1f} s"
            + ("" if truth is None else f", ATE {ate_m(clean.poses, truth):.3f} m")
        )
        edges = [edge.forwards() for edge in graph.edges]
        steps = {e.first: e for e in reversed(edges) if e.second == e.first + 1}
        odometry = [steps[first] for first in sorted(steps)]
        true = [edge for edge in edges if edge is not steps.get(edge.first)]
        trials = MIT_TRIALS if name == "MIT" else 1
        methods = named or [m for m in METHODS if m != "gnc" or name not in SLOW_FOR_GNC]
        for (kind, group), method in product((("random", 1), ("grouped", GROUP)), methods):
            added = kept = lost = 0
            start = time.process_time()
            for seed in range(trials):
                false = false_closures(graph, group, np.random.default_rng(seed))
                rows = METHODS[method](odometry, true + false)
                added, kept = added + len(false), kept + np.count_nonzero(rows >= len(true))
                lost += len(true) - np.count_nonzero(rows < len(true))
            print(
                f"  {kind:8}{method:7} keeps {kept} of {added} false closures, and loses {lost} of "
                f"{trials * len(true)} true ones; {(time.process_time() - start) / trials:.1f} s",
                flush=True,
            )


def large_file(count=50_000, lap=10_000, closures=300):
    rng = np.random.default_rng(0)
    truth = chained([from_planar(0.1, 0, 2 * np.pi / lap)] * (count - 1))
    edges = [(i, i + 1, np.array([0.005] * 3 + [0.0003] * 3)) for i in range(count - 1)]
    edges += [
        (i - lap, i, CLOSURE_SIGMAS) for i in np.linspace(lap, count - 1, closures, dtype=int)
    ]
    with tempfile.TemporaryDirectory() as folder:
        source, out = Path(folder, "in.g2o"), Path(folder, "out.g2o")
        with source.open("w") as file:
            for first, second, sigmas in edges:
                pose = to_xyz_quat(measured(truth, first, second, sigmas, rng))
                information = np.diag(sigmas**-2)[np.triu_indices(6)]
                print("EDGE_SE3:QUAT", first, second, *pose, *information, file=file)
        start = time.process_time()
        figures = relax_g2o(source, out)
        elapsed = time.process_time() - start
    print(f"simulated 3D file, read, relaxed and written in {elapsed:.1f} s: {figures}")


def ring(count, lap, rng):
    """The truth and the odometry of laps of a circle, and the covariance of a step."""
    step = from_planar(0.5, 0, 2 * np.pi / lap)
    covariance = step_covariance(step, OdometryConfig())
    sigmas = np.sqrt(covariance.diagonal()) * [1, 1, 0, 0, 0, 1]
    odometry = chained(step @ from_motion(rng.normal(size=(count - 1, 6)) * sigmas))
    return chained([step] * (count - 1)), odometry, covariance


def closure_between(truth, query, match, rng):
    seen = measured(truth, match, query, CLOSURE_SIGMAS, rng), np.diag(CLOSURE_SIGMAS**2)
    return make_closure(query, match, *seen)


def laps(count, lap):
    """A closure at every keyframe after the first lap, to any kept keyframe at that place."""
    rng = np.random.default_rng(0)
    truth, odometry, _ = ring(count * lap, lap, rng)
    robot, costs_ms, accepted, kept = (
        RobotSession(Config(), KeptMap()),
        [],
        0,
        [[] for _ in range(lap)],
    )
    for index, pose in enumerate(odometry):
        here = kept[index % lap]
        closure = closure_between(truth, index, int(rng.choice(here)), rng) if here else None
        start = time.process_time()
        result = robot.add(make_keyframe(index, pose), closure)
        costs_ms.append(1e3 * (time.process_time() - start))
        accepted += len(result.closures.accepted) - len(result.closures.withdrawn)
        here += [index] * result.kept
    by_lap, indices = np.reshape(costs_ms, (count, lap)).mean(1), robot.map.indices()
    print(
        f"simulated, {count} laps of {lap} keyframes: {len(indices)} kept, the last in lap "
        f"{indices[-1] // lap + 1}; ms a keyframe in laps 1, 2, 5 and {count}: "
        f"{by_lap[[0, 1, 4, -1]].round(2)}, worst {max(costs_ms):.0f}; "
        f"{accepted} of {len(truth) - lap} closures accepted; ATE {ate_m(odometry, truth):.2f} m "
        f"falls to {ate_m(robot.map.poses(), truth[indices]):.2f} m"
    )


def restore(count=50_000, lap=5000):
    """A crashed map with 4,500 closures, in clusters of 50, then a new session that joins it."""
    rng = np.random.default_rng(0)
    truth, odometry, covariance = ring(count + 100, lap, rng)
    steps, words = invert(odometry[:-1]) @ odometry[1:], np.zeros(0, np.uint16)
    edges = [None, *(OdometryEdge(i, step, covariance) for i, step in enumerate(steps))]
    places = [
        make_summary(i, odometry[i], odometry_edge=edges[i], words=words) for i in range(count)
    ]
    queries = [i for i in range(lap, count) if i % 500 < 50]
    closures = [closure_between(truth, query, query - lap, rng) for query in queries]
    start, before_kb = time.process_time(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    robot = RobotSession(Config(), KeptMap(places, closures))
    elapsed, costs = time.process_time() - start, []
    grown_kb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before_kb
    error_m = ate_m(robot.map.poses(), truth[:count])
    for index in range(count, count + 100):
        closure = closure_between(truth, index, index % lap, rng)
        start = time.process_time()
        result = robot.add(make_keyframe(index, odometry[index], session=1), closure)
        costs.append(time.process_time() - start)
    print(
        f"simulated, {count} keyframes and {len(closures)} closures restored in {elapsed:.1f} s "
        f"and {grown_kb / 1024:.0f} MB, ATE {error_m:.1f} m; a new session is anchored: "
        f"{result.anchored}, median {1e3 * np.median(costs):.1f} ms, worst {max(costs):.1f} s"
    )


def main():
    parser = argument_parser(__doc__)
    parser.add_argument("graphs", nargs="*", help="only these public graphs")
    parser.add_argument("--methods", nargs="+", choices=METHODS)
    options = parser.parse_args()
    if unknown := set(options.graphs) - set(GRAPHS):
        parser.error(f"there is no graph {min(unknown)}; choose from {', '.join(GRAPHS)}")
    use_one_thread()
    if options.quick:
        restore(600, 500)
        laps(5, 40)
        large_file(300, 100, 10)
        public_graphs(data_folder() / "pose-graphs", ["intel"], options.methods, 300)
        return
    if not options.graphs:
        restore()  # First, while the peak of memory is its own.
        laps(10, 500)
        laps(50, 120)
        large_file()
    if data := os.environ.get("CATSLAM_DATA"):
        public_graphs(Path(data, "pose-graphs"), options.graphs or GRAPHS, options.methods)
    else:
        print("set CATSLAM_DATA to the folder of real recordings for the public graphs")


if __name__ == "__main__":
    main()
