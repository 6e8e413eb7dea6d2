"""What patch features cost, and how they and words tell five places apart through the seasons.

    CATSLAM_DATA=FOLDER ./run python benchmarks/patches.py

The targets are at most 40 ms of CPU and 15 kB of map file an image.
"""

import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path

import cv2
import numpy as np
from common import argument_parser, data_folder

from catslam_ros.appearance.features import FeatureExtractor
from catslam_ros.appearance.likelihood import LearntWordModel
from catslam_ros.appearance.patch_matching import PatchStatistics, compare, light_difference
from catslam_ros.appearance.patches import PatchExtractor, shrink
from catslam_ros.config import Config
from catslam_ros.recognition.appearance_map import AppearanceMap
from catslam_ros.recognition.patch_evidence import OTHER_LIGHT
from catslam_ros.runtime.resources import use_one_thread
from catslam_ros.storage.keyframe_rows import put_patches
from catslam_ros.storage.map_writer import MapWriter
from catslam_ros.storage.model_file import load_model
from catslam_ros.storage.vocabulary_file import read_vocabulary

IMAGES, VISITS = 40, 12


def read(folder: Path) -> list[np.ndarray]:
    return [cv2.imread(str(path), cv2.IMREAD_GRAYSCALE) for path in sorted(folder.glob("*.jpg"))]


def costs(model: PatchExtractor, images: list[np.ndarray]) -> None:
    extractor = FeatureExtractor(Config().words.features)
    for cameras in 1, 5:
        spent_ms, found = [], []
        for image in images:
            started = time.process_time()
            found.append(model.extract(shrink([image] * cameras)))
            described = time.process_time()
            extractor.extract([image] * cameras)
            spent_ms.append(1e3 * np.diff([started, described, time.process_time()]) / cameras)
        patches_ms, corners_ms = np.mean(spent_ms, axis=0)
        print(
            f"{cameras} camera(s), for each image: {patches_ms:.1f} ms of CPU "
            f"({patches_ms / corners_ms:.1f} times its corners'), "
            f"{stored_kb(10 * found) / cameras:.1f} kB of map file"
        )


def stored_kb(keyframes: list) -> float:
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "map.catslam")
        with closing(MapWriter(path, Config(), "")) as writer, writer.db.transaction():
            empty = path.stat().st_size
            for index, patches in enumerate(keyframes):
                put_patches(writer.db, index, patches)
        return (path.stat().st_size - empty) / len(keyframes) / 1e3


def word_scores(images: list[np.ndarray]) -> np.ndarray:
    config, vocabulary, places = Config(), read_vocabulary(), AppearanceMap()
    extractor = FeatureExtractor(config.words.features)
    model = LearntWordModel(vocabulary, vocabulary.tree, config.detector.miss_probability)
    bags = [vocabulary.quantise(extractor.extract([image]).descriptors) for image in images]
    for words in bags:
        places.append(words)
        model.learn(words)
    every = np.arange(len(bags), dtype=float)
    return np.array([places.log_likelihoods(model.observe(words), every) for words in bags])


def patch_scores(model: PatchExtractor, images: list[np.ndarray]) -> np.ndarray:
    """The root similarity and the light difference of every pair."""
    found, statistics = [model.extract(shrink([image])) for image in images], PatchStatistics()
    for patches in found:
        statistics.add(patches)
    views = [(patches, statistics.centred(patches)) for patches in found]
    scores = np.zeros((2, len(views), len(views)))
    for row, (ours, first) in enumerate(views):
        for column, (theirs, second) in enumerate(views):
            pair = compare(first, ours.grids, second, theirs.grids)
            scores[:, row, column] = (
                pair.similarity**0.5,
                light_difference(ours, theirs, pair.pairs),
            )
    return scores


def seasons(model: PatchExtractor, images: list[np.ndarray], places: np.ndarray) -> None:
    other = places[:, None] != places
    same = ~other & ~np.eye(len(images), dtype=bool)

    def standardised(scores: np.ndarray) -> np.ndarray:
        unrelated = scores[other].reshape(len(scores), -1)
        return (scores - unrelated.mean(axis=1)[:, None]) / unrelated.std(axis=1)[:, None]

    similarity, light = patch_scores(model, images)
    words, patches = standardised(word_scores(images)), standardised(similarity)
    print(f"michigan-months: {same.sum()} ordered pairs of one place, {other.sum()} of two")
    for name, scores in ("words", words), ("patches", patches), ("their sum", words + patches):
        print(
            f"  {name:10} {np.mean(scores[same] > scores[other].max()):6.1%} above every false pair"
        )
    print(f"  {np.mean(light[same] > OTHER_LIGHT):.1%} of the true pairs are in another light")


def main() -> None:
    quick = argument_parser(__doc__).parse_args().quick
    use_one_thread()
    if (model := load_model(Config())) is None:
        sys.exit("this needs the model")
    data = data_folder()
    walk = read(data / "gardens-point/day_left")[: 1 if quick else IMAGES]
    costs(model, [cv2.resize(image, (640, 480)) for image in walk])
    months = read(data / "michigan-months")
    rows = np.arange(0, len(months), VISITS // 2 if quick else 1)
    seasons(model, [months[row] for row in rows], rows // VISITS)


if __name__ == "__main__":
    main()
