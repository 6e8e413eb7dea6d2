"""Precision, recall and trajectory error, from values in memory."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.evaluation.revisits import Judge
from catslam_ros.geometry import poses
from catslam_ros.geometry.alignment import align
from catslam_ros.records.closures import Closure, Hypothesis

LOG_ODDS_99 = float(np.log(99))

Figures: TypeAlias = dict[str, float | None]
"""None stands for a figure with no meaning, such as recall on a route with no revisit."""


@dataclass(frozen=True, eq=False)
class Curve:
    """A precision-recall curve, over the hypotheses at or above each threshold, highest first."""

    log_odds: Array
    precision: Array
    recall: Array

    def recall_at(self, precision: float) -> float:
        return float(self.recall[self.precision >= precision].max(initial=0))


def pairs(loops: Sequence[Hypothesis] | Sequence[Closure]) -> tuple[Array, Array]:
    """The query and the match of each."""
    queries, matches = np.array([(one.query, one.match) for one in loops], int).reshape(-1, 2).T
    return queries, matches


def precision_recall(hypotheses: Sequence[Hypothesis], judge: Judge) -> Curve:
    """Takes at most one hypothesis for each keyframe."""
    queries, matches = pairs(hypotheses)
    right, false = judge.verdicts(queries, matches)
    log_odds = np.array([hypothesis.log_odds for hypothesis in hypotheses])
    order = np.argsort(-log_odds)
    order = order[(right | false)[order]]
    log_odds, right = log_odds[order], right[order]
    precision = right.cumsum() / np.arange(1, len(order) + 1)
    recall = (right & judge.revisits[queries[order]]).cumsum() / max(1, judge.revisits.sum())
    # No threshold can separate equal odds, so only the last of each tie is a point on the curve.
    last = np.ones(len(order), bool)
    last[:-1] = log_odds[1:] != log_odds[:-1]
    return Curve(log_odds[last], precision[last], recall[last])


def detector_figures(hypotheses: Sequence[Hypothesis], judge: Judge) -> Figures:
    curve = precision_recall(hypotheses, judge)
    revisits = int(judge.revisits.sum())
    _, false = judge.verdicts(*pairs(hypotheses))
    sure = np.array([hypothesis.log_odds for hypothesis in hypotheses]) > LOG_ODDS_99
    return {
        "revisits": revisits,
        "recall_at_100_precision": curve.recall_at(1.0) if revisits else None,
        "recall_at_99_precision": curve.recall_at(0.99) if revisits else None,
        "false_above_p99": int((false & sure).sum()),
    }


def closure_figures(closures: Sequence[Closure], judge: Judge) -> Figures:
    queries, matches = pairs(closures)
    right, false = judge.verdicts(queries, matches)
    found = judge.revisits[np.unique(queries[right])].sum()
    return {
        "closures": len(closures),
        "false_closures": int(false.sum()),
        "closure_precision": _share(right.sum(), right.sum() + false.sum()),
        "closure_recall": _share(found, judge.revisits.sum()),
    }


def ate_m(path: Pose, true_path: Pose) -> float:
    """Absolute trajectory error: the RMS distance between positions after rigid alignment.

    Poses whose truth is NaN are left out.
    """
    known = np.isfinite(true_path[:, :3, 3]).all(axis=1)
    ours, theirs = path[known, :3, 3], true_path[known, :3, 3]
    errors = poses.transform(align(theirs, ours), ours) - theirs
    return float(np.sqrt((errors**2).sum(axis=1).mean()))


def _share(part: int, whole: int) -> float | None:
    return float(part / whole) if whole else None
