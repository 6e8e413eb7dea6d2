"""The paper's Table 3 for our detectors, and what each refinement is worth.

    ./run python benchmarks/recognition.py [--seeds N] [--world N] [ROUTE...]

The real routes need CATSLAM_DATA. The simulated ones take half an hour to render, so their
keyframes are kept in the temporary folder. Verified closures are fed back as in a run, but only the
detector's own hypotheses are scored. The rows with "evidence" in their name compare words and
patches. The others have words alone, as the paper and FAB-MAP do.
"""

import functools
import os
import pickle
import tempfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np
from common import argument_parser, cache_path, data_folder, drive_start
from support.ablations import WITHOUT
from support.keyframe_maker import KeyframeMaker

from catslam_ros import appearance, simulation
from catslam_ros.appearance.chow_liu import learn_tree
from catslam_ros.appearance.patches import shrink
from catslam_ros.appearance.vocabulary import Vocabulary, train
from catslam_ros.cli.options import load_config
from catslam_ros.config import Config
from catslam_ros.evaluation.measures import closure_figures, detector_figures
from catslam_ros.evaluation.revisits import PoseJudge, sees_all_round
from catslam_ros.formats.tum import read_odometry
from catslam_ros.geometry import poses
from catslam_ros.offline.playback import describe
from catslam_ros.pipeline.loop_detector import LoopDetector
from catslam_ros.recognition.catslam import (
    CatSlam,
)
from catslam_ros.records.closures import Closure, Hypothesis
from catslam_ros.records.keyframes import Keyframe
from catslam_ros.records.stages import DescribedFrame
from catslam_ros.runtime.resources import use_one_thread
from catslam_ros.sessions.kept_map import KeptMap
from catslam_ros.sessions.robot_session import RobotSession
from catslam_ros.simulation.scenarios import simulate
from catslam_ros.sources.recording import open_recording
from catslam_ros.storage.model_file import load_model
from catslam_ros.storage.vocabulary_file import read_vocabulary
from catslam_ros.verification.verifier import CHANCE_LOG_ODDS, GeometricVerifier

# A revisit is within the first distance, and a hypothesis is false beyond the second. For the
# simulated routes the second is the paper's; for laps of images both are in frames.
RADII = {
    "indoor": (1.25, 2.5),
    "campus": (3.75, 7.5),
    "suburb": (7.5, 15.0),
    "night": (2.5, 5.0),
    "kitti": (5.0, 10.0),
    "euroc": (1.0, 5.0),
}
DRIVES = {"kitti": "kitti-00-loop", "euroc": "euroc-v101-keyframes"}
# Folders of images, and the length of a lap: frame i of one lap shows the place of another's.
LAPS = {
    "gardens": (("gardens-point/day_left", "gardens-point/day_right"), 200),
    "gardens-night": (("gardens-point/day_right", "gardens-point/night_right"), 200),
    "gardens-night-across": (("gardens-point/day_left", "gardens-point/night_right"), 200),
    "corridor": (("corridor",), 111),
    "nordland": (("nordland",), 300),
}
RADII |= dict.fromkeys(LAPS, (3.0, 10.0))
REAL = {*DRIVES, *LAPS}
QUICK_FRAMES = {"night": 3, "kitti": 3, "gardens": 25}
"""A route of each kind. Only the last is then long enough to have revisits."""
ROW = (
    "  {:42} recall {recall_at_100_precision:6.1%} at 100%, {recall_at_99_precision:6.1%} at 99%; "
    "false above 0.99: {false_above_p99:4.0f}; "
    "closures: recall {closure_recall:6.1%}, {false_closures:.0f} false"
)
SHIPPED = read_vocabulary()
PUBLISHED = load_config(Path(__file__).parents[1] / "config/published.yaml", None, None)


def simulated(name: str, world: int, most: int | None) -> tuple[list[Keyframe], np.ndarray]:
    saved = cache_path("routes", appearance, simulation) / f"{name}-{world}-{most}.pickle"
    saved.parent.mkdir(0o700, exist_ok=True)
    if saved.parent.stat().st_uid != os.getuid():
        raise SystemExit(f"{saved.parent} is another user's; set TMPDIR to a folder of your own")
    if not saved.exists():
        (draft := saved.with_suffix(".unfinished")).write_bytes(
            pickle.dumps(rendered(name, world, most))
        )
        draft.rename(saved)
    return pickle.loads(saved.read_bytes())


def rendered(name: str, world: int, most: int | None) -> tuple[list[Keyframe], np.ndarray]:
    drive = drive_start(simulate(name, world), most)
    model = load_model(Config())
    quantiser, keyframes, rows = KeyframeMaker(Config(), SHIPPED, drive.rig), [], []
    for row, pose in enumerate(drive.odometry):
        if quantiser.is_due(int(drive.stamps_ns[row]), pose):
            frame = drive.frame(row)
            patches = model and model.extract(shrink(frame.images))
            keyframe = quantiser.describe(frame, pose, "metric")
            keyframes.append(replace(keyframe, thumbnail=b"", patches=patches))
            rows.append(row)
    return keyframes, drive.truth[rows]


def recorded(
    path: Path, odometry: Path | None, truth: np.ndarray
) -> tuple[list[Keyframe], np.ndarray]:
    frames = list(islice(describe(open_recording(path, odometry), Config(), SHIPPED), len(truth)))
    rows = [row for row, frame in enumerate(frames) if frame.keyframe]
    return [replace(frames[row].keyframe, thumbnail=b"") for row in rows], truth[rows]


def keyframes_of(name: str, world: int, most: int | None) -> tuple[list[Keyframe], np.ndarray]:
    """With the true pose of each. Only the first `most` frames of a drive or a lap are used."""
    if name not in REAL:
        return simulated(name, world, most)
    data = data_folder()
    if folder := DRIVES.get(name):
        track = read_odometry(data / f"truth/{folder}.tum")
        truth = poses.from_xyz_quat([row for _, row in track.samples()])
        return recorded(data / folder, data / folder / "odometry.tum", truth[:most])
    folders, lap = LAPS[name]
    images = [image for folder in folders for image in sorted((data / folder).iterdir())]
    numbers = [number for number in range(len(images)) if number % lap < (most or lap)]
    truth = np.array([poses.from_planar(number % lap, 0, 0) for number in numbers])
    with tempfile.TemporaryDirectory() as joined:
        for number in numbers:
            Path(joined, f"{number:06d}{images[number].suffix}").symlink_to(images[number])
        return recorded(Path(joined), None, truth)


class Route:
    """A route's keyframes and ground truth."""

    def __init__(self, name: str, world: int, most: int | None) -> None:
        self.keyframes, truth = keyframes_of(name, world, most)
        self.judge = PoseJudge(truth, *RADII[name], sees_all_round(self.keyframes[0].rig))
        self._verifier = GeometricVerifier(Config(), dict(enumerate(self.keyframes)).get)
        self._verified = {}

    def patches(self, indices: Iterable[int]) -> list:
        return [self.keyframes[index].patches for index in indices]

    def drive(self, detection: LoopDetector, keyframes: list[Keyframe], feedback: bool) -> dict:
        robot, hypotheses, published = RobotSession(Config(), KeptMap()), [], {}
        for keyframe in keyframes:
            guess = detection.process(
                DescribedFrame(0, keyframe.odom_from_base, keyframe)
            ).hypothesis
            hypotheses += [guess] if guess else []
            result = robot.add(keyframe, self._verify(guess) if guess and feedback else None)
            detection.feed_back(result)
            # A closure counts from the moment that it is published, even if it is withdrawn.
            published |= {closure.query: closure for closure in result.closures.accepted}
        closures = closure_figures(list(published.values()), self.judge) if published else {}
        return detector_figures(hypotheses, self.judge) | closures

    def _verify(self, guess: Hypothesis) -> Closure | None:
        """Remembered, since the detectors mostly propose the same pairs."""
        key = guess.query, guess.match, guess.looks_probable, guess.log_odds < CHANCE_LOG_ODDS
        if guess.patch_match:
            return self._verifier.verify(guess)
        if key not in self._verified:
            self._verified[key] = self._verifier.verify(guess)
        if (closure := self._verified[key]) is None:
            return None
        seen = replace(closure.appearance, lead_nats=guess.lead)
        return replace(closure, log_odds=guess.log_odds, measured=seen)


def contenders(route: Route) -> Iterator[tuple[str, bool, Callable[[int], dict]]]:
    """Each detector's name, whether it gets several seeds, and its figures for a seed."""

    @functools.cache
    def own_words() -> Vocabulary:
        """As in the paper, they are learnt from 1,000 images of the route itself."""
        return train(route.keyframes[:: 1 + len(route.keyframes) // 1000], 6000, "sequential", 0)

    @functools.cache
    def with_tree() -> Vocabulary:
        early = [keyframe.words for keyframe in route.keyframes[: len(route.keyframes) // 3]]
        return replace(SHIPPED, tree=learn_tree(early, len(SHIPPED)))

    def detector(settings: dict, get_words=None, base=None, kind=CatSlam) -> Callable[[int], dict]:
        def run(seed: int) -> dict:
            config = (base or Config()).updated(
                {"detector": {"model": "off"} | settings, "seed": seed}
            )
            words = get_words() if get_words else SHIPPED
            detection, keyframes = LoopDetector(config, words, fetch=route.patches), route.keyframes
            if kind is not CatSlam:
                fetch = route.patches if config.uses_patches else None
                detection.detector = kind(config.detector, words, seed, fetch)
            if words.index is not SHIPPED.index:
                keyframes = [
                    replace(k, words=words.quantise(k.features.descriptors)) for k in keyframes
                ]
            return route.drive(detection, keyframes, not config.detector.as_published)

        return run

    with_model = {"model": Config().detector.model}
    yield "evidence of both kinds, the default", True, detector(with_model)
    yield "evidence of words alone: CAT-SLAM", True, detector({})
    yield "CAT-SLAM, vision only", False, detector({"weighting": "vision"})
    yield "CAT-SLAM, odometry only", False, detector({"weighting": "odometry"})
    yield "FAB-MAP, sampled", False, detector({"method": "fabmap"})
    yield "FAB-MAP, mean field", False, detector({"method": "fabmap", "new_place": "mean_field"})
    yield "as published", False, detector({}, own_words, PUBLISHED)
    scaled = {"translation_sigma_m": 0, "rotation_sigma_rad": 0, "radius_m": 0}
    yield "as published, sigmas to suit the steps", False, detector(scaled, own_words, PUBLISHED)
    for name, kind in WITHOUT.items():
        yield f"combined without {name}", False, detector({}, kind=kind)
    yield "combined with a tree from the map", False, detector({}, with_tree)
    yield "FAB-MAP with a tree from the map", False, detector({"method": "fabmap"}, with_tree)


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("routes", nargs="*", default=list(RADII))
    parser.add_argument("--seeds", type=int, default=3, help="on real routes; the median is shown")
    parser.add_argument("--world", type=int, default=3, help="the simulator's seed")
    parser.add_argument("--only", default="", help="run the detectors whose name has this text")
    options = parser.parse_args()
    if options.quick:
        options.routes, options.seeds = list(QUICK_FRAMES), 1
    if unknown := set(options.routes) - RADII.keys():
        parser.error(f"there is no route {min(unknown)}; choose from {', '.join(RADII)}")
    if REAL & set(options.routes) and not os.environ.get("CATSLAM_DATA"):
        parser.error("set CATSLAM_DATA to the folder of real recordings, or name simulated routes")
    use_one_thread()
    for name in options.routes:
        route = Route(name, options.world, QUICK_FRAMES[name] if options.quick else None)
        print(f"{name}: {len(route.keyframes)} keyframes, {route.judge.revisits.sum()} revisits")
        for title, repeated, run in contenders(route) if route.judge.revisits.any() else ():
            if options.only not in title:
                continue
            runs = [run(seed) for seed in range(options.seeds if repeated and name in REAL else 1)]
            median = {key: np.median([r.get(key, np.nan) for r in runs]) for key in runs[0]}
            print(
                ROW.format(title, **({"closure_recall": 0, "false_closures": 0} | median)),
                flush=True,
            )


if __name__ == "__main__":
    main()
