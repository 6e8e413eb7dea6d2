"""Blobs of the Hessian, spread over the image and described by TEBLID.

The paper's SURF detects the same blobs, but is not in OpenCV's wheels. Descriptors are upright in
the scene, since orientation then tells things apart, so a rolled camera's are all turned alike. The
image of one that looks up or down turns with the robot, so there each has its own orientation.
"""

from collections.abc import Sequence
from itertools import repeat, zip_longest

import cv2
import numpy as np

from catslam_ros.appearance.masks import is_clear
from catslam_ros.arrays import Array, Image
from catslam_ros.geometry.camera import Camera
from catslam_ros.records.keyframes import Features
from catslam_ros.runtime.kernels import njit

WORKING_AREA_PX = 150_000
"""Images are scaled to about this area, so that cost and feature size suit any camera."""
MAX_ENLARGEMENT = 2.0
LEVEL_SCALES = np.sqrt(2.0) ** np.arange(4)
PATCH_PX = 28
CELL_PX = 64
BLUR_PX = 1.2
MIN_RESPONSE = 0.05
"""Just above what rounding to 8 bits leaves in a flat image."""
UPRIGHT = -1.0
"""OpenCV's angle for a keypoint that has none."""

# The square root evens out contrast between shadow and sun, as photon noise does.
_TONE = (255 * np.sqrt((np.arange(256) + 8) / 263)).astype(np.float32)


def working_scale(width: int, height: int) -> float:
    """Working pixels for each pixel of an image of this size."""
    return min(float(np.sqrt(WORKING_AREA_PX / (width * height))), MAX_ENLARGEMENT)


def pixel_angle_rad(camera: Camera) -> float:
    """At the working size. Enlarging a small image makes its features no more exact."""
    return 1 / (camera.focal_px[0] * min(working_scale(camera.width, camera.height), 1.0))


@njit("f4[:, ::1](f4[:, ::1], i8, f4)", cache=True, nogil=True, fastmath=True)
def _blobs(image: Array, border: int, least: float) -> Array:
    """x, y and strength of every local maximum of the Hessian's determinant."""
    height, width = image.shape
    response = np.zeros((3, width), np.float32)  # The last three rows, which stay in the cache.
    found = np.empty((height * width // 4 + 1, 3), np.float32)
    count = 0
    is_peak = np.zeros(width, np.bool_)
    columns = np.empty(width, np.int64)
    for y in range(border - 2, height - border):
        above, row, below, out = image[y], image[y + 1], image[y + 2], response[(y + 1) % 3]
        for x in range(width - 2):
            twice = row[x + 1] + row[x + 1]
            mixed = (above[x] + below[x + 2] - above[x + 2] - below[x]) * np.float32(0.25)
            along = (row[x] + row[x + 2] - twice) * (above[x + 1] + below[x + 1] - twice)
            out[x + 1] = along - mixed * mixed
        if y < border:
            continue
        above = response[(y - 1) % 3]
        row = response[y % 3]
        below = out
        # The peaks are marked and then listed with no branch, since one would often mispredict.
        for x in range(width - 2):
            earlier = max(least, row[x], above[x], above[x + 1], above[x + 2])
            later = max(row[x + 2], below[x], below[x + 1], below[x + 2])
            is_peak[x + 1] = (row[x + 1] > earlier) & (row[x + 1] >= later)
        peaks = 0
        for x in range(np.uint64(border), np.uint64(max(width - border, 0))):
            columns[np.uint64(peaks)] = x
            peaks += is_peak[x]
        for x in columns[:peaks]:
            left, right = row[x] - row[x - 1], row[x] - row[x + 1]
            up, down = row[x] - above[x], row[x] - below[x]
            found[count, 0] = x + (left - right) / (2 * (left + right))
            found[count, 1] = y + (up - down) / (2 * (up + down))
            found[count, 2] = row[x]
            count += 1
    return found[:count]


@njit(inline="always")
def _strongest(keys: Array) -> int:
    """The blob with the greatest key, or -1. Unlike Numba's `max`, this loop vectorises."""
    most = 0
    for slot in range(len(keys)):
        most = max(most, keys[slot])
    return (most & 0xFFFFFFFF) - 1


@njit("f4[:, ::1](f4[:, ::1], f4, i8)", cache=True, nogil=True)
def _spread(blobs: Array, cell_px: float, count: int) -> Array:
    """x and y of the strongest blobs, each discounted by how many in its cell are stronger."""
    chosen = np.empty((min(count, len(blobs)), 2), np.float32)
    if not len(chosen):
        return chosen
    x = (blobs[:, 0] / np.float64(cell_px)).astype(np.int64)
    cells = (blobs[:, 1] / np.float64(cell_px)).astype(np.int64) * (x.max() + 1) + x
    sizes = np.bincount(cells)
    # The bits of a positive float sort as it does, so a key packs the strength above the blob.
    keys = np.zeros((len(sizes), sizes.max()), np.int64)
    slots = np.empty_like(cells)
    bits = blobs.view(np.int32)
    for blob, cell in enumerate(cells):
        sizes[cell] -= 1
        slots[blob] = sizes[cell]
        keys[cell, slots[blob]] = (np.int64(bits[blob, 2]) << 32) + blob + 1
    # Only each cell's strongest remaining blob competes, which saves sorting them all.
    strengths = np.append(blobs[:, 2], 0.0)  # An empty cell gets the last.
    best = np.array([_strongest(row) for row in keys])
    scores = strengths[best]
    for row in range(len(chosen)):
        cell = scores.argmax()
        chosen[row] = blobs[best[cell], :2]
        keys[cell, slots[best[cell]]] = 0
        sizes[cell] += 1
        best[cell] = _strongest(keys[cell])
        scores[cell] = strengths[best[cell]] / (1 + sizes[cell])
    return chosen


def orientations_deg(image: Array, centres: Array) -> Array:
    """The direction of each patch's intensity centroid, under a Gaussian window."""
    smooth = cv2.GaussianBlur(image, (0, 0), PATCH_PX / 4)
    x, y = centres.round().astype(int).T
    slopes = smooth[y + 1, x] - smooth[y - 1, x], smooth[y, x + 1] - smooth[y, x - 1]
    return np.asarray(np.degrees(np.arctan2(*slopes)) % 360)


def _resize(image: Array, scale: float, how: int = cv2.INTER_LINEAR) -> Array:
    size = (max(1, round(image.shape[1] * scale)), max(1, round(image.shape[0] * scale)))
    return image if size == image.shape[::-1] else cv2.resize(image, size, None, 0, 0, how)


def _rescale(pixels: Array, source: Array, target: Array) -> Array:
    """Carry coordinates from one size of an image to another."""
    scales = target.shape[1] / source.shape[1], target.shape[0] / source.shape[0]
    return np.asarray((pixels + 0.5) * scales - 0.5)


class FeatureExtractor:
    """A feature extractor: multi-scale Hessian blobs with TEBLID descriptors."""

    def __init__(self, count: int, oriented: Sequence[bool] = ()) -> None:
        """`oriented` says which cameras of the rig need rotation invariance. By default none do."""
        self._count = count
        self._oriented = np.flatnonzero(oriented).tolist()
        self._teblid = cv2.xfeatures2d.TEBLID.create(1.0, cv2.xfeatures2d.TEBLID_SIZE_256_BITS)

    def extract(
        self,
        images: Sequence[Image],
        masks: Sequence[Array | None] = (),
        rolls_deg: Sequence[float] = (),
    ) -> Features:
        """About `count` features, shared among a rig's images. A blank image gives none."""
        count = self._count / len(images)
        found = [
            self._extract(
                image, count, mask, number in self._oriented, (roll or 0) % 360 or UPRIGHT
            )
            for number, (image, mask, roll) in enumerate(zip_longest(images, masks, rolls_deg))
        ]
        pixels, descriptors = zip(*found, strict=True)
        return Features(
            pixels=np.concatenate(pixels).astype(np.float32),
            cameras=np.repeat(np.arange(len(images), dtype=np.uint8), [len(p) for p in pixels]),
            descriptors=np.concatenate(descriptors),
        )

    def _extract(
        self, image: Image, count: float, mask: Array | None, oriented: bool, angle_deg: float
    ) -> tuple[Array, Array]:
        scale = working_scale(*image.shape[::-1])
        # Averaging by a whole factor is quick, and leaves too little for the next step to alias.
        reduced = _resize(image, 1 / int(1 / scale), cv2.INTER_AREA) if scale < 0.5 else image
        working = _resize(reduced, scale * image.shape[1] / reduced.shape[1])
        level = cv2.LUT(working, _TONE)
        toned = cv2.convertScaleAbs(level)
        shares = count / LEVEL_SCALES / np.sum(1 / LEVEL_SCALES)
        keypoints: list[cv2.KeyPoint] = []
        for size, share in zip(LEVEL_SCALES.tolist(), shares, strict=True):
            level = _resize(level, working.shape[1] / size / level.shape[1])
            blurred = cv2.GaussianBlur(level, (7, 7), BLUR_PX)
            blobs = _blobs(blurred, PATCH_PX // 2, MIN_RESPONSE)
            if mask is not None:
                blobs = blobs[is_clear(mask, blobs, level.shape, PATCH_PX / 4)]
            blobs = _spread(blobs, CELL_PX / size, int(share))
            angles = orientations_deg(blurred, blobs).tolist() if oriented else repeat(angle_deg)
            x, y = _rescale(blobs, level, working).T.tolist()
            keypoints += map(cv2.KeyPoint, x, y, repeat(PATCH_PX * size), angles)
        described, descriptors = self._teblid.compute(toned, keypoints)
        if descriptors is None or not described:
            return np.zeros((0, 2)), np.zeros((0, 32), np.uint8)
        return _rescale(np.asarray(cv2.KeyPoint.convert(described)), working, image), descriptors
