"""The report's charts: the path, the detector's belief, and where that belief points."""

from base64 import b64encode
from collections.abc import Sequence

import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.evaluation.chart import Chart
from catslam_ros.evaluation.measures import LOG_ODDS_99
from catslam_ros.records.closures import Closure, Hypothesis
from catslam_ros.records.keyframes import KeyframeIndex

PLAN_AXES = "x (m)", "y (m)"
METHOD_NAMES = {
    "two_view": "two views",
    "pnp": "PnP",
    "stereo": "stereo",
    "icp": "ICP",
    "patches": "patches",
}
EVIDENCE_NAMES = {
    "words": "words",
    "both": "words and patches",
    "patches": "patches",
    "scans": "scans",
    "path": "the path so far",
}


class Loops:
    """A run's hypotheses and closures, as arrays."""

    def __init__(
        self, guesses: Sequence[Hypothesis], accepted: Sequence[Closure], refused: Sequence[Closure]
    ) -> None:
        self.guesses = _rows(guesses)
        """Rows of query, match and log odds, as are `refused` and the values of `by_method`."""
        self.refused = _rows(refused)
        self.by_method = {
            method: _rows(closures)
            for method in METHOD_NAMES
            if (closures := [closure for closure in accepted if closure.method == method])
        }

    def legend(self, **first: str) -> str:
        keys = {m: f"{METHOD_NAMES[m]} ({len(rows):,})" for m, rows in self.by_method.items()}
        if len(self.refused):
            keys["refused"] = f"refused or withdrawn ({len(self.refused):,})"
        return legend(first | keys)

    def mark(self, chart: Chart, column: int) -> None:
        """Draw the closures at their query in x, and at this column in y."""
        for method, rows in self.by_method.items():
            chart.dots(rows[:, [0, column]], method)
        chart.crosses(self.refused[:, [0, column]], "refused")


def legend(keys: dict[str, str]) -> str:
    """`keys` gives the words for each CSS class."""
    items = "".join(f'<li class="{style}">{words}</li>' for style, words in keys.items())
    return f'<ul class="legend">{items}</ul>'


def image_tag(content: bytes, label: str, style: str = "map", kind: str = "jpeg") -> str:
    source = f"data:image/{kind};base64,{b64encode(content).decode()}"
    return f'<img class="{style}" alt="{label}" src="{source}">'


def probability_text(probability: float) -> str:
    if probability < 0.001:
        return "p < 0.001"
    return "p > 0.999" if probability > 0.999 else f"p = {probability:.3f}"


def path_chart(
    positions: Array, bounds: Array, sessions: Array, loops: Loops, name: str, width: int
) -> str:
    """`positions` are the keyframes' x, y, or NaN. Charts of the same `bounds` share a scale."""
    chart = Chart.around(bounds, PLAN_AXES, (width, width * 23 // 27))
    known = ~np.isnan(positions[:, 0])
    for drive in np.split(positions[known], np.flatnonzero(np.diff(sessions[known])) + 1):
        chart.line(drive, "route")
    for style, rows in (*loops.by_method.items(), ("refused", loops.refused)):
        queries, matches = positions[rows[:, :2].astype(int).T]
        chart.links(queries, matches, style)
        (chart.crosses if style == "refused" else chart.dots)(queries, style)
    chart.dots(positions[known][:1], "start")
    return chart.svg(name)


def belief_chart(keyframes: int, loops: Loops) -> str:
    odds = loops.guesses[:, 2]
    span = odds.min(initial=-LOG_ODDS_99), odds.max(initial=2 * LOG_ODDS_99)
    chart = Chart((0, keyframes - 1), span, ("keyframe", "log odds"), (1100, 260))
    chart.dots(loops.guesses[:, [0, 2]], "likely")
    chart.level(LOG_ODDS_99, "p = 0.99")
    loops.mark(chart, 2)
    return chart.svg("Log odds of a revisit at each keyframe")


def evidence_chart(keyframes: int, found_by: dict[KeyframeIndex, str]) -> str:
    """`found_by` has each closure's query. Each kind of evidence gets a strip of its own."""
    strips = []
    for kind, name in EVIDENCE_NAMES.items():
        if queries := [query for query, found in found_by.items() if found == kind]:
            marks = "".join(f"M{query} 0v1" for query in queries)
            strips.append(
                f'<tr><th>{name}</th><td>{len(queries):,}</td><td class="strip">'
                f'<svg viewBox="-0.5 0 {keyframes} 1" preserveAspectRatio="none" role="img" '
                f'aria-label="Closures found by {name}"><path d="{marks}"/></svg></td></tr>'
            )
    return f"<table><tbody>{''.join(strips)}</tbody></table>"


def match_chart(keyframes: int, loops: Loops, size: tuple[int, int]) -> str:
    last = keyframes - 1
    chart = Chart((0, last), (0, last), ("keyframe", "earlier keyframe"), size)
    chart.links(np.zeros((1, 2)), np.full((1, 2), last), "faint")
    likely = loops.guesses[:, 2] > 0
    chart.dots(loops.guesses[~likely, :2], "faint")
    chart.dots(loops.guesses[likely, :2], "likely")
    loops.mark(chart, 1)
    return chart.svg("The best match of each keyframe")


def _rows(loops: Sequence[Hypothesis] | Sequence[Closure]) -> Array:
    rows = np.array([(loop.query, loop.match, loop.log_odds) for loop in loops]).reshape(-1, 3)
    return np.nan_to_num(rows, posinf=100, neginf=-100)
