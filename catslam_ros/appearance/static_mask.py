"""Finds what is fixed in one camera's image: the robot's body, a mast, a lens rim or a caption.

Such a thing keeps its edges while the scene changes. So the directions of the image's gradients are
averaged over views of different scenes, where the world's cancel out and the fixed ones remain.
Directions, unlike grey levels, survive a change of light or exposure.
"""

from collections import deque
from dataclasses import dataclass

import cv2
import numpy as np

from catslam_ros.appearance import masks
from catslam_ros.arrays import Array, Image, Pose
from catslam_ros.geometry import poses

NOISE_GRADIENT = 2.0
"""Grey levels per cell. A weaker gradient has no reliable direction, and counts for less."""
WINDOW_CELLS = 7
MIN_TEXTURE = 0.15
"""Mean square of the directions over a window: about half a sharp edge across it."""
SHARP = 0.6
"""The square of a direction that is well above noise, and that the views agree on."""
SAME, DIFFERENT = 0.8, 0.3
"""Correlations. A cell is masked above the first, and released below the second."""
HELD = 0.9
"""A later view repeats over 0.94 of a fixed thing's edges, and seldom 0.8 of a scene's."""
MIN_VIEWS, MEMORY_VIEWS = 5, 10
MIN_CHANGE, MIN_CHANGE_IF_MOVED = 0.5, 0.25
"""The share of the texture that differs in a new view. Passers-by change less than the first."""
PARKED_M, PARKED_RAD = 0.01, 0.01
MIN_MOVE_M = 0.2
"""After a shorter step forward, the middle of a room has not changed either."""
MIN_TURN_RAD = np.radians(3.0)
MIN_SLIDE_CELLS, MIN_SLIDE_RESPONSE = 4.0, 0.2
GROUND_SHARE = 0.25
"""The lowest part of an image, which shows nothing distant."""
MAX_ARC_STRAIGHTNESS = 0.9
"""The mean resultant of an edge's doubled angles: 1 for a line, and this for an arc of 45°."""
MIN_ARC_HEIGHT = 1 / 3
"""Of the image's."""
MIN_PLAIN_SHARE = 0.9

_WINDOW = np.ones((WINDOW_CELLS, WINDOW_CELLS), np.uint8)
_INNER = (slice(WINDOW_CELLS // 2, -(WINDOW_CELLS // 2)),) * 2
"""No feature is found nearer the border, so a sliver there does no harm."""


@dataclass(frozen=True, eq=False)
class _GradientField:
    """The gradient directions of an image, or their mean over several."""

    x: Array
    y: Array
    texture: Array
    """Their mean square over the window around each cell."""
    pose: Pose | None = None

    @classmethod
    def of(cls, x: Array, y: Array, pose: Pose | None = None) -> "_GradientField":
        return cls(x, y, _smooth(x * x + y * y), pose)

    def dot(self, other: "_GradientField") -> Array:
        return np.asarray(self.x * other.x + self.y * other.y)

    def matches(self, other: "_GradientField") -> Array:
        """Where the two correlate, over the window around each cell."""
        product = _smooth(self.dot(other))
        return np.asarray(product > SAME * np.sqrt(np.abs(self.texture * other.texture)))


class StaticMask:
    """An online estimate of the part of one camera's image that moves with the camera."""

    def __init__(self, given: Array | None = None) -> None:
        """`given` is a mask that always applies."""
        self.mask = self._given = given
        self._views: deque[_GradientField] = deque(maxlen=MIN_VIEWS)
        self._count = 0
        self.has_found_any = False
        """Whether the mask holds anything that was learnt."""
        self.is_confirmed = False
        """Whether that has also held in views that were not used to find it."""
        self._unconfirmed: tuple[int, _GradientField] | None = None
        """The mean of the fixed cells that is yet to be confirmed, and the count at that time."""
        self.rim: Array | None = None
        """The learnt part of the mask that is a lens's rim, with whatever is joined to it."""

    def update(self, image: Image, odom_from_base: Pose | None = None) -> None:
        """The pose, if there is one, tells whether the camera has moved and turned."""
        view = _GradientField.of(*_directions(image), odom_from_base)
        if not (view.texture > MIN_TEXTURE).any():
            return
        if not self._views:
            self._mean = view
            self._texture = view.texture
            self._fixed = self._once_fixed = self._arcs = np.zeros(view.x.shape, bool)
        elif not self._is_new(view):
            return
        self._views.append(view)
        self._count += 1
        weight = np.float32(1 / min(self._count, MEMORY_VIEWS))
        mean = self._mean
        self._mean = _GradientField.of(
            mean.x + weight * (view.x - mean.x), mean.y + weight * (view.y - mean.y)
        )
        self._texture = self._texture + weight * (view.texture - self._texture)
        if self._count >= MIN_VIEWS:
            self._revise()
            self._confirm(view)

    def _is_new(self, view: _GradientField) -> bool:
        """Whether the scene has changed since the last view. A parked robot's never does."""
        last = self._views[-1]
        least = MIN_CHANGE
        if (step := _step(last, view)) is not None:
            if poses.distance_m(step) < PARKED_M and poses.angle_rad(step) < PARKED_RAD:
                return False
            if poses.distance_m(step) > MIN_MOVE_M or poses.angle_rad(step) > MIN_TURN_RAD:
                least = MIN_CHANGE_IF_MOVED
        textured = np.minimum(view.texture, last.texture) > MIN_TEXTURE
        if self.mask is not None:
            textured &= ~self.mask
        # The background that a passer-by uncovers differs from the last view, but not the mean.
        changed = textured & ~view.matches(last) & ~view.matches(self._mean)
        return bool(np.count_nonzero(changed) >= least * np.count_nonzero(textured))

    def _revise(self) -> None:
        mean = self._mean
        persistence = mean.texture / np.maximum(self._texture, MIN_TEXTURE)
        fixed = self._fixed & (persistence > DIFFERENT)
        # Shading on a plain wall or ceiling persists too, but has no sharp edge.
        sharp = np.zeros_like(fixed)
        sharp[_INNER] = mean.dot(mean)[_INNER] > SHARP
        steady = (persistence > SAME) & _grown(sharp)
        if self._is_outside_mask(steady):
            steady &= self._views[-1].matches(self._views[0])
        body, arcs = self._body_and_rim(steady)
        fixed |= body | arcs | self._held_through_a_turn(sharp)
        self._arcs = fixed & (self._arcs | arcs)
        self._fixed = fixed
        self._once_fixed = self._once_fixed | fixed
        self.mask = self._given
        self.rim = None
        self.has_found_any = bool(fixed.any())
        if self.has_found_any:
            learnt = _filled(fixed, plain=self._texture - mean.texture < MIN_TEXTURE)
            self.mask = learnt if self._given is None else learnt | self._given
            if self._arcs.any():
                labels, _ = _regions(learnt)
                rim = np.isin(labels, labels[self._arcs])
                self.rim = rim if self._given is None else rim & ~self._given

    def _confirm(self, view: _GradientField) -> None:
        """Confirm the mask once it has held in later views, which scenery seldom does by chance."""
        if not self.has_found_any:
            self.is_confirmed = False
            self._unconfirmed = None
            return
        if self.is_confirmed:
            return
        if self._unconfirmed:
            since, mean = self._unconfirmed
            if self._count - since < MIN_VIEWS:
                return
            self.is_confirmed = bool(mean.dot(view).sum() > HELD * mean.dot(mean).sum())
        mean = self._mean
        edges = self._fixed & (mean.dot(mean) > SHARP)
        self._unconfirmed = self._count, _GradientField.of(mean.x * edges, mean.y * edges)

    def _body_and_rim(self, steady: Array) -> tuple[Array, Array]:
        """Those of the steady cells that driving straight cannot explain.

        It leaves the far end of the road in place, and slides kerbs and rails along themselves.
        """
        if not self._is_outside_mask(steady):
            return np.zeros_like(steady), np.zeros_like(steady)
        x, y = self._mean.x, self._mean.y
        xx, xy, yy = _smooth(x * x), _smooth(x * y), _smooth(y * y)
        doubled = (xx - yy) + 2j * xy
        cornered = steady & (xx + yy - np.abs(doubled) > 2 * MIN_TEXTURE)
        rim = _rim(steady & (xx > MIN_TEXTURE), doubled)
        # A body has straight edges beside its corners and below them. One above may be a kerb.
        reach = WINDOW_CELLS - 1
        corners = _reaching_ground(cornered).astype(np.uint8)
        around = np.ones((reach + 1, 2 * reach + 1), np.uint8)
        body = steady & (cv2.dilate(corners, around, anchor=(reach, reach)) > 0)
        return body, _reaching_ground(rim)

    def _held_through_a_turn(self, sharp: Array) -> Array:
        """The cells that stayed in a turn. Each is judged alone, to find a caption's letters."""
        mean = self._mean
        view = self._views[-1]
        found = np.zeros_like(sharp)
        if self._count < MEMORY_VIEWS:  # Over fewer views, a row of windows can repeat by chance.
            return found
        # The horizon stays even in a turn, so a level edge is no evidence.
        upright = (sharp & (mean.dot(view) > SHARP)) * mean.x**2
        if not self._is_outside_mask(_smooth(upright) > MIN_TEXTURE):
            return found
        for earlier in self._views[-2], self._views[0]:
            held = _smooth(upright * (view.dot(earlier) > SHARP)) > MIN_TEXTURE
            if self._is_outside_mask(held):
                # What darkness or glare has hidden for a while need not wait for another turn.
                proven = held if _has_turned(earlier, view) else held & self._once_fixed
                found |= _without_specks(proven)
        return found

    def _is_outside_mask(self, cells: Array) -> bool:
        """Whether enough of the cells lie outside the mask to be worth the cost of a test."""
        outside = cells if self.mask is None else cells & ~self.mask
        return bool(np.count_nonzero(outside) >= _WINDOW.size)


def _directions(image: Image) -> tuple[Array, Array]:
    """x and y of each cell's unit gradient, shortened where that is near noise."""
    small = masks.reduced(image)
    x, y = (cv2.Sobel(small, cv2.CV_32F, dx, 1 - dx, scale=1 / 8) for dx in (1, 0))
    length = np.sqrt(x * x + y * y + np.float32(NOISE_GRADIENT**2))
    return x / length, y / length


def _smooth(values: Array) -> Array:
    return cv2.blur(values, _WINDOW.shape)


def _grown(cells: Array) -> Array:
    """By half a window."""
    return np.asarray(cv2.dilate(cells.view(np.uint8), _WINDOW).view(bool))


def _step(before: _GradientField, after: _GradientField) -> Pose | None:
    if before.pose is None or after.pose is None:
        return None
    return np.asarray(poses.invert(before.pose) @ after.pose)


def _has_turned(before: _GradientField, after: _GradientField) -> bool:
    if (step := _step(before, after)) is not None:
        return bool(poses.angle_rad(step) > MIN_TURN_RAD)
    # A turn slides the whole scene one way, where driving straight spreads it.
    moved = ~after.matches(before)
    (slide, _), response = cv2.phaseCorrelate(*(np.asarray(v.x * moved) for v in (before, after)))
    return abs(slide) > MIN_SLIDE_CELLS and response > MIN_SLIDE_RESPONSE


def _regions(cells: Array) -> tuple[Array, Array]:
    """Each cell's connected region, and their statistics. Region 0 is all the other cells."""
    _, labels, stats, _ = cv2.connectedComponentsWithStats(cells.astype(np.uint8))
    stats[0] = 0
    return labels, stats


def _without_specks(cells: Array) -> Array:
    labels, stats = _regions(cells)
    return np.asarray((stats[:, cv2.CC_STAT_AREA] >= _WINDOW.size).take(labels))


def _reaching_ground(cells: Array) -> Array:
    labels, stats = _regions(cells)
    bottoms = stats[:, cv2.CC_STAT_TOP] + stats[:, cv2.CC_STAT_HEIGHT]
    low = bottoms > (1 - GROUND_SHARE) * len(cells)
    return np.asarray((low & (stats[:, cv2.CC_STAT_AREA] >= _WINDOW.size)).take(labels))


def _rim(edges: Array, doubled: Array) -> Array:
    """The edges that bend round the image's centre. `doubled` has twice their gradient's angle."""
    rows, columns = np.nonzero(edges)
    outward = (columns - edges.shape[1] / 2) + 1j * (rows - edges.shape[0] / 2)
    angles = np.angle(doubled[rows, columns])
    around = np.zeros_like(edges)
    around[rows, columns] = np.cos(angles - 2 * np.angle(outward)) > SAME
    labels, stats = _regions(around)
    sums = (np.bincount(labels[edges], part(angles), len(stats)) for part in (np.cos, np.sin))
    bent = np.hypot(*sums) < MAX_ARC_STRAIGHTNESS * stats[:, cv2.CC_STAT_AREA]
    tall = stats[:, cv2.CC_STAT_HEIGHT] > MIN_ARC_HEIGHT * len(edges)
    return np.asarray((bent & tall).take(labels))


def _filled(fixed: Array, plain: Array) -> Array:
    """The fixed edges, with the plain surfaces that they cut off from the scene."""
    # A window that straddles an outline is never steady, so the outline lies half a window out.
    grown = _grown(fixed)
    labels, stats = _regions(~grown)
    areas = stats[:, cv2.CC_STAT_AREA]
    enclosed = np.bincount(labels[plain], minlength=len(areas)) > MIN_PLAIN_SHARE * areas
    enclosed[areas.argmax()] = False
    return np.asarray(grown | enclosed.take(labels))
