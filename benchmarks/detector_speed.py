"""The cost of one detector update as the map grows, beside FAB-MAP's, and the memory it holds.

    ./run python benchmarks/detector_speed.py [KEYFRAMES...]

The words are synthetic: 600 a keyframe, of skewed frequency, a third of them lasting from one
keyframe to the next. A revisit sees a fifth of a keyframe's words again, as on real recordings.
Patch features are synthetic too, and are read back from a map file, as in a run.
"""

import sys
import tempfile
import time
import tracemalloc
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np
from common import argument_parser
from support.factories import make_keyframe

from catslam_ros.appearance.patches import PATCHES, SUMMARY_SIZE, TOKEN_WIDTH
from catslam_ros.config import Config, OdometryConfig
from catslam_ros.geometry import poses
from catslam_ros.odometry.wheels import step_covariance
from catslam_ros.pipeline.loop_detector import make_detector
from catslam_ros.records.closures import ClosureUpdate
from catslam_ros.records.keyframes import Keyframe, OdometryEdge, Patches
from catslam_ros.records.stages import KeyframeResult
from catslam_ros.runtime.resources import use_one_thread
from catslam_ros.storage.keyframe_rows import put_patches
from catslam_ros.storage.map_writer import MapWriter
from catslam_ros.storage.vocabulary_file import read_vocabulary

WORDS = 600
REVISITS = 5
VOCABULARY = read_vocabulary()
STEP_COVARIANCE = step_covariance(poses.from_planar(1, 0, 0), OdometryConfig())
DETECTORS = {
    "words": {"model": "off"},
    "+ patches": {},
    "FAB-MAP": {"method": "fabmap"},
}


def patches_of(place: int, visit: int) -> Patches:
    own, noise = np.random.default_rng([0, place]), np.random.default_rng([1, visit])
    tokens, summary = (
        own.integers(-30, 31, size, np.int8) + noise.integers(-25, 26, size, np.int8)
        for size in ((PATCHES, TOKEN_WIDTH), SUMMARY_SIZE)
    )
    return Patches(((12, 16),), tokens, own.integers(0, 256, PATCHES, np.uint8), summary)


class Route:
    """A long road, then short sessions that each drive new ground and join the road somewhere."""

    def __init__(self, length: int, stretch: int) -> None:
        """`stretch` is how many keyframes of new ground, and of the road, each session has."""
        self._stretch = stretch
        self._rng = np.random.default_rng(0)
        frequency = self._rng.lognormal(0, 0.8, len(VOCABULARY))
        self._pool = self._rng.choice(len(VOCABULARY), 2**21, p=frequency / frequency.sum())
        self._words, self._turns = [self._view(np.zeros(0, int), 0)], [0.0]
        for _ in range(length - 1):
            self._add(self._words[-1], WORDS // 3, self._rng.normal(0, 0.05))
        self._length, self.truth = length, []
        for start in self._rng.choice(range(0, length - stretch, 2 * stretch), REVISITS, False):
            for count in range(stretch):
                self._add(self._words[-1], WORDS // 3 if count else 0, self._rng.normal(0, 0.05))
            for old in range(start, start + stretch):
                self._add(self._words[old], WORDS // 5, self._turns[old])
            self.truth += [np.inf] * stretch + list(range(start, start + stretch))

    def _add(self, like: np.ndarray, shared: int, turn: float) -> None:
        self._words.append(self._view(like, shared))
        self._turns.append(turn)

    def _view(self, like: np.ndarray, shared: int) -> np.ndarray:
        fresh = self._pool[self._rng.integers(0, len(self._pool), WORDS - shared)]
        return np.union1d(self._rng.permutation(like)[:shared], fresh).astype(np.uint16)

    def patches(self, index: int) -> Patches:
        place = self.truth[index - self._length] if index >= self._length else np.inf
        return patches_of(index if place == np.inf else place, index)

    def saved(self, path: Path) -> MapWriter:
        writer = MapWriter(path, Config(), VOCABULARY.identity)
        with writer.db.transaction():
            for index in range(len(self._words)):
                put_patches(writer.db, index, self.patches(index))
        return writer

    def keyframes(self, has_patches: bool) -> Iterator[tuple[Keyframe, KeyframeResult]]:
        """Each keyframe, and what the graph would say of it. A session's first has no edge."""
        pose, last_session = np.eye(4), -1
        for index, (words, turn) in enumerate(zip(self._words, self._turns, strict=True)):
            step = poses.from_planar(1, 0, turn)
            pose = pose @ step
            session = max((index - self._length) // (2 * self._stretch) + 1, 0)
            result = KeyframeResult(index, ClosureUpdate(), pose, np.eye(6), revised=False)
            if session == last_session:
                edge = OdometryEdge(index - 1, step, STEP_COVARIANCE)
                result = replace(result, odometry_edge=edge)
            last_session = session
            patches = self.patches(index) if has_patches else None
            yield (
                make_keyframe(index, pose, words=words, session=session, patches=patches),
                result,
            )


def main(sizes: list[int], stretch: int, folder: Path) -> None:
    if min(sizes) < (least := 2 * stretch * REVISITS):
        sys.exit(f"the revisits need a map of at least {least} keyframes")
    use_one_thread()
    runs = {}
    for size in sizes:
        route = Route(size, stretch)
        saved = route.saved(folder / f"{size}.catslam")
        for method, settings in DETECTORS.items():
            config = Config().updated({"detector": settings})
            keyframes = route.keyframes(config.uses_patches)
            detector = make_detector(config, VOCABULARY, saved.patches)
            if method != "FAB-MAP":
                tracemalloc.start()
            for _ in range(size):
                detector.apply_result(*next(keyframes))
            held_kb = tracemalloc.get_traced_memory()[0] / size / 1e3
            tracemalloc.stop()
            runs[size, method] = detector, keyframes, route.truth, held_kb, [], []
    for _ in range(2 * REVISITS):  # In turn, so that the machine's noise falls on all alike.
        for detector, keyframes, _, _, costs, found in runs.values():
            for keyframe, result in islice(keyframes, stretch):
                started = time.process_time()
                found.append(detector.locate(keyframe))
                detector.apply_result(keyframe, result)
                costs.append(time.process_time() - started)
    print("keyframes  method    ms/update  ratio  recall at 100% precision  kB/keyframe")
    for (size, method), (_, _, truth, held_kb, costs, found) in runs.items():
        right = np.abs(np.subtract([guess.position for guess in found], truth)) <= 3
        odds = np.array([guess.log_odds for guess in found])
        recall = np.sum(right & (odds > odds[~right].max())) / (REVISITS * stretch)
        ratio = np.mean(costs) / np.mean(runs[sizes[0], method][4])
        memory = f"{held_kb:12.2f}" if held_kb else ""
        print(
            f"{size:9}  {method:9} {1e3 * np.mean(costs):9.2f} {ratio:6.2f} {recall:25.2f} {memory}"
        )


if __name__ == "__main__":
    parser = argument_parser(__doc__)
    parser.add_argument("sizes", metavar="KEYFRAMES", type=int, nargs="*")
    options = parser.parse_args()
    usual = [80] if options.quick else [1000, 10_000, 100_000]
    with tempfile.TemporaryDirectory() as scratch:
        main(options.sizes or usual, 8 if options.quick else 40, Path(scratch))
