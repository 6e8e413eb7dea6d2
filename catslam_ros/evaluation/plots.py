"""The pictures of `catslam eval`."""

from collections.abc import Sequence

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from catslam_ros.evaluation.chart import Chart
from catslam_ros.evaluation.measures import pairs
from catslam_ros.evaluation.revisits import PoseJudge
from catslam_ros.evaluation.trials import Trial

_COLOURS = "#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#8a63d2", "#1b2430"
"""Of the trials. A mark's style is its colour, as there is no style sheet."""
_PATH, _RIGHT, _FALSE, _UNJUDGED, _REVISIT = "#0072b2", "#009e73", "#d55e00", "#5d6877", "#f7dd8f"
_WIDTHS_PX = {"grid": 1, "link": 1, "line": 2, "dots": 5, f"dots {_REVISIT}": 14}
_ROW_PX = 20
_SCALE = 4
"""Pillow does not smooth lines, so a chart is painted this many times too large, and halved."""


def curves(trials: Sequence[Trial]) -> Image.Image:
    chart = Chart((0, 1), (0, 1), ("recall", "precision"), (640, 440))
    legend = _trial_colours(trials)
    for trial, (_, colour) in zip(trials, legend, strict=True):
        opacity = "99" if len(trial.scores) > 1 else "ff"
        for score in trial.scores:
            points = np.c_[score.curve.recall, score.curve.precision]
            chart.line(np.vstack([points[:1] * (0, 1), points]), colour + opacity)
    return _paint(chart, "The detector, before verification", legend)


def closures(trials: Sequence[Trial]) -> Image.Image:
    """A panel for each trial, showing its first seed."""
    return _tile([_closure_panel(trial) for trial in trials])


def spread(trials: Sequence[Trial]) -> Image.Image:
    """A box plot over the seeds of each trial, for each main figure."""
    names = {
        "recall_at_100_precision": "detector's recall at 100% precision",
        "closure_recall": "recall of closures",
    }
    if any(trial.values("ate_after_m") for trial in trials):
        names["ate_after_m"] = "ATE after (m)"
    legend = _trial_colours(trials)
    panels: list[Image.Image] = []
    for figure, name in names.items():
        every = [value for trial in trials for value in trial.values(figure)] or [0, 1]
        rows = 0.5 - len(trials), 0.5
        chart = Chart((min(every), max(every)), rows, (name, ""), (420, 80 + 40 * len(trials)))
        for row, trial in enumerate(trials):
            if values := trial.values(figure):
                # One stroke: the lower whisker, round the box by its median, and the upper whisker.
                x = np.percentile(values, (0, 25, 25, 50, 50, 25, 25, 75, 75, 50, 75, 75, 100))
                y = np.array([0, 0, 1, 1, -1, -1, 1, 1, -1, -1, -1, 0, 0]) / 4 - row
                chart.line(np.c_[x, y], legend[row][1])
        panels.append(_paint(chart, "", [] if panels else legend))
    return _tile(panels)


def _trial_colours(trials: Sequence[Trial]) -> list[tuple[str, str]]:
    return [(trial.name, _COLOURS[row % len(_COLOURS)]) for row, trial in enumerate(trials)]


def _closure_panel(trial: Trial) -> Image.Image:
    judge = trial.judge
    queries, matches = pairs(trial.scores[0].result.closures)
    right, false = judge.verdicts(queries, matches)
    if isinstance(judge, PoseJudge):
        positions = judge.poses[:, :3, 3]
        # The truth may have any axis upward, and a path varies least along that one.
        x, y = np.delete(np.arange(3), np.nanstd(positions, axis=0).argmin())
        path = positions[:, [x, y]]
        chart = Chart.around(path, (f"{'xyz'[x]} (m)", f"{'xyz'[y]} (m)"), (600, 500))
        revisits, ends = path[judge.revisits], path[queries]
        chart.dots(revisits, _REVISIT)
        chart.links(path[:-1], path[1:], _PATH)
        chart.links(ends[~false], path[matches[~false]], _RIGHT)
        chart.links(ends[false], path[matches[false]], _FALSE)
        legend = [("true path", _PATH)]
    else:
        span = 0, len(judge.revisits)
        chart = Chart(span, span, ("keyframe", "earlier keyframe"), (600, 500))
        revisits = np.outer(np.flatnonzero(judge.revisits), (1, 0))
        ends = np.c_[queries, matches]
        chart.dots(revisits, _REVISIT)
        chart.line(np.c_[span, span], _UNJUDGED)
        legend = []
    legend.append((f"revisits ({len(revisits)})", _REVISIT))
    verdicts = (right, "right", _RIGHT), (~right & ~false, "not judged", _UNJUDGED)
    for rows, name, colour in *verdicts, (false, "false", _FALSE):
        chart.dots(ends[rows], colour)
        legend.append((f"{name} ({rows.sum()})", colour))
    return _paint(chart, trial.name, legend)


def _paint(chart: Chart, title: str, legend: list[tuple[str, str]]) -> Image.Image:
    """The chart, with the title above it, and a row below it for each name and its colour."""
    width, height = chart.size
    size = _SCALE * width, _SCALE * (height + _ROW_PX * (len(legend) + 2))
    image = Image.new("RGB", size, "white")
    try:
        font = ImageFont.truetype("DejaVuSans.ttf", 12 * _SCALE)
    except OSError:  # Pillow's own font lacks accents, which a run's name may have.
        font = ImageFont.load_default(12 * _SCALE)  # type: ignore[assignment]
    marks, texts = [*chart.marks], [*chart.texts, (width / 2, 0, title, "middle")]
    for row, (name, colour) in enumerate(legend, 1):
        marks.append((f"dots {colour}", [[[64, height + _ROW_PX * row - 4]]]))
        texts.append((78, height + _ROW_PX * row, name, "start"))
    draw = ImageDraw.Draw(image, "RGBA")
    for classes, strokes in marks:
        kind, _, colour = classes.partition(" ")
        pen_px = _SCALE * _WIDTHS_PX.get(classes, _WIDTHS_PX[kind])
        for stroke in strokes:
            points = _SCALE * np.add(stroke, (0, _ROW_PX))
            draw.line(points.ravel().tolist(), colour or "#e4e7ec", pen_px, "curve")
            if kind == "dots":
                draw.ellipse([*points[0] - pen_px / 2, *points[0] + pen_px / 2], colour)
    for x, y, words, alignment in texts:
        anchor = {"start": "ls", "middle": "ms", "end": "rs"}[alignment]
        draw.text((_SCALE * x, _SCALE * (y + _ROW_PX)), words, "black", font, anchor)
    turned = image.rotate(-90, expand=True)
    middle = size[1] - _SCALE * height / 2
    ImageDraw.Draw(turned).text((middle, _SCALE * 16), chart.y_name, "black", font, "ms")
    return turned.rotate(90, expand=True).reduce(2)


def _tile(panels: list[Image.Image]) -> Image.Image:
    """Three to a row."""
    width, height = np.max([panel.size for panel in panels], axis=0).tolist()
    sheet = Image.new("RGB", (width * min(len(panels), 3), height * -(-len(panels) // 3)), "white")
    for number, panel in enumerate(panels):
        sheet.paste(panel, (number % 3 * width, number // 3 * height))
    return sheet
