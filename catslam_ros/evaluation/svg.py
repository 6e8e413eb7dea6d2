"""Charts as inline SVG. Marks that fall on one pixel are drawn once, which bounds a page's size."""

from html import escape

import numpy as np

from catslam_ros.arrays import Array

_LEFT, _TOP, _RIGHT, _BOTTOM = 58, 10, 14, 42
MAX_LINE_POINTS = 20_000

Span = tuple[float, float]


class Chart:
    """An SVG chart. Marks take rows of x, y in the data's units, and a CSS class for their look."""

    def __init__(self, x: Span, y: Span, size: tuple[int, int], to_scale: bool = False) -> None:
        self._size = size
        self._area = np.subtract(size, (_LEFT + _RIGHT, _TOP + _BOTTOM))
        low, high = np.array([x, y], float).T
        extent = np.where(high > low, high - low, 1.0) * (1 + 20 / self._area)
        if to_scale:
            extent = self._area * (extent / self._area).max()
        self._extent = extent
        self._low = (low + high - self._extent) / 2
        self._marks: list[str] = []

    def line(self, points: Array, style: str) -> None:
        # Half pixels keep a gentle curve from looking stepped.
        pixels = self.pixels(points, step=0.5)
        pixels = pixels[np.r_[True, np.diff(pixels, axis=0).any(axis=1)]]
        kept = pixels[spread(len(pixels), MAX_LINE_POINTS)]
        self._path("M" + " ".join(f"{x:g},{y:g}" for x, y in kept.tolist()), f"line {style}")

    def dots(self, points: Array, style: str) -> None:
        pixels = np.unique(self.pixels(points), axis=0)
        self._path("".join(f"M{x:g},{y:g}h0" for x, y in pixels.tolist()), f"dots {style}")

    def crosses(self, points: Array, style: str) -> None:
        corners = (np.unique(self.pixels(points), axis=0) - 3).tolist()
        self._path("".join(f"M{x:g},{y:g}l6,6m0,-6l-6,6" for x, y in corners), f"line {style}")

    def links(self, starts: Array, ends: Array, style: str) -> None:
        pairs = np.unique(np.hstack([self.pixels(starts), self.pixels(ends)]), axis=0).tolist()
        self._path("".join("M{:g},{:g} {:g},{:g}".format(*p) for p in pairs), f"link {style}")

    def level(self, y: float, label: str) -> None:
        row, right = self.pixels(np.array([0, y]))[1], _LEFT + self._area[0]
        self._path(f"M{_LEFT},{row:g}H{right}", "level")
        self._marks.append(_text(_LEFT + 6, row - 5, label, "start"))

    def add(self, markup: str) -> None:
        self._marks.append(markup)

    def render(self, description: str, x_label: str, y_label: str) -> str:
        (width, height), (across, down) = self._size, self._area
        grid, labels = "", [_text(_LEFT + across / 2, height - 4, x_label, "middle")]
        for value in _ticks(self._low[0], self._extent[0], across / 70):
            x = self.pixels(np.array([value, 0]))[0]
            grid += f"M{x:g},{_TOP}v{down}"
            labels.append(_text(x, _TOP + down + 16, f"{value:.8g}", "middle"))
        for value in _ticks(self._low[1], self._extent[1], down / 40):
            y = self.pixels(np.array([0, value]))[1]
            grid += f"M{_LEFT},{y:g}h{across}"
            labels.append(_text(_LEFT - 6, y + 4, f"{value:.8g}", "end"))
        upright = _text(-_TOP - down / 2, 12, y_label, "middle")
        return (
            f'<svg viewBox="0 0 {width} {height}" role="img" aria-label="{escape(description)}">'
            f'<path class="grid" d="{grid}"/>{"".join(labels + self._marks)}'
            f'<g transform="rotate(-90)">{upright}</g></svg>'
        )

    def pixels(self, points: Array, step: float = 1.0) -> Array:
        shares = (points - self._low) / self._extent
        pixels = (_LEFT, _TOP + self._area[1]) + shares * self._area * (1, -1)
        return np.asarray(np.rint(pixels / step) * step)

    def _path(self, commands: str, style: str) -> None:
        if commands:
            self._marks.append(f'<path class="{style}" d="{commands}"/>')


def spread(count: int, most: int) -> Array:
    """Evenly spaced indices below `count`, with the first and the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def _ticks(low: float, extent: float, most: float) -> Array:
    steps = 10 ** np.floor(np.log10(extent / most)) * np.array([1, 2, 5, 10])
    step = steps[steps >= extent / most][0]
    return np.arange(int(np.ceil(low / step)), int(np.floor((low + extent) / step)) + 1) * step


def _text(x: float, y: float, words: str, anchor: str) -> str:
    return f'<text x="{x:g}" y="{y:g}" text-anchor="{anchor}">{escape(words)}</text>'
