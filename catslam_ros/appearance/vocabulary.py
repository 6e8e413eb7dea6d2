"""Visual words, and how they are learnt from a user's keyframes (section 5B of the paper)."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from catslam_ros.appearance import chow_liu, clustering
from catslam_ros.arrays import Array
from catslam_ros.errors import CatslamError
from catslam_ros.geometry import poses
from catslam_ros.records.keyframes import Keyframe

MAX_WORDS = 65536
"""A word is stored in 16 bits."""
MIN_IMAGES, MAX_IMAGES = 10, 2000
MAX_SAMPLES = 500
DESCRIPTORS_PER_WORD = 10
"""With fewer, a word is little more than one feature, and nothing else falls on it."""


@dataclass(frozen=True, eq=False)
class Vocabulary:
    """A visual vocabulary, with its word statistics and Chow-Liu tree."""

    index: clustering.WordIndex
    marginals: Array
    """The share of images that show each word."""
    weight: int
    """How many of the robot's own keyframes those shares are worth."""
    tree: chow_liu.Tree
    average_motion: Array
    """The mean x, y and yaw from one keyframe to the next, or empty if not known."""
    samples: tuple[Array, ...] = ()
    """The words of training images, which stand for places not yet visited."""
    stands_for: str = ""
    """In a blank vocabulary, the identity of the real one."""

    @classmethod
    def blank(cls, identity: str) -> "Vocabulary":
        """A stand-in for a robot that has no camera, whose map must still name its words."""
        word = np.zeros((1, 32), np.uint8)
        index = clustering.WordIndex(word, word, np.arange(2))
        tree = chow_liu.Tree.independent(1)
        return cls(index, np.full(1, 0.5), 1, tree, np.zeros(0), stands_for=identity)

    @property
    def is_blank(self) -> bool:
        return bool(self.stands_for)

    def __len__(self) -> int:
        return len(self.index.words)

    @cached_property
    def identity(self) -> str:
        """Equal for two vocabularies exactly when their word numbers mean the same."""
        return self.stands_for or hashlib.sha256(self.index.words.tobytes()).hexdigest()

    def quantise(self, descriptors: Array) -> Array:
        """The words present, ascending (eq. 5)."""
        return words_present(self.index, descriptors)


def words_present(index: clustering.WordIndex, descriptors: Array) -> Array:
    present = np.zeros(len(index.words), bool)  # Several times quicker than `np.unique`.
    present[index.nearest(descriptors)] = True
    return np.flatnonzero(present).astype(np.uint16)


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
    size = len(index.words)
    seen = [words_present(index, image) for image in images]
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
    images = []
    steps = []
    stride = 1
    previous: Keyframe | None = None
    for number, keyframe in enumerate(keyframes):
        if previous and previous.session == keyframe.session and keyframe.motion == "metric":
            step = poses.invert(previous.odom_from_base) @ keyframe.odom_from_base
            steps.append(poses.to_planar(step))
        previous = keyframe
        if number % stride == 0 and len(keyframe.features):
            images.append(keyframe.features.descriptors)
        if len(images) > MAX_IMAGES:
            images = images[::2]
            stride = 2 * stride
    return images, np.mean(steps, axis=0) if steps else np.zeros(0)
