"""Direct alignment of two depth frames, by brightness and by shape (after Kerl et al. 2013).

It needs no corners, so it works through blur and on bare walls, and it tells where to seek the
corners. Its kernels are in direct_equations.py.
"""

from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np

from catslam_ros.arrays import Array, Image, Pose
from catslam_ros.geometry.camera import Camera
from catslam_ros.odometry.visual import direct_equations
from catslam_ros.odometry.visual.direct_equations import IS_SMOOTH, MIN_POINTS

_FINEST_AREA_PX, _COARSEST_AREA_PX = 30_000, 150
_FINE_POINTS, _COARSE_POINTS = 1500, 500
_FINE_STEP_PX, _COARSE_STEP_PX = 0.04, 0.1
"""A smaller step ends a level's iterations."""
_SHADING_PX = 9
"""Brightness that varies more slowly is vignetting or glare, which moves with the camera."""
_MIN_COVER, _MIN_OVERLAP = 0.05, 0.15
_MIN_CORRELATION, _MIN_SHAPE_SHARE = 0.7, 0.7
_DAMPING = np.array([50.0, 50.0, 50.0, 200.0, 200.0, 200.0])
"""The information of the guess, which holds whatever the scene leaves free: 14 cm and 4 degrees."""


@dataclass(frozen=True, eq=False)
class Alignment:
    """The result of a direct alignment."""

    before_from_after: Pose
    information: Array
    """6x6. It is singular where the scene leaves a motion free, as along a bare wall."""
    scatter: float
    """The scale of the differences in inverse depth that are left."""
    shape_agrees: bool
    brightness_agrees: bool | None
    """None if the scene has no texture."""

    @property
    def is_sure(self) -> bool:
        """Shape alone cannot show that a textured floor has slid along itself."""
        return self.shape_agrees if self.brightness_agrees is None else self.brightness_agrees


class DenseFrame:
    """A frame's pyramid of brightness and inverse depth, coarsest first."""

    def __init__(self, camera: Camera, image: Image, inverse: Array, hidden: Array | None) -> None:
        self.fields: list[Array] = []
        self.lenses: list[Array] = []
        lens = np.array([*camera.focal_px, *camera.centre_px])
        inverse = inverse if hidden is None else np.where(hidden, np.float32(0), inverse)
        grey: Array = image
        while grey.size >= _COARSEST_AREA_PX and min(grey.shape) >= 8:
            if grey.size <= _FINEST_AREA_PX:
                smooth: Array = cv2.GaussianBlur(grey.astype(np.float32), (3, 3), 0)
                if not self.fields:
                    smooth -= cv2.blur(smooth, (_SHADING_PX, _SHADING_PX))
                self.fields.insert(0, direct_equations.field_of(smooth, inverse))
                self.lenses.insert(0, lens)
            even = grey[: grey.shape[0] & ~1, : grey.shape[1] & ~1]
            grey = cv2.resize(even, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)
            inverse = direct_equations.halved(inverse)
            lens = lens / 2 - (0, 0, 0.25, 0.25)

    @cached_property
    def is_usable(self) -> bool:
        """Whether enough of the image has depth."""
        smooth = self.fields[-1][::2, ::2, IS_SMOOTH] if self.fields else np.zeros(1)
        return bool(np.count_nonzero(smooth) >= _MIN_COVER * smooth.size)

    @cached_property
    def points(self) -> list[Array]:
        """Of each level, those that are sought in later frames."""
        points = []
        for field, lens in zip(self.fields, self.lenses, strict=True):
            most = _FINE_POINTS if field is self.fields[-1] else _COARSE_POINTS
            cell = int(np.ceil(np.sqrt(field.shape[0] * field.shape[1] / most)))
            points.append(direct_equations.select(field, lens, cell))
        return points


def align(
    before: DenseFrame, after: DenseFrame, guess: Pose, is_near: bool = False
) -> Alignment | None:
    """None if the two have too little depth in common. A guess that `is_near` skips the pyramid."""
    if not (before.is_usable and after.is_usable):
        return None
    pose = guess.copy()
    exposure = np.array([1.0, 0.0])
    levels = list(zip(before.points, after.fields, after.lenses, strict=True))
    for level in [] if is_near else levels[:-1]:
        direct_equations.solve(*level, pose, exposure, guess, _DAMPING, _COARSE_STEP_PX, False)
    information, overlap, scatter, shape_share, correlation = direct_equations.solve(
        *levels[-1], pose, np.array([exposure[0], 0.0]), guess, _DAMPING, _FINE_STEP_PX, True
    )
    if overlap < max(MIN_POINTS, _MIN_OVERLAP * len(before.points[-1])):
        return None
    values, axes = np.linalg.eigh(information)
    return Alignment(
        pose,
        (axes * values.clip(0)) @ axes.T,
        scatter,
        shape_agrees=shape_share > _MIN_SHAPE_SHARE,
        brightness_agrees=None if correlation < -1 else correlation > _MIN_CORRELATION,
    )
