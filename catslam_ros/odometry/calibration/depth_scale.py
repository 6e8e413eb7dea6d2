"""Decides whether the depth or the wheels are out of scale, when the two differ."""

import math
from collections import deque
from statistics import median

import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry.camera import Camera
from catslam_ros.records.findings import Finding

TOO_SHORT, TOO_LONG = math.log(1 / 3), math.log(1.4)
"""With no third witness, the depth is blamed beyond these. Wheels that slip, or that have their
diameter for a radius, make it seem short."""
SAME = math.log(1.08)
USUAL_FACTORS = np.array([1 / 32, 0.1, 0.125, 0.2, 0.25, 0.5, 1, 2, 4, 5, 10])
"""Between the units that cameras use. One that is within `SNAP` is taken to be exact."""
SNAP = math.log(1.04)
FAR_FLOOR = math.log(3)
"""A base above the ground puts the floor beyond the camera's height too, but seldom so far."""
MIN_HEIGHT_M = 0.15
FLOOR_ROWS, FLOOR_SPREAD = 0.2, 0.1
"""The lowest share of the image, and how level it must be to count as the floor."""


class DepthScale:
    """The factor that turns a camera's depths into metres.

    A laser decides. Without one the floor does, whose distance should be the camera's height.
    """

    def __init__(self, unit_m: float) -> None:
        self.factor = 1.0
        self._unit_m = unit_m
        self._floor_ratios: deque[float] = deque(maxlen=9)
        """Logarithms of its raw distance over that height."""
        self._is_measured = False

    @property
    def is_doubted(self) -> bool:
        """Whether the floor seems far too distant, and no drive has yet settled why."""
        ratios = self._floor_ratios
        return not self._is_measured and bool(ratios) and median(ratios) > FAR_FLOOR

    @property
    def fits_floor(self) -> bool:
        ratios = self._floor_ratios
        return bool(ratios) and abs(median(ratios) + math.log(self.factor)) < SAME

    def see_floor(self, depth_m: Array, lens: Camera, base_from_camera: Pose) -> None:
        """`depth_m` is raw."""
        height_m = base_from_camera[2, 3]
        rows, columns = np.mgrid[1 - FLOOR_ROWS : 0.97 : 5j, 0.1:0.9:15j].reshape(2, -1)
        pixels = (np.column_stack([columns, rows]) * depth_m.shape[::-1]).astype(int)
        depths_m = depth_m[pixels[:, 1], pixels[:, 0]]
        rays = np.column_stack([(pixels - lens.centre_px) / lens.focal_px, np.ones(len(pixels))])
        drops_m = (-depths_m * (rays @ base_from_camera[2, :3]))[depths_m > 0]
        if height_m < MIN_HEIGHT_M or 2 * len(drops_m) < len(pixels):
            return
        low, middle, high = np.percentile(drops_m, [15, 50, 85])
        if high - low < FLOOR_SPREAD * middle:
            self._floor_ratios.append(math.log(middle / height_m))

    def revise(self, by_wheels: float, by_laser: float | None) -> float:
        """Take the camera's distance over that of the others. Returns the change of `factor`."""
        if by_wheels <= 0 or (by_laser is not None and by_laser <= 0):
            return 1.0
        self._is_measured = True
        error = math.log(by_laser or by_wheels)
        raw = error - math.log(self.factor)
        if by_laser is not None:
            is_wrong = abs(raw) > SAME
        elif self._floor_ratios and abs(floor := median(self._floor_ratios)) < abs(raw) / 2:
            is_wrong = False
        elif self._floor_ratios and abs(floor - raw) < SAME < abs(raw):
            is_wrong = True
        else:
            is_wrong = not TOO_SHORT < raw < TOO_LONG
        factor = math.exp(-raw) if is_wrong else 1.0
        nearest = USUAL_FACTORS[abs(np.log(USUAL_FACTORS / factor)).argmin()]
        if abs(math.log(nearest / factor)) < SNAP:
            factor = float(nearest)
        elif abs(error) < SNAP / 2:
            return 1.0
        change = factor / self.factor
        self.factor = factor
        return change

    def finding(self, reference: str, is_lasting: bool) -> Finding:
        measured = f"by {reference}, the depths are {1 / self.factor:.3g} times the true ones"
        fix = f"set depth_unit_m to {self.factor * self._unit_m:.3g}"
        if not self._unit_m:
            fix = (
                f"set depth_unit_m to {self.factor / 1000:.3g} if they are integers, or to "
                f"{self.factor:.3g} if they are floats"
            )
        return Finding("depth_unit", measured, fix).named_if(is_lasting and self.factor != 1)
