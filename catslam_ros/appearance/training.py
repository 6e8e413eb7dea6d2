"""A vocabulary from a user's own keyframes (section 5B of the paper)."""

from collections.abc import Iterable

import numpy as np

from catslam_ros.appearance import chow_liu, clustering
from catslam_ros.appearance.vocabulary import Vocabulary, words_present
from catslam_ros.arrays import Array
from catslam_ros.errors import CatslamError
from catslam_ros.geometry import poses
from catslam_ros.records.keyframes import Keyframe

MIN_IMAGES, MAX_IMAGES = 10, 2000
MAX_SAMPLES = 500
DESCRIPTORS_PER_WORD = 10
"""With fewer, a word is little more than one feature, and nothing else falls on it."""


def train(keyframes: Iterable[Keyframe], words: int, method: str, seed: int) -> Vocabulary:
    """`method` is `kmeans` or `sequential`. A long recording is thinned evenly."""
    images, average_motion = _collect(keyframes)
    if len(images) < MIN_IMAGES:
        raise CatslamError(
            f"only {len(images)} keyframes have features; train on at least {MIN_IMAGES}"
        )
    descriptors = np.concatenate(images)
    cluster = clustering.sequential if method == "sequential" else clustering.k_means
    count = max(min(words, len(descriptors) // DESCRIPTORS_PER_WORD), 1)
    index = cluster(descriptors, count, np.random.default_rng(seed))
    size, seen = len(index.words), [words_present(index, image) for image in images]
    return Vocabulary(
        index=index,
        marginals=chow_liu.marginals(seen, size),
        weight=len(seen),
        tree=chow_liu.learn_tree(seen, size),
        average_motion=average_motion,
        samples=tuple(seen[:: -(-len(seen) // MAX_SAMPLES)]),
    )


def _collect(keyframes: Iterable[Keyframe]) -> tuple[list[Array], Array]:
    """The descriptors of each image, and the mean step within a session."""
    images, steps, stride = [], [], 1
    previous: Keyframe | None = None
    for number, keyframe in enumerate(keyframes):
        if previous and previous.session == keyframe.session and keyframe.motion == "metric":
            step = poses.invert(previous.odom_from_base) @ keyframe.odom_from_base
            steps.append(poses.to_planar(step))
        previous = keyframe
        if number % stride == 0 and len(keyframe.features):
            images.append(keyframe.features.descriptors)
        if len(images) > MAX_IMAGES:
            images, stride = images[::2], 2 * stride
    return images, np.mean(steps, axis=0) if steps else np.zeros(0)
