"""The cost of one detector update as the map grows, beside FAB-MAP's, and the memory it holds.

    ./run python benchmarks/detector_speed.py [KEYFRAMES...]

The words are synthetic: 600 a keyframe, of skewed frequency, a third of them lasting from one
keyframe to the next. A revisit sees a fifth of a keyframe's words again, as on real recordings.
"""

import sys
import time
import tracemalloc
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from catslam_ros.config import Config, OdometryConfig
from catslam_ros.geometry import poses
from catslam_ros.odometry.wheels import step_covariance
from catslam_ros.pipeline.detection import make_detector
from catslam_ros.records import ClosureUpdate, Keyframe, KeyframeResult, OdometryEdge
from catslam_ros.storage.vocabulary_file import read_vocabulary
from catslam_ros.threads import use_one_thread

WORDS = 600
STRETCH, REVISITS = 40, 5
VOCABULARY = read_vocabulary()
STEP_COVARIANCE = step_covariance(poses.from_planar(1, 0, 0), OdometryConfig())


class Route:
    """A long road, then short sessions that each drive new ground and join the road somewhere."""

    def __init__(self, length: int) -> None:
        self._rng = np.random.default_rng(0)
        frequency = self._rng.lognormal(0, 0.8, len(VOCABULARY))
        self._pool = self._rng.choice(len(VOCABULARY), 2**21, p=frequency / frequency.sum())
        self._words, self._turns = [self._view(np.zeros(0, int), 0)], [0.0]
        for _ in range(length - 1):
            self._add(self._words[-1], WORDS // 3, self._rng.normal(0, 0.05))
        self._length, self.truth = length, []
        for start in self._rng.choice(range(0, length - STRETCH, 2 * STRETCH), REVISITS, False):
            for count in range(STRETCH):
                self._add(self._words[-1], WORDS // 3 if count else 0, self._rng.normal(0, 0.05))
            for old in range(start, start + STRETCH):
                self._add(self._words[old], WORDS // 5, self._turns[old])
            self.truth += [np.inf] * STRETCH + list(range(start, start + STRETCH))

    def _add(self, like: np.ndarray, shared: int, turn: float) -> None:
        self._words.append(self._view(like, shared))
        self._turns.append(turn)

    def _view(self, like: np.ndarray, shared: int) -> np.ndarray:
        fresh = self._pool[self._rng.integers(0, len(self._pool), WORDS - shared)]
        return np.union1d(self._rng.permutation(like)[:shared], fresh).astype(np.uint16)

    def keyframes(self) -> Iterator[tuple[Keyframe, KeyframeResult]]:
        """Each keyframe, and what the graph would say of it. A session's first has no edge."""
        pose, last_session = np.eye(4), -1
        for index, (words, turn) in enumerate(zip(self._words, self._turns, strict=True)):
            step = poses.from_planar(1, 0, turn)
            pose = pose @ step
            session = max((index - self._length) // (2 * STRETCH) + 1, 0)
            result = KeyframeResult(index, ClosureUpdate(), pose, np.eye(6), revised=False)
            if session == last_session:
                edge = OdometryEdge(index - 1, step, STEP_COVARIANCE)
                result = replace(result, odometry_edge=edge)
            last_session = session
            yield Keyframe(index, index, pose, words=words, session=session), result


def main(sizes: list[int]) -> None:
    if min(sizes) < (least := 2 * STRETCH * REVISITS):
        sys.exit(f"the revisits need a map of at least {least} keyframes")
    use_one_thread()
    runs = {}
    for size in sizes:
        route = Route(size)
        for method in "catslam", "fabmap":
            keyframes = route.keyframes()
            detector = make_detector(Config().updated({"detector.method": method}), VOCABULARY)
            if method == "catslam":
                tracemalloc.start()
            for _ in range(size):
                detector.apply_result(*next(keyframes))
            held_kb = tracemalloc.get_traced_memory()[0] / size / 1e3
            tracemalloc.stop()
            runs[size, method] = detector, keyframes, route.truth, held_kb, [], []
    for _ in range(2 * REVISITS):  # In turn, so that the machine's noise falls on all alike.
        for detector, keyframes, _, _, costs, found in runs.values():
            for keyframe, result in islice(keyframes, STRETCH):
                started = time.process_time()
                found.append(detector.locate(keyframe))
                detector.apply_result(keyframe, result)
                costs.append(time.process_time() - started)
    print("keyframes  method   ms/update  ratio  recall at 100% precision  kB/keyframe")
    for (size, method), (_, _, truth, held_kb, costs, found) in runs.items():
        right = np.abs(np.subtract([guess.position for guess in found], truth)) <= 3
        odds = np.array([guess.log_odds for guess in found])
        recall = np.sum(right & (odds > odds[~right].max())) / (REVISITS * STRETCH)
        ratio = np.mean(costs) / np.mean(runs[sizes[0], method][4])
        memory = f"{held_kb:12.2f}" if held_kb else ""
        print(
            f"{size:9}  {method:8} {1e3 * np.mean(costs):9.2f} {ratio:6.2f} {recall:25.2f} {memory}"
        )


if __name__ == "__main__":
    main([int(size) for size in sys.argv[1:]] or [1000, 10_000, 100_000])
