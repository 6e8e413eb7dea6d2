"""A keyframe's cloud from a stereo pair (Newman et al. 2009, section 6.2), or from its depth."""

from dataclasses import replace
from functools import lru_cache

import cv2
import numpy as np

from catslam_ros.appearance import masks
from catslam_ros.arrays import Array, Image, Pose
from catslam_ros.geometry import poses
from catslam_ros.geometry.camera import LOOKING_FORWARD, Camera
from catslam_ros.geometry.clouds import FINEST_VOXEL_M, MAX_POINTS, Cloud, thin
from catslam_ros.geometry.depth import DepthCamera
from catslam_ros.geometry.stereo import StereoCamera
from catslam_ros.mapping.colouring import opaque
from catslam_ros.odometry.visual.depth_pair import pair_of
from catslam_ros.records.events import DepthFrame, DepthView, PairFrame, RectifiedPair

MAX_AREA_PX = 80_000
DISPARITIES, BLOCK_PX = 64, 5
RANGE_BASELINES = 42.0
"""Depth error grows as the square of the range. This is the paper's 5 m for a 12 cm baseline."""
MIN_DISPARITY_PX = 4.0
MIN_TEXTURE = 2.0
"""Mean grey levels between neighbours in a row. On less, such as sky, the matcher only guesses."""
MAX_JUMP_PX = 1.5
DEPTH_RANGE_M = 4.0
"""Here the error of the usual depth cameras reaches a cell of the grid."""
FAR_SHARE = 1.05
MISS_VOXEL_M = 0.1
MAX_MISSES = 1500
MAX_JUMP_SHARE = 0.12
"""Of a depth, within three pixels. A floor that is seen from knee height changes by less."""


def reduce(camera: StereoCamera, pair: PairFrame, keyframe_from_base: Pose) -> RectifiedPair:
    """Rectify and shrink a pair. `keyframe_from_base` is the robot's pose when it was taken."""
    ideal = camera.rectified
    size = _reduced_size(ideal)
    rectified = pair_of(camera, pair)
    images = [rectified.left, rectified.right]
    if pair.colour and (rgb := pair.colour()) is not None:
        images.append(camera.rectify_left(rgb))
    # Averaging depth across an outline would put points in the air.
    left, second, *rest = (
        cv2.resize(
            i, size, interpolation=cv2.INTER_NEAREST_EXACT if _is_depth(i) else cv2.INTER_AREA
        )
        for i in images
    )
    has_depth = isinstance(pair, DepthFrame)
    scales = np.array(size) / (ideal.width, ideal.height)
    return RectifiedPair(
        left,
        None if has_depth else second,
        rest[0] if rest else None,
        focal_px=scales * ideal.focal_px,
        centre_px=scales * np.add(ideal.centre_px, 0.5) - 0.5,
        baseline_m=camera.baseline_m,
        keyframe_from_camera=keyframe_from_base @ ideal.base_from_camera,
        masks=masks.rectified(camera, pair.masks),
        inverse_depth=second if has_depth else None,
    )


def reduce_depth(view: DepthView, keyframe_from_base: Pose) -> RectifiedPair:
    """The same for depth that has no image."""
    camera = _depth_camera(replace(view.lens, mount=LOOKING_FORWARD))
    size = _reduced_size(camera.rectified)
    inverse = camera.resample(view.depth_m)
    small = camera.rectified.scaled(*size)
    return RectifiedPair(
        None,
        None,
        None,
        focal_px=np.array(small.focal_px),
        centre_px=np.array(small.centre_px),
        baseline_m=camera.baseline_m,
        keyframe_from_camera=keyframe_from_base @ view.lens.base_from_camera,
        inverse_depth=cv2.resize(inverse, size, interpolation=cv2.INTER_NEAREST_EXACT),
    )


@lru_cache(maxsize=16)
def _depth_camera(lens: Camera) -> DepthCamera:
    """It holds the maps that undistort, which are slow to make."""
    return DepthCamera(lens, lens)


def _reduced_size(ideal: Camera) -> tuple[int, int]:
    scale = min(1.0, (MAX_AREA_PX / (ideal.width * ideal.height)) ** 0.5)
    return round(scale * ideal.width), round(scale * ideal.height)


def disparities(left: Image, right: Image) -> Array:
    """To a sixteenth of a pixel. NaN where the left-right, uniqueness or speckle check fails."""
    matcher = cv2.StereoSGBM.create(
        numDisparities=DISPARITIES,
        blockSize=BLOCK_PX,
        P1=8 * BLOCK_PX**2,
        P2=32 * BLOCK_PX**2,
        disp12MaxDiff=1,
        uniquenessRatio=15,
        speckleWindowSize=100,
        speckleRange=1,
        mode=cv2.StereoSGBM_MODE_SGBM_3WAY,
    )
    # The matcher skips the columns where it cannot try every disparity.
    padded = (
        cv2.copyMakeBorder(i, 0, 0, DISPARITIES, 0, cv2.BORDER_REPLICATE) for i in (left, right)
    )
    found = matcher.compute(next(padded), next(padded))[:, DISPARITIES:].astype(np.float32) / 16
    found[(found < 0) | (found > np.arange(left.shape[1]))] = np.nan
    return found


def _is_depth(image: Array) -> bool:
    return bool(image.dtype == np.float32)


def _sensed(pair: RectifiedPair, inverse: Array) -> tuple[Array, Array]:
    """A depth camera's disparities, and which to use. Those at outlines are the least sure."""
    jumps = cv2.morphologyEx(inverse, cv2.MORPH_GRADIENT, np.ones((3, 3), np.uint8))
    return pair.focal_px[0] * pair.baseline_m * inverse, jumps < MAX_JUMP_SHARE * inverse


def _matched(pair: RectifiedPair) -> tuple[Array, Array]:
    """A stereo camera's disparities, and which to use."""
    assert pair.left is not None
    assert pair.right is not None
    found = np.nan_to_num(disparities(pair.left, pair.right))
    square = np.ones((3, 3), np.uint8)
    # A block that straddles an outline puts points in the air between the two surfaces.
    smooth = cv2.morphologyEx(found, cv2.MORPH_GRADIENT, square) < MAX_JUMP_PX
    slopes = np.abs(cv2.Sobel(pair.left, cv2.CV_32F, 1, 0, scale=1 / 4))
    textured = cv2.blur(slopes, (BLOCK_PX, BLOCK_PX)) > MIN_TEXTURE
    return found, smooth & textured & (found > 0) & (found < DISPARITIES - 1)


def _range_m(pair: RectifiedPair) -> float:
    if pair.inverse_depth is not None:
        return DEPTH_RANGE_M
    return float(pair.baseline_m * min(RANGE_BASELINES, pair.focal_px[0] / MIN_DISPARITY_PX))


def stereo_cloud(pair: RectifiedPair, at_most: int = MAX_POINTS) -> Cloud:
    inverse = pair.inverse_depth
    found, usable = _matched(pair) if inverse is None else _sensed(pair, inverse)
    y, x = np.nonzero(usable)
    # Half of the margin is the block's, and half is for a learnt mask, whose outline has notches.
    clear = masks.is_clear(pair.masks[0], np.c_[x, y], found.shape, BLOCK_PX)
    clear &= masks.is_clear(pair.masks[1], np.c_[x - found[y, x], y], found.shape, BLOCK_PX)
    x, y = x[clear], y[clear]
    rays = np.c_[(np.c_[x, y] - pair.centre_px) / pair.focal_px, np.ones(len(x))]
    depths_m = pair.focal_px[0] * pair.baseline_m / found[y, x]
    range_m = _range_m(pair)
    ends = rays * np.minimum(depths_m, range_m)[:, None]
    points = poses.transform(pair.keyframe_from_camera, ends).astype(np.float32)
    if not len(near := np.flatnonzero(depths_m < range_m)):
        return Cloud()
    rows = near[thin(points[near], FINEST_VOXEL_M, at_most)[0]]
    # What lies well beyond the range is too vague to draw, but the way to it is free.
    misses = points[depths_m > FAR_SHARE * range_m]
    misses = misses[thin(misses, MISS_VOXEL_M, MAX_MISSES)[0]]
    image = pair.left if pair.colour is None else pair.colour
    unseen = np.zeros((len(rows), 4), np.uint8)
    return Cloud(
        points=points[rows],
        origins=pair.keyframe_from_camera[None, :3, 3].astype(np.float32),
        origin_rows=np.zeros(len(rows), np.uint8),
        colours=unseen if image is None else opaque(image[y[rows], x[rows]]),
        misses=misses,
        miss_origin_rows=np.zeros(len(misses), np.uint8),
    )
