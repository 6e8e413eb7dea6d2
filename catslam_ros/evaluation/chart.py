"""The one kind of chart, which the report embeds as SVG and `catslam eval` paints as PNG."""

from html import escape

import numpy as np

from catslam_ros.arrays import Array

_LEFT, _TOP, _RIGHT, _BOTTOM = 58, 10, 14, 42
MAX_LINE_POINTS = 20_000

Span = tuple[float, float]
Size = tuple[int, int]


class Chart:
    """Axes with marks on them. A mark takes rows of x, y in the data's units, and a style's name.

    Marks that fall on one pixel are drawn once, which bounds a page's size.
    """

    def __init__(
        self, x: Span, y: Span, names: tuple[str, str], size: Size, to_scale: bool = False
    ) -> None:
        """`names` are of the axes. A y axis with no name gets no ticks."""
        self.size = size
        self.y_name = names[1]
        self.marks: list[tuple[str, list[list[list[float]]]]] = []
        """Each is its CSS classes and its strokes. A stroke is a list of x, y in pixels."""
        self.texts: list[tuple[float, float, str, str]] = []
        """Each is its x, its baseline's y, its words and its SVG text-anchor."""
        self._area = np.subtract(size, (_LEFT + _RIGHT, _TOP + _BOTTOM))
        low, high = np.array([x, y], float).T
        self._extent = np.where(high > low, high - low, 1.0) * (1 + 20 / self._area)
        if to_scale:
            self._extent = self._area * (self._extent / self._area).max()
        self._low = (low + high - self._extent) / 2
        self._draw_axes(names[0])

    @classmethod
    def around(cls, points: Array, names: tuple[str, str], size: Size) -> "Chart":
        """A chart to scale, which holds all the points that are not NaN."""
        low = np.nanmin(points, axis=0)
        high = np.nanmax(points, axis=0)
        return cls((low[0], high[0]), (low[1], high[1]), names, size, to_scale=True)

    def line(self, points: Array, style: str) -> None:
        # Half pixels keep a gentle curve from looking stepped.
        pixels = self.pixels(points, step=0.5)
        pixels = pixels[np.diff(pixels, axis=0, prepend=np.inf).any(axis=1)]
        self._add(f"line {style}", pixels[None, spread(len(pixels), MAX_LINE_POINTS)])

    def dots(self, points: Array, style: str) -> None:
        self._add(f"dots {style}", self.pixels(points)[:, None])

    def crosses(self, points: Array, style: str) -> None:
        arms = np.array([[[-3, -3], [3, 3]], [[3, -3], [-3, 3]]])
        self._add(f"line {style}", (self.pixels(points)[:, None, None] + arms).reshape(-1, 2, 2))

    def links(self, starts: Array, ends: Array, style: str) -> None:
        self._add(f"link {style}", self.pixels(np.stack([starts, ends], axis=1)))

    def level(self, y: float, label: str) -> None:
        """A labelled horizontal line."""
        row = self.pixels(np.array([0, y]))[1]
        self.marks.append(("level", [[[_LEFT, row], [_LEFT + self._area[0], row]]]))
        self.texts.append((_LEFT + 6, row - 5, label, "start"))

    def pixels(self, points: Array, step: float = 1.0) -> Array:
        shares = (points - self._low) / self._extent
        pixels = (_LEFT, _TOP + self._area[1]) + shares * self._area * (1, -1)
        return np.asarray(np.rint(pixels / step) * step)

    def svg(self, description: str, overlay: str = "") -> str:
        """`overlay` is markup to draw on top."""
        parts = [
            f'<path class="{classes}" d="{"".join(map(_svg_stroke, strokes))}"/>'
            for classes, strokes in self.marks
        ]
        parts += [_svg_text(*text) for text in self.texts]
        y_name = _svg_text(-_TOP - self._area[1] / 2, 12, self.y_name, "middle")
        return (
            f'<svg viewBox="0 0 {self.size[0]} {self.size[1]}" role="img" '
            f'aria-label="{escape(description)}">{"".join(parts)}{overlay}'
            f'<g transform="rotate(-90)">{y_name}</g></svg>'
        )

    def _draw_axes(self, x_name: str) -> None:
        across, down = self._area
        grid = []
        self.texts.append((_LEFT + across / 2, self.size[1] - 4, x_name, "middle"))
        for value in _ticks(self._low[0], self._extent[0], across / 70):
            x = self.pixels(np.array([value, 0]))[0]
            grid.append([[x, _TOP], [x, _TOP + down]])
            self.texts.append((x, _TOP + down + 16, f"{value:.8g}", "middle"))
        for value in _ticks(self._low[1], self._extent[1], down / 40) if self.y_name else ():
            y = self.pixels(np.array([0, value]))[1]
            grid.append([[_LEFT, y], [_LEFT + across, y]])
            self.texts.append((_LEFT - 6, y + 4, f"{value:.8g}", "end"))
        self.marks.append(("grid", grid))

    def _add(self, classes: str, strokes: Array) -> None:
        """Repeated strokes, and those with an unknown point, are left out."""
        known = strokes[np.isfinite(strokes).all(axis=(1, 2))]
        if known.size:
            distinct = np.unique(known, axis=0) if len(known) > 1 else known
            self.marks.append((classes, distinct.tolist()))


def spread(count: int, most: int) -> Array:
    """Evenly spaced indices below `count`, with the first and the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def _ticks(low: float, extent: float, most: float) -> Array:
    steps = 10 ** np.floor(np.log10(extent / most)) * np.array([1, 2, 5, 10])
    step = steps[steps >= extent / most][0]
    return np.arange(int(np.ceil(low / step)), int(np.floor((low + extent) / step)) + 1) * step


def _svg_stroke(points: list[list[float]]) -> str:
    """A lone point needs a step of no length, to be drawn as a dot."""
    return "M" + " ".join(f"{x:g},{y:g}" for x, y in points) + ("h0" if len(points) == 1 else "")


def _svg_text(x: float, y: float, words: str, alignment: str) -> str:
    return f'<text x="{x:g}" y="{y:g}" text-anchor="{alignment}">{escape(words)}</text>'
