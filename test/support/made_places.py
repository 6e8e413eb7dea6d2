"""Made-up drives for the detectors: each place has words, and a pass sees a share of them."""

import numpy as np

from catslam_ros.config import Config
from catslam_ros.geometry import poses
from catslam_ros.odometry.wheels import step_covariance
from catslam_ros.pipeline.loop_detector import make_detector
from catslam_ros.records.closures import ClosureUpdate
from catslam_ros.records.keyframes import OdometryEdge
from catslam_ros.records.stages import KeyframeResult
from catslam_ros.storage.vocabulary_file import read_vocabulary
from support.factories import make_closure, make_keyframe

WORDS = read_vocabulary()
_rng = np.random.default_rng(0)
PLACES = _rng.integers(0, len(WORDS), (700, 500))
ROAD = [np.eye(4)]
for _turn in np.repeat(_rng.normal(0, 0.12, 140), 5)[1:]:
    ROAD.append(ROAD[-1] @ poses.from_planar(1, 0, _turn))
HALF_TURN = poses.from_planar(0, 0, np.pi)


def keyframes(places, turned=(), share=0.5, seed=1):
    """A drive over these places. At the indices in `turned` the robot faces the other way."""
    rng, pose, made = np.random.default_rng(seed), np.eye(4), []
    facing = [ROAD[p] @ HALF_TURN if i in turned else ROAD[p] for i, p in enumerate(places)]
    for index, place in enumerate(places):
        step = poses.invert(facing[index - 1]) @ facing[index]
        pose = pose @ (step if poses.distance_m(step) < 2 else poses.from_planar(1, 0, 0))
        seen = np.r_[rng.permutation(PLACES[place])[: int(500 * share)], PLACES[place - 1][:40]]
        words = np.union1d(seen, rng.integers(0, len(WORDS), 250)).astype(np.uint16)
        made.append(make_keyframe(index, pose, words=words))
    return made


def drive(made, places=None, detector=None, seed=0, **settings):
    """The hypotheses by query. Given the true `places`, right ones are fed back as closures."""
    config = Config().updated({"detector": settings, "seed": seed})
    detector, found = detector or make_detector(config, WORDS), {}
    for last, keyframe in zip([None, *made], made, strict=False):
        closures, edge = (), None
        if last and last.session == keyframe.session:
            step = poses.invert(last.odom_from_base) @ keyframe.odom_from_base
            edge = OdometryEdge(last.index, step, step_covariance(step, config.odometry))
        if guess := detector.locate(keyframe):
            found[guess.query] = guess
            if places and places[guess.match] == places[guess.query]:
                closures = (
                    make_closure(guess.query, guess.match, log_odds=0, covariance=1e-4 * np.eye(6)),
                )
        detector.apply_result(
            keyframe,
            KeyframeResult(
                keyframe.index, ClosureUpdate(closures), np.eye(4), np.eye(6), False, True, edge
            ),
        )
    return found
