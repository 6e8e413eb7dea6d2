"""Measures a camera's roll from its images, in which most straight edges are vertical or level."""

from collections.abc import Iterable

import cv2
import numpy as np

from catslam_ros.arrays import Array, Image

CELL_PX = 6
DEAD_BAND_DEG = 4
"""Upright descriptors bear a roll up to this."""
CHANCE_LEAD, DECISIVE_LEAD = 0.15, 1.5
"""Another roll takes over once its lead in support, less the first of these at each keyframe, has
added up to the second. Diagonal edges pass by, and seldom lead for so long."""
MIN_SUPPORT = 0.25
"""With less, as among trees, the roll is held. Edges in all directions give 0.11."""
REACH_DEG = 8
"""How far the roll is followed in one keyframe."""
SETTLED_KEYFRAMES = 20
"""After so many in the dead band, a camera is level again, and is no longer followed."""
CLEAR_DEG, MAX_DEG = 40, 50
"""Between these, either set of edges may be the vertical one."""

_GAPS_DEG = abs((np.arange(180) - np.arange(180)[:, None] + 90) % 180 - 90)
_NEAR = np.exp(-((_GAPS_DEG / 4) ** 2) / 2).astype(np.float32)
_SUPPORT = _NEAR[:90] + _NEAR[90:]
"""For each roll modulo 90°, how well each direction fits it."""
_IS_BESIDE = ((_GAPS_DEG >= 10) & (_GAPS_DEG <= 35)).astype(np.float32)
_UPRIGHTNESS = np.roll(_IS_BESIDE, 90, axis=0) - _IS_BESIDE
"""Perspective fans level edges out, and leaves vertical ones parallel."""


def edge_directions(view: Image, mask: Array | None = None) -> Array:
    """The share of a thumbnail's straight edges whose gradient points along each of 180 degrees."""
    rows, columns = (side // CELL_PX for side in view.shape)
    if min(rows, columns) < 3:
        return np.zeros(180, np.float32)
    smooth = cv2.GaussianBlur(view[: rows * CELL_PX, : columns * CELL_PX], (5, 5), 1.0)
    x, y = cv2.Scharr(smooth, cv2.CV_32F, 1, 0), cv2.Scharr(smooth, cv2.CV_32F, 0, 1)
    xx, yy, xy = (_in_cells(product, rows, columns) for product in (x * x, y * y, x * y))
    # The structure tensor's coherence, damped below a slope of one grey level a pixel.
    weights = (np.hypot(xx - yy, 2 * xy) / (xx + yy + 32**2)) ** 8
    if mask is not None:
        weights *= _in_cells(mask.astype(np.float32), rows, columns) == 0
    degrees = np.rint(np.degrees(np.arctan2(2 * xy, xx - yy)) / 2).astype(int) % 180
    # The constant keeps a few edges in a bare view from counting as a whole view's.
    return (np.bincount(degrees, weights, 180) / (weights.sum() + 5)).astype(np.float32)


def look_level(views: Iterable[Image]) -> bool:
    """Whether the camera that took these thumbnails was mostly level."""
    support = _SUPPORT @ sum(map(edge_directions, views), np.zeros(180))
    return abs(_signed(int(support.argmax()))) <= DEAD_BAND_DEG


class EdgeRoll:
    """A tracker of one camera's roll over its keyframes. It takes strong evidence to leave 0."""

    def __init__(self) -> None:
        self._roll_deg = 0
        self._level_keyframes = SETTLED_KEYFRAMES
        self._recent = np.zeros(180, np.float32)
        self._uprightness = 0.0
        # A robot may have to find itself from its first view, so a clear one decides alone.
        self._leads = np.full(90, DECISIVE_LEAD - CHANCE_LEAD)

    def add(self, directions: Array) -> int:
        """The roll in degrees, at a keyframe with these `edge_directions`."""
        if directions.any():
            self._recent += (directions - self._recent) / 2
            self._follow()
            self._weigh_rivals(directions)
            self._choose_vertical(directions)
        if abs(self._roll_deg) > DEAD_BAND_DEG:
            self._level_keyframes = 0
            return self._roll_deg
        self._level_keyframes += 1
        return 0

    def _follow(self) -> None:
        if self._level_keyframes >= SETTLED_KEYFRAMES:
            self._roll_deg = 0
            return
        near_deg = self._roll_deg + np.arange(-REACH_DEG, REACH_DEG + 1)
        support = _SUPPORT[near_deg % 90] @ self._recent
        if support.max() >= MIN_SUPPORT:
            self._roll_deg = int(near_deg[support.argmax()])

    def _weigh_rivals(self, directions: Array) -> None:
        """A CUSUM test of each other roll, which may itself drift by 2° a keyframe."""
        one, other = (_NEAR @ directions).reshape(2, 90)
        support = one + other
        # A rival needs both sets of edges, since a kerb that is seen obliquely keeps its slant.
        gains = 2 * np.sqrt(one * other) - CHANCE_LEAD
        gains[0] = support[0]  # Most cameras are level.
        gains -= support[self._roll_deg % 90]
        leads = self._leads[(np.arange(90) + np.arange(-2, 3)[:, None]) % 90].max(axis=0)
        self._leads = np.maximum(leads + gains, 0)
        if self._leads.max() > DECISIVE_LEAD:
            self._roll_deg = _signed(int(self._leads.argmax()))
            self._uprightness = 2 * float(_UPRIGHTNESS[self._roll_deg] @ self._recent)
            self._leads[:] = 0

    def _choose_vertical(self, directions: Array) -> None:
        size_deg = abs(self._roll_deg)
        now = float(_UPRIGHTNESS[self._roll_deg] @ directions)
        self._uprightness = 0.95 * self._uprightness + now if size_deg > CLEAR_DEG else 1.0
        if size_deg > MAX_DEG or self._uprightness < 0:
            self._roll_deg -= 90 if self._roll_deg > 0 else -90
            self._uprightness = abs(self._uprightness)


def _signed(roll_deg: int) -> int:
    return (roll_deg + 45) % 90 - 45


def _in_cells(values: Array, rows: int, columns: int) -> Array:
    """The mean of each cell, except those on the border."""
    return cv2.resize(values, (columns, rows), interpolation=cv2.INTER_AREA)[1:-1, 1:-1].ravel()
