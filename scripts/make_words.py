"""Make the shipped generic words: ./run python scripts/make_words.py

They are clustered from random views of photographs that come with scikit-image, each of which is
CC0 or in the public domain (see `skimage.data`'s documentation for the photographers). Saved maps
name the words that they were made with, so new words need a migration of the map format.
"""

import cv2
import numpy as np
import skimage.data

from catslam_ros.appearance.chow_liu import Tree, marginals
from catslam_ros.appearance.clustering import k_means
from catslam_ros.appearance.features import FeatureExtractor
from catslam_ros.appearance.vocabulary import MAX_WORDS, Vocabulary, words_present
from catslam_ros.storage.vocabulary_file import SHIPPED, write_vocabulary

SCENES = ["astronaut", "camera", "chelsea", "coffee", "rocket"]
TEXTURES = ["brick", "coins", "grass", "gravel", "text"]
VIEWS = 3000
VIEW_SIZE = np.array([440, 340])
# Photographs say little about a robot's world, so its own keyframes take over. With much less
# weight, the words of a small map's few places would all seem common, and prove nothing.
WEIGHT = 100


def random_view(photograph: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Turned by about a right angle, stretched, sheared, perhaps mirrored or negated."""
    angle_deg, zoom = 90 * rng.integers(4) + rng.normal(0, 12), np.exp(rng.uniform(-0.5, 0.8))
    warp = cv2.getRotationMatrix2D((0, 0), angle_deg, zoom)
    warp[0] *= np.exp(rng.normal(0, 0.25)) * rng.choice([-1, 1])
    warp[1] += rng.normal(0, 0.2) * warp[0]
    warp[:, 2] = VIEW_SIZE / 2 - warp[:, :2] @ (rng.uniform(0.3, 0.7, 2) * photograph.shape[::-1])
    view = cv2.warpAffine(photograph, warp, VIEW_SIZE.tolist(), borderMode=cv2.BORDER_REFLECT)
    return 255 - view if rng.random() < 0.5 else view


def main() -> None:
    rng, extractor = np.random.default_rng(0), FeatureExtractor(800)
    photographs = [getattr(skimage.data, name)() for name in 2 * SCENES + TEXTURES]
    grey = [cv2.cvtColor(p, cv2.COLOR_RGB2GRAY) if p.ndim == 3 else p for p in photographs]
    views = [
        extractor.extract([random_view(grey[view % len(grey)], rng)]).descriptors
        for view in range(VIEWS)
    ]
    index = k_means(np.concatenate(views), MAX_WORDS, rng)
    size = len(index.words)
    shares = marginals([words_present(index, view) for view in views], size)
    write_vocabulary(
        SHIPPED, Vocabulary(index, shares, WEIGHT, Tree.independent(size), np.zeros(0))
    )


if __name__ == "__main__":
    main()
