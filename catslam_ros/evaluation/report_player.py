"""The report's player. Everything is placed here, in the chart's pixels; report.js only draws."""

import json
from base64 import b64encode
from typing import Any

import numpy as np
from scipy.special import expit

from catslam_ros.arrays import Array
from catslam_ros.evaluation.chart import Chart, spread
from catslam_ros.evaluation.measures import LOG_ODDS_99
from catslam_ros.evaluation.report_charts import METHOD_NAMES, PLAN_AXES, legend, probability_text
from catslam_ros.records.closures import Belief, Closure, Hypothesis
from catslam_ros.storage.drive_log import RunReader

MAX_EVEN_STOPS, MAX_CLOSURE_STOPS, MAX_ROUTE_POINTS = 1200, 300, 10_000
PARTICLE_PX = (4.0, 26.0)
"""The size of a particle with no weight, and of one with all of it."""
SUBPIXELS = 10
_MARKS = """<path id="trail" class="line route"/><g id="particles"></g>
<path id="closure"/><circle id="guess" r="13"/><path id="robot" d="M10,0L-7,7L-3,0L-7,-7Z"/>"""
_CONTROLS = """<div class="controls">
<button id="back" aria-label="Previous keyframe">&larr;</button><button id="play">Play</button>
<button id="next" aria-label="Next keyframe">&rarr;</button>
<input id="slider" type="range" aria-label="Keyframe"></div><output id="caption"></output>
<noscript>This section needs JavaScript.</noscript>"""
_KEYS = {
    "robot": "robot",
    "same": "particle, facing as it did then",
    "flipped": "particle, facing the other way",
    "guess": "best hypothesis",
}


class _Layout:
    """The player's layout of keyframes: on the relaxed path, or else along an axis."""

    def __init__(self, saved: RunReader) -> None:
        self._metric = saved.metric
        self._sessions = saved.sessions
        count = len(saved.sessions)
        if saved.metric:
            placed = saved.map_from_keyframes
            self._xy = placed[:, :2, 3]
            self._headings_rad = np.arctan2(placed[:, 1, 0], placed[:, 0, 0])
            margin_m = np.ptp(self._xy, axis=0) / 25
            bounds = np.vstack([self._xy - margin_m, self._xy + margin_m])
            self.chart = Chart.around(bounds, PLAN_AXES, (1100, 520))
        else:
            self._xy = np.column_stack([np.arange(count), np.zeros(count)])
            self._headings_rad = np.zeros(count)
            self.chart = Chart((0, count - 1), (-0.05, 1.1), ("keyframe", "weight"), (1100, 280))
        for drive in np.split(self._xy, np.flatnonzero(np.diff(saved.sessions)) + 1):
            self.chart.line(drive, "faint")

    def poses(self, positions: Array, weights: Array | float = 0.0) -> Array:
        """Rows of x, y and clockwise degrees, at continuous keyframe rows."""
        rows = positions.round().astype(int)
        shares = positions - rows
        others = np.clip(rows + np.sign(shares).astype(int), 0, len(self._xy) - 1)
        others = np.where(self._sessions[others] == self._sessions[rows], others, rows)
        at = self._xy[rows] + np.abs(shares)[:, None] * (self._xy[others] - self._xy[rows])
        if not self._metric:
            at[:, 1] = weights
        return np.column_stack([self.chart.pixels(at, 0.1), -np.degrees(self._headings_rad[rows])])

    def pose(self, position: float) -> list[float]:
        return list(self.poses(np.array([position]))[0].round(1).tolist())

    def particles(self, belief: Belief) -> str:
        """Base64 of 16-bit rows: x, y, degrees and size. A flipped one's size is negative."""
        sizes_px = np.interp(np.cbrt(belief.weights), (0, 1), PARTICLE_PX)
        rows = np.column_stack(
            [self.poses(belief.positions, belief.weights), sizes_px * (1 - 2 * belief.flipped)]
        )
        return b64encode(np.rint(rows * SUBPIXELS).astype("<i2").tobytes()).decode()

    def route(self, rows: Array) -> tuple[str, dict[int, int]]:
        """A path through these rows, and how much of its text leads up to each."""
        breaks = np.r_[True, np.diff(self._sessions[rows]) != 0]
        pixels = self.chart.pixels(self._xy[rows], 0.5).tolist()
        moves = [f"{'LM'[int(new)]}{x:g},{y:g}" for new, (x, y) in zip(breaks, pixels, strict=True)]
        ends = np.cumsum([len(move) for move in moves])
        return "".join(moves), dict(zip(rows.tolist(), ends.tolist(), strict=True))


def player(
    saved: RunReader, guesses: list[Hypothesis], accepted: list[Closure], refused: list[Closure]
) -> tuple[str, str]:
    """The section's note and body."""
    layout = _Layout(saved)
    count = len(saved.stamps_ns) - saved.first
    opening = _opening_stop(saved, guesses, accepted)
    closed = np.array([closure.query for closure in accepted], int)
    even = saved.first + spread(count, MAX_EVEN_STOPS)
    rows = np.unique([*even, *closed[spread(len(closed), MAX_CLOSURE_STOPS)], opening])
    route, ends = layout.route(np.union1d(saved.first + spread(count, MAX_ROUTE_POINTS), rows))
    guess_at = {guess.query: guess for guess in guesses}
    closure_at = {c.query: (c, False) for c in refused} | {c.query: (c, True) for c in accepted}
    stops = [
        {"trail": ends[row], **_stop(saved, layout, row, guess_at.get(row), closure_at.get(row))}
        for row in rows.tolist()
    ]
    opens_at = int(rows.searchsorted(opening))
    drive = {"route": route, "stops": stops, "opening": opens_at, "subpixels": SUBPIXELS}

    note = "Drag the slider, press the arrow keys, or play. "
    keys = _KEYS
    if any("particles" in stop for stop in stops):
        note += (
            "Each arrowhead is a group of the detector's particles, larger the more it weighs. "
            "They scatter over new ground, and gather when the robot is back at a known place."
        )
    else:
        note += "This run has no particles along its path."
        keys = {"robot": "robot"}
    if len(rows) < count:
        note += f" It stops at {len(rows):,} of the {count:,} keyframes."
    return note, (
        layout.chart.svg("The robot and the particles at one keyframe", _MARKS)
        + f"{_CONTROLS}{legend(keys)}"
        + f'<script id="drive" type="application/json">{_as_json(drive)}</script>'
    )


def _opening_stop(saved: RunReader, guesses: list[Hypothesis], accepted: list[Closure]) -> int:
    """The keyframe shown first: the closure, confident if any is, that ends the longest gap."""
    sure = [closure for closure in accepted if closure.log_odds > LOG_ODDS_99]
    if queries := sorted(closure.query for closure in sure or accepted):
        return queries[int(np.diff(queries, prepend=saved.first).argmax())]
    if guesses:
        return max(guesses, key=lambda guess: guess.log_odds).query
    return len(saved.stamps_ns) - 1


def _stop(
    saved: RunReader,
    layout: _Layout,
    row: int,
    guess: Hypothesis | None,
    verified: tuple[Closure, bool] | None,
) -> dict[str, Any]:
    stop: dict[str, Any] = {"robot": layout.pose(row)}
    facts = [f"Keyframe {row}"]
    if belief := saved.belief(row):
        stop["particles"] = layout.particles(belief)
    if guess:
        stop["guess"] = layout.pose(guess.position)
        way = ", facing the other way" if guess.reversed else ""
        odds = probability_text(expit(guess.log_odds))
        facts.append(f"best hypothesis: keyframe {guess.match}{way}, {odds}")
    if verified:
        closure, is_accepted = verified
        stop["match"] = layout.pose(closure.match)
        stop["style"] = closure.method if is_accepted else "refused"
        facts.append(
            f"{'closed' if is_accepted else 'refused or withdrawn: closure'} with keyframe "
            f"{closure.match} by {METHOD_NAMES.get(closure.method, closure.method)}"
        )
    return {**stop, "caption": " · ".join(facts)}


def _as_json(value: Any) -> str:
    """Every `<` is escaped, so that no text can end the script element that holds it."""
    return json.dumps(value, separators=(",", ":")).replace("<", "\\u003c")
