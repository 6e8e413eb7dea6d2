"""A simulated robot on a ring road, whose closures name the keyframes that the map has kept."""

from dataclasses import replace

import numpy as np

from catslam_ros.appearance.hamming import count_distinct
from catslam_ros.config import Config, OdometryConfig
from catslam_ros.geometry.poses import from_motion, from_planar, invert
from catslam_ros.odometry.wheels import step_covariance
from catslam_ros.records.keyframes import Features
from catslam_ros.sessions.kept_map import KeptMap
from catslam_ros.sessions.robot_session import RobotSession
from support.factories import make_closure, make_keyframe, make_summary

SIGMAS = np.array([0.05, 0.05, 0.05, 0.005, 0.005, 0.005])
LAP = 120
WORDS, FEATURES = 300, 90


class Drive:
    """A drive round the ring.

    Spots number the places round the ring, half a metre apart, and run on over the laps.
    """

    def __init__(self, lap=LAP, motion="metric", seed=0):
        self.lap, self.motion, self.rng = lap, motion, np.random.default_rng(seed)
        self.views = {}
        self.robot = RobotSession(Config(), KeptMap(), self.views.get)
        self.index, self.session, self.odometry = 0, 0, np.eye(4)
        self.truth, self.places, self.kept_at = {}, [], {}
        self.current, self.accepted, self.withdrawn = {}, [], []
        self._words = self.rng.integers(10_000, size=(lap, WORDS // 3))
        self._descriptors = np.zeros((lap, FEATURES // 3, 32), np.uint8)
        self.repaint()
        self.pass_a_door()
        self._step = from_planar(0.5, 0, 2 * np.pi / lap)
        variances = step_covariance(self._step, OdometryConfig()).diagonal()
        self._sigmas = np.sqrt(variances) * [1, 1, 0, 0, 0, 1]

    def pose(self, spot):
        return np.linalg.matrix_power(self._step, spot % self.lap)

    def go(self, spots, **options):
        return [self.visit(spot, **options) for spot in spots]

    def visit(self, spot, closes=True, mistaken_by=0, blind=False, log_odds=9, **fields):
        """One step by the odometry, wherever the spot is."""
        self.odometry = self.odometry @ self._step @ self._noise(self._sigmas)
        index, self.index = self.index, self.index + 1
        self.truth[index] = self.pose(spot)
        words = np.unique(self._words[np.arange(spot, spot + 3) % self.lap])[: 3 if blind else None]
        seen = self._descriptors[np.arange(spot, spot + 3) % self.lap].reshape(-1, 32)
        seen = seen[: 3 if blind else None]
        overlap, self._last_seen = count_distinct(self._last_seen, seen), seen
        features = Features(np.zeros((len(seen), 2)), np.zeros(len(seen)), seen)
        fields |= {"session": self.session, "overlap": overlap}
        keyframe = make_keyframe(
            index, self.odometry, motion=self.motion, words=words, features=features, **fields
        )
        matches = self.kept_at.get((spot + mistaken_by) % self.lap, [])
        matches = [match for match in matches if match < index - 20]
        closure = None
        if closes and matches and not blind:
            seen = self._noise(SIGMAS), np.diag(SIGMAS**2)
            closure = make_closure(index, int(self.rng.choice(matches)), *seen, log_odds=log_odds)
        result = self.robot.add(keyframe, closure)
        if result.kept:
            self.views[index] = keyframe
            self.kept_at.setdefault(spot % self.lap, []).append(index)
            self.places.append(
                make_summary(
                    index,
                    self.odometry,
                    session=self.session,
                    motion=self.motion,
                    map_from_base=result.map_from_base,
                    odometry_edge=result.odometry_edge,
                    words=words,
                )
            )
            self.current |= {closure.query: closure for closure in result.closures.accepted}
        self.accepted += result.closures.accepted
        for withdrawn in result.closures.withdrawn:
            self.current.pop(withdrawn.query, None)
            self.withdrawn.append(withdrawn)
        return result

    def pass_a_door(self):
        """The next view has nothing in common with the last."""
        self._last_seen = np.zeros((0, 32), np.uint8)

    def repaint(self, start=0):
        """From this spot on, no place looks as it did."""
        rng, fresh = np.random.default_rng(len(self.views)), self._descriptors[start:]
        fresh[:] = rng.integers(256, size=fresh.shape)

    def restore(self):
        """As after a crash: each saved pose is as of its own time."""
        closures = list(self.current.values())
        self.robot = RobotSession(Config(), KeptMap(self.places, closures), self.views.get)

    def new_day(self, localising=False):
        self.restore()
        self.robot.localising = localising
        self.session, self.odometry = self.session + 1, from_planar(300, -70, 2.8)

    def error_m(self, index, map_from_base):
        first = self.places[0]
        expected = first.map_from_base @ invert(self.truth[first.index]) @ self.truth[index]
        return np.linalg.norm(expected[:3, 3] - map_from_base[:3, 3])

    def worst_m(self):
        return max(map(self.error_m, self.robot.map.indices(), self.robot.map.poses()))

    def false(self, closures):
        return [c for c in closures if not np.allclose(self.truth[c.query], self.truth[c.match])]

    def relaxed_summaries(self):
        pairs = zip(self.places, self.robot.map.poses(), strict=True)
        return [replace(place, map_from_base=pose) for place, pose in pairs]

    def _noise(self, sigmas):
        return from_motion(self.rng.normal(size=6) * sigmas)


def mapped(count=LAP + 20, **options):
    drive = Drive(**options)
    drive.go(range(count))
    return drive


def localising():
    drive = mapped()
    drive.new_day(localising=True)
    return drive


def accepted(results):
    return [len(result.closures.accepted) for result in results]


def is_found_within(count, results):
    """Whether every keyframe's closure is accepted, and the first by the `count`th keyframe."""
    return any(accepted(results[:count])) and sum(accepted(results)) == len(results)
