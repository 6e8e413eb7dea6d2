"""Names images that are of no use, in the same words for a recording and for live topics."""

import logging
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial

import cv2
import numpy as np

from catslam_ros.arrays import Array, Image
from catslam_ros.geometry.stereo import StereoCamera
from catslam_ros.records.events import Event, Frame, Sensors, StereoFrame
from catslam_ros.records.findings import Finding, name_fault
from catslam_ros.sensors.blindness import BlindnessTest
from catslam_ros.sensors.depth_units import once

log = logging.getLogger(__name__)

_FIXES = {
    "black": "check the lens cap, the light and the exposure",
    "saturated": "shorten the exposure",
    "only noise": "the camera is blind, so check whether it is dark or covered",
    "frozen": "check the camera and its driver",
}
MIN_FAULTY_IMAGES, MIN_FAULTY_SHARE = 3, 0.01
"""Fewer images than either are no fault, since a camera's first few are often black."""
_PAIRS_PER_CHECK, _MAX_UNDECIDED = 15, 20
_MIN_MATCHES = 30
_MIN_DISPARITY_PX = 2
_ROW_SLACK_PX = 8


class InputChecks:
    """The checks that the nodes make of each camera, for a run in one process.

    Each fault is logged when it is first met, and counted at the end.
    """

    def __init__(self, sensors: Sensors) -> None:
        warn = once(log.warning)
        self._stereo = sensors.stereo
        self._checks = [(f"of {name}", ImageCheck(warn)) for name in sensors.named_cameras()]
        self._sides = SideCheck(once(partial(name_fault, "stereo_sides")))

    def add(self, event: Event) -> None:
        if isinstance(event, Frame):
            images = zip(self._checks, event.images, event.stamps_ns, strict=False)
            for (where, check), image, stamp_ns in images:
                check.add(stamp_ns, image, where)
        elif isinstance(event, StereoFrame) and self._stereo:
            pair = event.left, event.right
            self._sides.add(self._stereo, *pair)
            for (where, check), image in zip(self._checks[-2:], pair, strict=True):
                check.add(event.stamp_ns, image, where)

    def log_counts(self) -> None:
        for where, check in self._checks:
            for finding in check.findings(where):
                if finding.fix:
                    name_fault(finding.key, finding.text)
                else:
                    log.warning(finding.text)


class ImageCheck:
    """A check of one camera for images that are black, saturated, only noise or frozen."""

    def __init__(self, warn: Callable[[str], None]) -> None:
        self._warn = warn
        self._last: tuple[int, Image] | None = None
        self._blindness = BlindnessTest()
        self.images = 0
        self.faults: Counter[str] = Counter()

    def add(self, stamp_ns: int, image: Image, where: str) -> None:
        """`where` follows "the images", as in "on /camera/image_raw"."""
        last = self._last
        self._last = (stamp_ns, image.copy())
        if last and last[0] == stamp_ns:  # A slow camera's image serves in several frames.
            return
        self.images += 1
        is_frozen = last and np.array_equal(image, last[1])  # A sensor's noise never repeats.
        blindness = self._blindness.add(self._last[1])
        if blindness == "only noise" and not last:  # A fine texture has had no chance to move.
            return
        if fault := blindness or ("frozen" if is_frozen else None):
            self.faults[fault] += 1
            self._warn(f"the images {where} are {fault}; {_FIXES[fault]}")

    def findings(self, where: str) -> Iterator[Finding]:
        """The counts so far."""
        for fault, count in self.faults.items():
            is_lasting = count >= max(MIN_FAULTY_IMAGES, MIN_FAULTY_SHARE * self.images)
            measured = f"{count} of the {self.images} images {where} were {fault}"
            yield Finding("camera_blind", measured, _FIXES[fault] if is_lasting else "")


class SideCheck:
    """A check for exchanged stereo images. It stops once a pair has shown them to be in order."""

    def __init__(self, warn: Callable[[str], None]) -> None:
        self._warn = warn
        self._pairs = 0
        self._tries = _MAX_UNDECIDED

    def add(self, camera: StereoCamera, left: Image, right: Image) -> None:
        is_due = self._pairs % _PAIRS_PER_CHECK == 0
        self._pairs += 1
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
