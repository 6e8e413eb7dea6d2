"""The classes that a model tells apart, and the labels that stand for them in training data."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from catslam_ros.arrays import Array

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
