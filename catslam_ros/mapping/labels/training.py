"""Learns a model from labelled clouds. Only this module needs scikit-learn."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.svm import SVC

from catslam_ros.arrays import Array
from catslam_ros.errors import CatslamError
from catslam_ros.geometry import clouds
from catslam_ros.geometry.clouds import Cloud
from catslam_ros.mapping.labels.features import CUES, columns_of, cues_of, describe
from catslam_ros.mapping.labels.model import (
    MIN_POINTS,
    Bank,
    LabelClass,
    LabelModel,
    kernel,
    mean_reflectance,
)
from catslam_ros.mapping.labels.voxels import cells

MAX_POOL, BANK_SAMPLES, MIN_SAMPLES = 200_000, 1500, 20
FOLDS, BLOCK_M = 5, 8.0
WIDTHS, PENALTIES = (4.0, 2.0, 1.0), (1.0, 5.0)
"""The grid that is searched, smoothest first. A width is in standard deviations of a feature."""


@dataclass(frozen=True, eq=False)
class Samples:
    """A training set of labelled voxels."""

    features: Array
    heights_m: Array
    tilts: Array
    labels: Array
    folds: Array
    priorities: Array
    """Samples with the lowest priority are drawn first."""

    def __getitem__(self, rows: Array) -> "Samples":
        return Samples(*(column[rows] for column in vars(self).values()))


def train(examples: Iterable[tuple[Cloud, Array]], classes: Sequence[LabelClass]) -> LabelModel:
    """Each example is a cloud and its labels, of which 0 is left out."""
    pool = _pool(examples)
    counts = np.bincount(pool.labels, minlength=len(classes) + 1)[1:]
    for item, count in zip(classes, counts, strict=True):
        if count < MIN_SAMPLES:
            raise CatslamError(
                f"too few points are labelled '{item.name}' (ids {list(item.ids)}); "
                "label more of it, or leave it out of the classes"
            )
    is_ground = np.array([False, *(item.ground for item in classes)])[pool.labels]
    max_height_m, max_tilt = ground_test(pool.heights_m, pool.tilts, is_ground)
    passes = (pool.heights_m <= max_height_m) & (pool.tilts <= max_tilt)
    banks = {}
    for side in False, True:
        # A side that too little reaches, as when no class is ground, learns from everything.
        own = pool[passes == side]
        enough = np.bincount(own.labels, minlength=1).max() >= MIN_SAMPLES
        banks.update({(side, cues): bank for cues, bank in _banks(own if enough else pool)})
    names = tuple(c.name for c in classes)
    colours = np.array([c.colour for c in classes], np.uint8)
    reflectance = mean_reflectance(pool.features)
    return LabelModel(names, colours, max_height_m, max_tilt, reflectance, banks)


def ground_test(heights_m: Array, tilts: Array, is_ground: Array) -> tuple[float, float]:
    """The greatest height and tilt of ground that make the fewest errors: Bayes' rule."""
    edges = np.linspace(0, 1, 51), np.linspace(0, 1.5, 31)
    gains = np.zeros([len(edge) + 1 for edge in edges])
    bins = np.searchsorted(edges[0], heights_m), np.searchsorted(edges[1], tilts)
    np.add.at(gains, bins, np.where(is_ground, 1.0, -1.0))
    totals = gains.cumsum(axis=0).cumsum(axis=1)[:-1, :-1]
    row, column = np.unravel_index(totals.argmax(), totals.shape)
    return float(edges[0][row]), float(edges[1][column])


def _pool(examples: Iterable[tuple[Cloud, Array]]) -> Samples:
    """A bounded random choice of labelled voxels, lowest priority first."""
    rng = np.random.default_rng(0)
    pool = None
    for cloud, labels in _also_thinned(examples):
        if len(cloud) < MIN_POINTS or not labels.any():
            continue
        seen = describe(cloud)
        _, firsts, counts = np.unique(seen.voxel_of_point, return_index=True, return_counts=True)
        # Neighbours are nearly copies of each other, so whole blocks are held out together.
        folds = cells(seen.centres[:, :2], BLOCK_M) % FOLDS
        priorities = rng.exponential(size=len(counts)) / np.sqrt(counts / counts.mean())
        new = Samples(seen.features, seen.heights_m, seen.tilts, labels[firsts], folds, priorities)
        new = new[new.labels > 0]
        if pool is not None:
            pairs = zip(vars(pool).values(), vars(new).values(), strict=True)
            new = Samples(*map(np.concatenate, pairs))
        pool = new[np.argsort(new.priorities)[:MAX_POOL]]
    if pool is None:
        raise CatslamError("no point has the id of any class; check the classes against the data")
    return pool


def _also_thinned(examples: Iterable[tuple[Cloud, Array]]) -> Iterator[tuple[Cloud, Array]]:
    """Each scan, and a copy thinned as a map would store it, so that the model can label both."""
    for cloud, labels in examples:
        yield cloud, labels
        if len(cloud.origins) and len(cloud) > clouds.MAX_POINTS:
            rows = clouds.thin(cloud.points, clouds.FINEST_VOXEL_M, clouds.MAX_POINTS)[0]
            names = "points", "reflectance", "origin_rows", "colours"
            kept = {name: values[rows] for name in names if len(values := getattr(cloud, name))}
            yield replace(cloud, **kept), labels[rows]


def _banks(pool: Samples) -> Iterator[tuple[int, Bank]]:
    """A bank for each set of cues that the data has for every common class."""
    labels = np.flatnonzero(np.bincount(pool.labels) >= max(MIN_SAMPLES, len(pool.labels) / 1000))
    common = np.bincount(pool.labels)[labels] > 0.05 * len(pool.labels)
    has = cues_of(pool.features)
    setting = None
    for cues in range(1, 1 << len(CUES), 2):
        groups = [np.flatnonzero((pool.labels == n) & (has & cues == cues)) for n in labels]
        sizes = np.array([len(rows) for rows in groups])
        if cues > 1 and np.any((sizes < MIN_SAMPLES) & (common)):
            continue
        present = sizes >= MIN_SAMPLES
        if not present.any():
            continue
        # Sampling by the root of frequency keeps enough of a rare class, and a common one ahead.
        quotas = np.maximum(BANK_SAMPLES * np.sqrt(sizes) / np.sqrt(sizes).sum(), MIN_SAMPLES)
        rows = [groups[n][: int(quotas[n])] for n in np.flatnonzero(present)]
        samples = pool[np.concatenate(rows)]
        samples = replace(samples, features=samples.features[:, columns_of(cues)])
        # The kernel's width is scaled to the number of features, so one search serves all sets.
        setting = setting or max(product(WIDTHS, PENALTIES), key=partial(_score, samples))
        yield cues, fit_bank(samples, *setting)


def fit_bank(samples: Samples, width: float, penalty: float) -> Bank:
    mean, scale, vectors = _scaled(samples.features, width)
    gram = kernel(vectors, vectors).astype(float)
    labels = np.unique(samples.labels)
    weights, biases = np.zeros((len(vectors), len(labels))), np.zeros(len(labels))
    held_out = _held_out(gram, samples, penalty)
    for column, label in enumerate(labels if len(labels) > 1 else ()):
        targets = samples.labels == label
        # Platt 2000: the sigmoid is fitted to outputs for samples that the SVM did not see.
        sigmoid = LogisticRegression().fit(held_out[:, [column]], targets)
        slope, offset = sigmoid.coef_.item(), sigmoid.intercept_.item()
        raw_weights, raw_bias = _svm(gram, targets, penalty)
        weights[:, column], biases[column] = slope * raw_weights, slope * raw_bias + offset
    used = weights.any(axis=1)
    arrays = mean, scale, vectors[used], weights[used], biases
    return Bank(labels.astype(np.uint8), *(array.astype(np.float32) for array in arrays))


def _score(samples: Samples, setting: tuple[float, float]) -> float:
    width, penalty = setting
    vectors = _scaled(samples.features, width)[2]
    outputs = _held_out(kernel(vectors, vectors).astype(float), samples, penalty)
    return float(np.mean(np.unique(samples.labels)[outputs.argmax(axis=1)] == samples.labels))


def _scaled(features: Array, width: float) -> tuple[Array, Array, Array]:
    mean = features.mean(axis=0)
    spread = features.std(axis=0)
    scale = np.where(spread > 1e-4, spread, 1) * width * features.shape[1] ** 0.5
    return mean, scale, (features - mean) / scale


def _held_out(gram: Array, samples: Samples, penalty: float) -> Array:
    """Each class's SVM output for each sample, by five-fold cross-validation."""
    labels = np.unique(samples.labels)
    folds = samples.folds.copy()
    for label in labels:
        own = samples.labels == label
        if np.bincount(folds[own]).max() > 0.8 * own.sum():
            # Held out as one block, this class would never be predicted.
            folds[own] = np.arange(own.sum()) % FOLDS
    outputs = np.zeros((len(gram), len(labels)))
    for fold in np.unique(folds) if len(labels) > 1 else ():
        out = folds == fold
        inner, across = gram[np.ix_(~out, ~out)], gram[np.ix_(out, ~out)]
        for column, label in enumerate(labels):
            weights, bias = _svm(inner, samples.labels[~out] == label, penalty)
            outputs[out, column] = across @ weights + bias
    return outputs


def _svm(gram: Array, targets: Array, penalty: float) -> tuple[Array, float]:
    svm = SVC(C=penalty, kernel="precomputed").fit(gram, targets)
    weights = np.zeros(len(gram))
    weights[svm.support_] = svm.dual_coef_[0]
    return weights, svm.intercept_.item()
