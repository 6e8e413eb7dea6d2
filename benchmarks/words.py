"""The CPU cost of features and words for a 640x480 image, and how exact the word search is.

    CATSLAM_DATA=FOLDER ./run python benchmarks/words.py

Real images are resized to 640x480 beforehand. The target is at most 15 ms an image.
"""

import time
from pathlib import Path

import cv2
import numpy as np
from common import argument_parser, data_folder

from catslam_ros.appearance import hamming
from catslam_ros.appearance.features import FeatureExtractor
from catslam_ros.appearance.vocabulary import Vocabulary
from catslam_ros.config import Config
from catslam_ros.runtime.resources import use_one_thread
from catslam_ros.storage.vocabulary_file import read_vocabulary

RECORDINGS = ("gardens-point", "euroc-v101-keyframes", "kitti-03-stereo")
IMAGES = 40


def measure(paths: list[Path], vocabulary: Vocabulary) -> str:
    extractor = FeatureExtractor(Config().words.features)
    pool, costs_ms, exact = hamming.lanes(vocabulary.index.words), [], []
    for path in paths:
        image = cv2.resize(cv2.imread(str(path), cv2.IMREAD_GRAYSCALE), (640, 480))
        start = time.process_time()
        descriptors = extractor.extract([image]).descriptors
        described = time.process_time()
        vocabulary.quantise(descriptors)
        costs_ms.append(1e3 * np.diff([start, described, time.process_time()]))
        nearest = hamming.nearest(hamming.lanes(descriptors), pool, 1)[:, 0]
        exact.append(vocabulary.index.nearest(descriptors) == nearest)
    features_ms, words_ms = np.transpose(costs_ms)
    total_ms, same = features_ms + words_ms, np.concatenate(exact)
    return (
        f"{features_ms.mean():.1f} + {words_ms.mean():.1f} = {total_ms.mean():.1f} ms "
        f"(95th percentile {np.percentile(total_ms, 95):.1f}), "
        f"{len(same) / len(paths):.0f} features, {same.mean():.1%} as an exact search"
    )


def main() -> None:
    quick = argument_parser(__doc__).parse_args().quick
    use_one_thread()
    vocabulary = read_vocabulary()
    print(f"CPU for features + words, of {len(vocabulary)} words")
    for name in RECORDINGS:
        files = (data_folder() / name).rglob("*")
        paths = sorted(path for path in files if path.suffix in (".jpg", ".png"))
        chosen = paths[:: max(len(paths) // (2 if quick else IMAGES), 1)]
        print(f"{name:22}", measure(chosen, vocabulary) if paths else "no images")


if __name__ == "__main__":
    main()
