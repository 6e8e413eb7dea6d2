"""Names images that are of no use, in the same words for a recording and for live topics."""

from collections import Counter
from collections.abc import Callable

import cv2
import numpy as np

from catslam_ros.arrays import Array, Image
from catslam_ros.geometry.stereo import StereoCamera
from catslam_ros.sensors.exposure import blankness

_FIXES = {
    "black": "check the lens cap, the light and the exposure",
    "saturated": "shorten the exposure",
    "frozen": "check the camera and its driver",
}
_PAIRS_PER_CHECK, _MAX_UNDECIDED = 15, 20
_MIN_MATCHES = 30
_MIN_DISPARITY_PX = 2
_ROW_SLACK_PX = 8


class ImageCheck:
    """A watch on one camera, for images that are black, saturated or frozen."""

    def __init__(self, warn: Callable[[str], None]) -> None:
        self._warn = warn
        self._last: tuple[int, Image] | None = None
        self.images = 0
        self.faults: Counter[str] = Counter()

    def add(self, stamp_ns: int, image: Image, where: str) -> None:
        """`where` follows "the images", as in "on /camera/image_raw"."""
        last, self._last = self._last, (stamp_ns, image.copy())
        if last and last[0] == stamp_ns:  # A slow camera's image serves in several frames.
            return
        self.images += 1
        is_frozen = last and np.array_equal(image, last[1])  # A sensor's noise never repeats.
        if fault := blankness(image) or ("frozen" if is_frozen else None):
            self.faults[fault] += 1
            self._warn(f"the images {where} are {fault}; {_FIXES[fault]}")


class SideCheck:
    """A watch on a stereo camera, until its images have shown left and right to be in order."""

    def __init__(self, warn: Callable[[str], None]) -> None:
        self._warn = warn
        self._pairs, self._tries = 0, _MAX_UNDECIDED

    def add(self, camera: StereoCamera, left: Image, right: Image) -> None:
        is_due, self._pairs = self._pairs % _PAIRS_PER_CHECK == 0, self._pairs + 1
        if not (is_due and self._tries):
            return
        if (sign := disparity_sign(*camera.rectify(left, right))) >= 0:
            self._tries = 0 if sign else self._tries - 1
            return
        self._warn(
            "the stereo camera's disparities are negative, so its sides seem to be exchanged; "
            "exchange the left and right images, and check which calibration each has"
        )


def disparity_sign(left: Array, right: Array) -> int:
    """1 for a true pair, -1 for a swapped one, and 0 if the view is too bare or distant to tell."""
    orb = cv2.ORB.create(500, nlevels=1)
    (left_points, left_bits), (right_points, right_bits) = (
        orb.detectAndCompute(image, None)  # type: ignore[call-overload]
        for image in (left, right)
    )
    if min(len(left_points), len(right_points)) < _MIN_MATCHES:
        return 0
    matches = cv2.BFMatcher(cv2.NORM_HAMMING, crossCheck=True).match(left_bits, right_bits)
    across, down = np.transpose(
        [np.subtract(left_points[m.queryIdx].pt, right_points[m.trainIdx].pt) for m in matches]
    )
    signs = np.sign(across[(abs(down) <= _ROW_SLACK_PX) & (abs(across) >= _MIN_DISPARITY_PX)])
    # Repeated windows match either way, so a clear majority is needed: four to one.
    if len(signs) < _MIN_MATCHES or abs(signs.mean()) < 0.6:
        return 0
    return int(np.sign(signs.mean()))
