"""The pictures of `catslam eval`."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from catslam_ros.evaluation.measures import pairs
from catslam_ros.evaluation.revisits import PoseJudge
from catslam_ros.evaluation.trials import Trial
from catslam_ros.formats.drafts import drafted

_DPI = 130
_RIGHT, _FALSE, _UNJUDGED, _REVISIT = "#009e73", "#d55e00", "#5d6877", "#f7dd8f"


def plot_curves(path: Path, trials: Sequence[Trial]) -> None:
    figure = Figure((7, 5), layout="constrained")
    axes = figure.subplots()
    lines = []
    for number, trial in enumerate(trials):
        for score in trial.scores:
            curve = score.curve
            recall, precision = np.r_[0, curve.recall], np.r_[curve.precision[:1], curve.precision]
            alpha = 1 if len(trial.scores) == 1 else 0.6
            (line,) = axes.plot(recall[: len(precision)], precision, f"C{number % 10}", alpha=alpha)
        lines.append(line)
    axes.set(xlabel="recall", ylabel="precision", xlim=(0, 1.02), ylim=(0, 1.02))
    axes.set_title("The detector, before verification")
    axes.grid(alpha=0.3)
    axes.legend(lines, [_literal(trial.name) for trial in trials], loc="lower left")
    _save(figure, path)


def plot_closures(path: Path, trials: Sequence[Trial]) -> None:
    """A panel for each trial, showing its first seed."""
    columns = min(len(trials), 3)
    rows = -(-len(trials) // columns)
    figure = Figure((6 * columns, 5.5 * rows), layout="constrained")
    for number, trial in enumerate(trials, 1):
        _draw_closures(figure.add_subplot(rows, columns, number), trial)
    _save(figure, path)


def plot_spread(path: Path, trials: Sequence[Trial]) -> None:
    titles = {
        "recall_at_100_precision": "detector's recall at 100% precision",
        "closure_recall": "recall of closures",
    }
    if any(trial.values("ate_after_m") for trial in trials):
        titles["ate_after_m"] = "ATE after (m)"
    figure = Figure((2 + 3.5 * len(titles), 1.4 + 0.6 * len(trials)), layout="constrained")
    panels = figure.subplots(1, len(titles), sharey=True)
    for axes, (name, title) in zip(panels, titles.items(), strict=True):
        # Drawn by hand: `boxplot` asks for horizontal boxes differently in each matplotlib.
        for row, trial in enumerate(trials):
            if values := trial.values(name):
                least, low, median, high, most = np.percentile(values, (0, 25, 50, 75, 100))
                axes.plot((least, most), (row, row), _UNJUDGED, zorder=0)
                axes.barh(row, high - low, 0.5, low, color=f"C{row % 10}")
                axes.vlines(median, row - 0.3, row + 0.3, "black")
        axes.use_sticky_edges = False
        axes.locator_params("x", nbins=4)
        axes.set_xlabel(title)
        axes.grid(axis="x", alpha=0.3)
    panels[0].set_yticks(range(len(trials)), [_literal(trial.name) for trial in trials])
    panels[0].invert_yaxis()
    _save(figure, path)


def _save(figure: Figure, path: Path) -> None:
    with drafted(path) as draft:
        figure.savefig(draft, dpi=_DPI)


def _draw_closures(axes: Axes, trial: Trial) -> None:
    judge = trial.judge
    queries, matches = pairs(trial.scores[0].result.closures)
    right, false = judge.verdicts(queries, matches)
    if isinstance(judge, PoseJudge):
        places = judge.poses[:, :3, 3]
        # The truth may have any axis upward, and a path varies least along that one.
        level = np.delete(np.arange(3), np.nanstd(places, axis=0).argmin())
        places = places[:, level]
        axes.plot(*places.T, "#0072b2", linewidth=1, label="true path")
        revisits, ends = places[judge.revisits], places[queries]
        links = np.stack([ends, places[matches]], axis=1)
        axes.add_collection(LineCollection(list(links), colors=np.where(false, _FALSE, _RIGHT)))
        axes.set(xlabel=f"{'xyz'[level[0]]} (m)", ylabel=f"{'xyz'[level[1]]} (m)")
        axes.set_aspect("equal", "datalim")
    else:
        revisits = np.outer(np.flatnonzero(judge.revisits), (1, 0))
        ends, span = np.column_stack([queries, matches]), (0, len(judge.revisits))
        axes.plot(span, span, _UNJUDGED, linewidth=0.5)
        axes.set(xlabel="keyframe", ylabel="earlier keyframe")
    axes.plot(
        *revisits.T, "o", ms=10, color=_REVISIT, zorder=0, label=f"revisits ({len(revisits)})"
    )
    for rows, colour, name in (
        (right, _RIGHT, "right"),
        (~right & ~false, _UNJUDGED, "not judged"),
        (false, _FALSE, "false"),
    ):
        axes.plot(*ends[rows].T, "o", ms=3, color=colour, zorder=3, label=f"{name} ({rows.sum()})")
    axes.set_title(_literal(trial.name))
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.1), ncols=3, frameon=False)


def _literal(name: str) -> str:
    """Keep matplotlib from reading a folder's name as TeX."""
    return name.replace("$", r"\$")
