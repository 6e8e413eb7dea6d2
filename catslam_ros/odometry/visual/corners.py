"""Corner tracking in stereo pairs. Each is matched to its first patch, so that it cannot drift."""

from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np

from catslam_ros.appearance import masks
from catslam_ros.arrays import Array, Image, Pose
from catslam_ros.geometry import poses
from catslam_ros.geometry.stereo import StereoCamera
from catslam_ros.odometry.visual import detection, patches

UNMEASURED_PX2 = 1e6
"""The variance of a disparity that was not measured."""
MIN_CORNERS = 12
"""A motion needs this many that agree on it."""
LEVELS = 3
_CELLS = 400
_MARGIN_PX = patches.RADIUS + 2
_MIN_CORRELATION = 0.88
_SURE_CORRELATION = 0.93
_COARSE_CORRELATION = 0.7
"""A poorer match at one scale, as at an outline, should not spoil a good prediction."""
_MAX_ROW_ERROR_PX = 2.5
_MAX_STRETCH = 1.8
MIN_DISPARITY_PX = 0.1
# A fit's own covariance takes its residuals to be independent, and the surface to be flat.
_FIT_INFLATION = 7.0
_FLOOR_PX = 0.025
_STRAIN_PX = 0.3
"""The error of a patch that has doubled in size, since no surface deforms quite affinely."""


@dataclass(eq=False)
class Pair:
    """A rectified stereo pair, with the left image's pyramid."""

    left: Image
    right: Image

    shutter_px = 0.0
    """The error of a corner's place that its patch does not show, as from a rolling shutter."""
    min_strength = 5e-5
    """Of Shi and Tomasi's score: several times what sensor noise gives."""

    @cached_property
    def pyramid(self) -> list[Image]:
        levels = [self.left]
        for _ in range(LEVELS):
            levels.append(cv2.pyrDown(levels[-1]))
        return levels

    @property
    def has_dense_depth(self) -> bool:
        """Whether it can be tracked without corners."""
        return False

    @property
    def cells(self) -> int:
        """How many corners are sought."""
        return _CELLS

    def search(self, pixels: Array) -> Array:
        """A first disparity for each pixel, or -1."""
        widest = self.left.shape[1] // 5
        return np.asarray(detection.search_rows(self.left, self.right, pixels, widest))

    def measure(
        self, pixels: Array, disparities: Array, templates: Array | None = None
    ) -> tuple[Array, Array, Array, Array]:
        """Refine disparities. Returns which are good, then views, covariances and row errors."""
        templates = patches.cut(self.left, pixels) if templates is None else templates
        warps = np.tile(np.eye(2, 3), (len(pixels), 1, 1))
        warps[:, :, 2] = pixels
        warps[:, 0, 2] -= disparities
        correlations, spreads = patches.fit(templates, self.right, warps, True)
        disparities, row_errors = (pixels - warps[:, :, 2]).T
        good = (correlations > _MIN_CORRELATION) & (np.abs(row_errors) < _MAX_ROW_ERROR_PX)
        good &= (disparities > -1) & _inside(self, warps[:, :, 2])
        covariances = np.zeros((len(pixels), 3, 3))
        covariances[:, :2, :2] = _widen(spreads)
        covariances[:, 2, 2] = covariances[:, 0, 0]
        return good, np.column_stack([pixels, disparities]), covariances, row_errors


@dataclass(frozen=True, eq=False)
class Corners:
    """The tracked corners as measured in one stereo pair, in order of id."""

    ids: Array
    views: Array
    """Rows of x, y and disparity."""
    covariances: Array
    """Of the views, 3x3 each."""
    row_errors: Array
    """How far above its row the right image shows each corner."""
    templates: Array
    """The patch that each corner had when it was found."""
    shapes: Array
    """The 2x2 map from that patch to this image."""

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, chosen: Array) -> "Corners":
        """By a mask. Usually it keeps all, and copying their patches is then a waste."""
        if len(rows := np.flatnonzero(chosen)) == len(self):
            return self
        return Corners(*[values.take(rows, axis=0) for values in vars(self).values()])

    def __add__(self, other: "Corners") -> "Corners":
        columns = zip(vars(self).values(), vars(other).values(), strict=True)
        return Corners(*map(np.concatenate, columns))

    def merged(self, other: "Corners") -> "Corners":
        """With others, whose ids may lie between these."""
        if not len(other):
            return self
        both = self + other
        order = np.argsort(both.ids)
        return Corners(*[values.take(order, axis=0) for values in vars(both).values()])

    def among(self, ids: Array) -> "Corners":
        """Those whose id is one of these, which are sorted."""
        return self[np.searchsorted(ids, self.ids) < np.searchsorted(ids, self.ids, "right")]

    def flow_px(self, earlier: "Corners") -> float:
        """How far they have moved on average. All must be among the `earlier` ones."""
        then = earlier.views[np.searchsorted(earlier.ids, self.ids)]
        return float(np.linalg.norm(self.views - then, axis=1).mean())

    @property
    def pixels(self) -> Array:
        return np.ascontiguousarray(self.views[:, :2])

    @property
    def is_measured(self) -> Array:
        """Whether this pair gave each disparity. Depth has holes."""
        return np.asarray(self.covariances[:, 2, 2] < UNMEASURED_PX2)

    def points(self, camera: StereoCamera) -> Array:
        return camera.triangulate(self.pixels, np.maximum(self.views[:, 2], MIN_DISPARITY_PX))


def project(camera: StereoCamera, points: Array) -> Array:
    """The x, y and disparity of points. Those behind the camera land far outside the image."""
    (fx, fy) = camera.rectified.focal_px
    (cx, cy) = camera.rectified.centre_px
    nearness = 1 / np.maximum(points[..., 2], 1e-6)
    x, y = fx * points[..., 0] * nearness + cx, fy * points[..., 1] * nearness + cy
    return np.stack([x, y, camera.disparity_at_1m_px * nearness], axis=-1)


def detect(pair: Pair, taken: Array, first_id: int, mask: Array | None = None) -> Corners:
    """The best corner of each cell of a grid, away from the `taken` pixels and outside the mask."""
    half = pair.pyramid[1]
    strengths = detection.strengths(half)
    if mask is not None:
        strengths[masks.to_pixels(mask, half.shape)] = 0
    cell = max(round(np.sqrt(half.size / pair.cells)), 4)
    crowd = np.ascontiguousarray(taken / 2, np.int64)
    pixels = 2 * detection.strongest(strengths, crowd, cell, _MARGIN_PX // 2 + 1, pair.min_strength)
    return start(pair, pixels, first_id + np.arange(len(pixels)))


def start(pair: Pair, pixels: Array, ids: Array) -> Corners:
    """Tracks for those of the pixels whose disparity is found."""
    disparities = pair.search(pixels)
    found = disparities >= 0
    pixels, disparities = pixels[found], disparities[found]
    templates = patches.cut(pair.left, pixels)
    shapes = np.tile(np.eye(2), (len(pixels), 1, 1))
    good, views, covariances, row_errors = pair.measure(pixels, disparities, templates)
    return Corners(ids[found], views, covariances, row_errors, templates, shapes)[good]


def follow(
    camera: StereoCamera,
    corners: Corners,
    before: Pair,
    after: Pair,
    before_from_after: Pose,
    levels: int = LEVELS,
) -> Corners:
    """Find the corners again, starting where a guess at the camera's motion puts them.

    The search starts so many `levels` up the pyramid.
    """
    after_from_before = poses.invert(before_from_after)
    points = corners.points(camera)
    moved = poses.transform(after_from_before, points)
    expected = project(camera, moved)
    visible = _inside(after, expected) & (moved[:, 2] > points[:, 2] / 3)
    corners = corners[visible]
    points, moved, expected = points[visible], moved[visible], expected[visible]

    # How a patch that faces the camera would deform.
    rotation = after_from_before[:3, :3]
    shapes = rotation[:2, :2] - (moved[:, :2] / moved[:, 2:])[:, :, None] * rotation[2, :2]
    shapes *= (points[:, 2] / moved[:, 2])[:, None, None]
    warps = np.concatenate([shapes, expected[:, :2, None]], axis=2)
    pixels, chosen = corners.pixels, np.ones(len(corners), bool)
    if levels:  # Most corners are near their predicted place, and need no coarser level.
        images = before.pyramid[1], after.pyramid[1]
        chosen = patches.approach(*images, 2.0, pixels, warps, chosen, _SURE_CORRELATION)
    for level in range(levels, 0, -1):
        images = before.pyramid[level], after.pyramid[level]
        patches.approach(*images, 2.0**level, pixels, warps, chosen, _COARSE_CORRELATION)
    warps[:, :, :2] = shapes @ corners.shapes
    correlations, spreads = patches.fit(corners.templates, after.left, warps, False)

    pixels, shapes = warps[:, :, 2], warps[:, :, :2]
    stretches = np.linalg.norm(shapes, axis=1)
    found = (correlations > _MIN_CORRELATION) & _inside(after, pixels)
    found &= ((stretches < _MAX_STRETCH) & (stretches > 1 / _MAX_STRETCH)).all(axis=1)
    pixels, shapes = pixels[found], shapes[found]
    good, views, covariances, row_errors = after.measure(pixels, expected[found, 2])
    spreads = _widen(shapes @ spreads[found] @ shapes.swapaxes(1, 2))
    strains = np.square(shapes @ shapes.swapaxes(1, 2) - np.eye(2)).sum(axis=(1, 2)) / 4
    floors = _STRAIN_PX**2 * strains + after.shutter_px**2
    covariances[:, :2, :2] = spreads + floors[:, None, None] * np.eye(2)
    return Corners(
        corners.ids[found], views, covariances, row_errors, corners.templates[found], shapes
    )[good]


def match(before: Pair, after: Pair) -> tuple[Corners, Corners]:
    """Corners paired by descriptor, which needs no guess at the motion but is slow."""
    orb = cv2.ORB.create(1000, nlevels=4, edgeThreshold=2 * _MARGIN_PX, fastThreshold=10)
    (old, old_codes), (new, new_codes) = (
        orb.detectAndCompute(pair.left, None)  # type: ignore[call-overload]
        for pair in (before, after)
    )
    matcher = cv2.BFMatcher(cv2.NORM_HAMMING, crossCheck=True)
    matches = matcher.match(old_codes, new_codes) if old and new else ()
    ends = np.array([(old[m.queryIdx].pt, new[m.trainIdx].pt) for m in matches]).reshape(-1, 2, 2)
    ids = np.arange(len(ends))
    first, second = start(before, ends[:, 0].copy(), ids), start(after, ends[:, 1].copy(), ids)
    return first.among(second.ids), second.among(first.ids)


def _widen(covariances: Array) -> Array:
    return np.asarray(_FIT_INFLATION * covariances + _FLOOR_PX**2 * np.eye(2))


def _inside(pair: Pair, pixels: Array) -> Array:
    (height, width) = pair.left.shape
    x = pixels[:, 0]
    y = pixels[:, 1]
    return np.asarray(np.minimum.reduce([x, y, width - 1 - x, height - 1 - y]) >= patches.RADIUS)
