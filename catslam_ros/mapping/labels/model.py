"""The semantic classes, and a trained labeller: a ground test, SVMs and a vote (section 8.2)."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.geometry.clouds import Cloud, LabelledCloud
from catslam_ros.mapping.labels.features import CUES, Description, columns_of, cues_of, describe

log = logging.getLogger(__name__)

MIN_POINTS = 30
VOTERS = 5
BATCH = 256
REFLECTANCE = 1 << list(CUES).index("reflectance")
MAX_REFLECTANCE_RATIO = 4.0


MAX_CLASSES = 255


@dataclass(frozen=True)
class LabelClass:
    """A semantic class, with the ids that stand for it in training data."""

    name: str
    ids: tuple[int, ...]
    ground: bool
    colour: tuple[int, ...]


BUILT_IN = {
    "semantickitti": (
        LabelClass("road", (40, 60), True, (90, 90, 100)),
        LabelClass("other ground", (44, 48, 49, 72), True, (220, 190, 120)),
        LabelClass("building", (50,), False, (210, 70, 50)),
        LabelClass("vegetation", (70, 71), False, (40, 150, 60)),
        LabelClass("vehicle", (10, 13, 18, 20, 252, 257, 258, 259), False, (50, 110, 240)),
    ),
    # Table 5 of the paper.
    "paper": (
        LabelClass("grass", (1,), True, (150, 220, 90)),
        LabelClass("paved", (2,), True, (90, 90, 100)),
        LabelClass("dirt", (3,), True, (150, 110, 60)),
        LabelClass("textured wall", (4,), False, (210, 70, 50)),
        LabelClass("smooth wall", (5,), False, (240, 200, 90)),
        LabelClass("foliage", (6,), False, (40, 150, 60)),
        LabelClass("vehicle", (7,), False, (50, 110, 240)),
    ),
}


def labels_of(ids: Array, classes: Sequence[LabelClass]) -> Array:
    """A label is a class's place in the list, from 1. Ids of no class get 0."""
    labels = np.zeros(len(ids), np.uint8)
    for label, item in enumerate(classes, 1):
        labels[np.isin(ids, item.ids)] = label
    return labels


@dataclass(frozen=True, eq=False)
class Bank:
    """One-versus-all SVMs that share their support vectors and Gaussian kernel."""

    labels: Array
    mean: Array
    scale: Array
    """Includes the kernel's width."""
    vectors: Array
    weights: Array
    biases: Array
    """With the weights, these include Platt's calibration, so the outputs are log odds."""

    def log_odds(self, features: Array) -> Array:
        scaled = ((features - self.mean) / self.scale).astype(np.float32)
        batches = np.split(scaled, range(BATCH, len(scaled), BATCH))
        outputs = [kernel(batch, self.vectors) @ self.weights for batch in batches]
        return np.asarray(np.concatenate(outputs) + self.biases)


def kernel(a: Array, b: Array) -> Array:
    exponents = (2 * a) @ b.T
    exponents -= np.einsum("ij,ij->i", a, a)[:, None]
    exponents -= np.einsum("ij,ij->i", b, b)
    # Subnormal numbers would slow what follows many times over.
    return np.asarray(np.exp(np.maximum(exponents, -30, out=exponents), out=exponents))


@dataclass(frozen=True, eq=False)
class LabelModel:
    """A trained semantic classifier for point clouds."""

    names: tuple[str, ...]
    colours: Array
    max_height_m: float
    max_tilt: float
    reflectance: float
    """The mean in training, or 0 if there was none."""
    banks: dict[tuple[bool, int], Bank]
    """By the ground test's answer and the set of cues."""

    def label(self, cloud: Cloud) -> Array:
        """Each point's class, counted from 1. It is 0 if there is too little to judge by."""
        if len(cloud) < MIN_POINTS:
            return np.zeros(len(cloud), np.uint8)
        seen = describe(cloud)
        return np.asarray(self.classify(seen)[seen.voxel_of_point])

    def labelled(self, cloud: Cloud) -> LabelledCloud:
        return LabelledCloud(**{**vars(cloud), "labels": self.label(cloud)})

    def classify(self, seen: Description) -> Array:
        """The label of each voxel, which is the majority's in its superpixel."""
        ground = (seen.heights_m <= self.max_height_m) & (seen.tilts <= self.max_tilt)
        patches = np.unique(2 * seen.superpixels + ground, return_inverse=True)[1]
        voters = _voters(patches)
        features, ground = seen.features[voters], ground[voters]
        cues = cues_of(features) & self._trusted_cues(features)

        votes = np.zeros((patches.max() + 1, len(self.names) + 1))
        due = np.ones(len(voters), bool)
        for side, needs in sorted(self.banks, key=lambda key: (-key[1].bit_count(), key)):
            rows = np.flatnonzero(due & (ground == side) & (cues & needs == needs))
            due[rows] = False
            bank = self.banks[side, needs]
            log_odds = bank.log_odds(features[rows][:, columns_of(needs)])
            # Confidence breaks a tie, but never outweighs a vote.
            weights = 1 + np.tanh(log_odds.max(axis=1) / 2) / (2 * VOTERS)
            np.add.at(votes, (patches[voters[rows]], bank.labels[log_odds.argmax(axis=1)]), weights)
        return np.asarray(votes.argmax(axis=1).astype(np.uint8)[patches])

    def _trusted_cues(self, features: Array) -> int:
        ratio = mean_reflectance(features) / self.reflectance if self.reflectance else 1.0
        if 1 / MAX_REFLECTANCE_RATIO < ratio < MAX_REFLECTANCE_RATIO:
            return ~0
        if ratio:
            _warn_of_reflectance()
        return ~REFLECTANCE


def mean_reflectance(features: Array) -> float:
    values = features[:, columns_of(REFLECTANCE).argmax()]
    return float(np.nanmean(values)) if np.isfinite(values).any() else 0.0


@cache
def _warn_of_reflectance() -> None:
    log.warning("reflectance is not on the scale that the model learnt, so labels do without it")


def _voters(patches: Array) -> Array:
    """Up to VOTERS rows of each patch."""
    shuffled = np.random.default_rng(0).permutation(len(patches))
    order = shuffled[np.argsort(patches[shuffled], kind="stable")]
    ranks = np.arange(len(order)) - np.searchsorted(patches[order], patches[order])
    return np.asarray(order[ranks < VOTERS])
