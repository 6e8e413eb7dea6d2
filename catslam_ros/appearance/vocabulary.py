"""Visual words, and what was learnt along with them."""

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from catslam_ros.appearance.chow_liu import Tree
from catslam_ros.appearance.clustering import WordIndex
from catslam_ros.arrays import Array

MAX_WORDS = 65536
"""A word is stored in 16 bits."""


@dataclass(frozen=True, eq=False)
class Vocabulary:
    """A visual vocabulary, with its word statistics and Chow-Liu tree."""

    index: WordIndex
    marginals: Array
    """The share of images that show each word."""
    weight: int
    """How many of the robot's own keyframes those shares are worth."""
    tree: Tree
    average_motion: Array
    """The mean x, y and yaw from one keyframe to the next, or empty if not known."""
    samples: tuple[Array, ...] = ()
    """The words of training images, which stand for places not yet visited."""

    def __len__(self) -> int:
        return len(self.index.words)

    @cached_property
    def identity(self) -> str:
        """Equal for two vocabularies exactly when their word numbers mean the same."""
        return hashlib.sha256(self.index.words.tobytes()).hexdigest()

    def quantise(self, descriptors: Array) -> Array:
        """The words present, ascending (eq. 5)."""
        return words_present(self.index, descriptors)


def words_present(index: WordIndex, descriptors: Array) -> Array:
    present = np.zeros(len(index.words), bool)  # Several times quicker than `np.unique`.
    present[index.nearest(descriptors)] = True
    return np.flatnonzero(present).astype(np.uint16)
