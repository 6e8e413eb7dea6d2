"""Drives through a building with several floors, and odometry that reports their heights."""

import numpy as np
from scipy.spatial.transform import Rotation

from catslam_ros.config import Config
from catslam_ros.geometry.poses import compose, from_motion, from_planar, invert
from catslam_ros.sessions.kept_map import KeptMap
from catslam_ros.sessions.robot_session import RobotSession
from support.factories import make_closure, make_keyframe
from support.made_graphs import chained

STEP_M = 0.5
SIGMAS = np.array([0.02, 0.02, 0.02, 0.005, 0.005, 0.005])


def lap(side_m, height_m=0.0, ramp_m=0.0):
    """Round a square, from a corner. Its last side but one is a ramp that rises by `ramp_m`."""
    count = round(side_m / STEP_M)
    side = [from_planar(STEP_M, 0, 0)] * count + [from_planar(0, 0, np.pi / 8)] * 4
    path = chained(4 * side)[:-1]
    rises_m = np.zeros(len(path))
    rises_m[2 * len(side) + 1 :][:count] = ramp_m / count
    path[:, 2, 3] = height_m + rises_m.cumsum()
    return path @ from_motion(np.outer(-np.arctan(rises_m / STEP_M), [0, 0, 0, 0, 1, 0]))


def lift(from_m, to_m):
    """At that corner."""
    return from_motion(np.outer(np.linspace(from_m, to_m, 8), [0, 0, 1, 0, 0, 0]))


def with_imu(truth, tilt_rad, rng, integrates=False, askew_rad=0.0):
    """Wheels that veer, with an IMU's tilt. An EKF `integrates` the tilt's errors into height."""
    attitudes = Rotation.from_matrix(truth[:, :3, :3])
    moves = np.diff(truth[:, :3, 3], axis=0, prepend=0)
    roots_m = np.linalg.norm(moves[:, :2], axis=1) ** 0.5
    veered = Rotation.from_rotvec(np.outer(rng.normal(0, 0.003 * roots_m).cumsum(), [0, 0, 1]))
    errors = rng.normal([0, askew_rad, 0], tilt_rad, moves.shape) * [1, 1, 0]
    felt = veered * attitudes * Rotation.from_rotvec(errors)
    moves = (felt * attitudes.inv() if integrates else veered).apply(1.01 * moves)
    return compose(felt.as_matrix(), moves.cumsum(axis=0))


def drifting(truth, tilt_rad, rng):
    """A random walk in all six axes, as from a camera. `tilt_rad` is that after one metre."""
    steps = invert(truth[:-1]) @ truth[1:]
    roots_m = np.linalg.norm(steps[:, :3, 3], axis=1, keepdims=True) ** 0.5
    errors = rng.normal(size=(len(steps), 6)) * roots_m * [0.02, 0.02, 0.02, *[tilt_rad] * 3]
    return truth[0] @ chained(steps @ from_motion(errors))


def visit(truth, odometry, rng, localises_from=None):
    """The closures that were verified, and those ever accepted, each as (true, false) counts.

    All floors look alike, and the detector always names the first pass of a spot.
    """
    robot = RobotSession(Config(), KeptMap())
    flat = truth.copy()
    flat[:, 2, 3] = 0
    kept = []
    verified = set()
    accepted = set()
    for index, pose in enumerate(odometry):
        robot.localising = localises_from is not None and index >= localises_from
        earlier = np.array([each for each in kept if each < index - 20], int)
        same = earlier[np.abs(flat[earlier] - flat[index]).max(axis=(1, 2), initial=0) < 1e-6]
        closure = None
        is_in_lift = index and (flat[index] == flat[index - 1]).all()
        if len(same) and not is_in_lift:
            seen = from_motion(rng.normal(size=6) * SIGMAS)
            verified.add(closure := make_closure(index, int(same[0]), seen, np.diag(SIGMAS**2)))
        result = robot.add(make_keyframe(index, pose), closure)
        kept += [index] * result.kept
        accepted.update(result.closures.accepted)

    def counts(closures):
        false = sum(abs(truth[c.query, 2, 3] - truth[c.match, 2, 3]) > 0.5 for c in closures)
        return len(closures) - int(false), int(false)

    return counts(verified), counts(accepted)
