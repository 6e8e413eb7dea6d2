"""Turns a depth image's values into metres, and says when they cannot be right."""

from collections.abc import Callable

import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.geometry.camera import Camera

MILLIMETRE_M = 1e-3
NEAREST_M, FARTHEST_M = 0.05, 60.0
"""No depth camera sees a whole scene that is nearer, or further."""
EMPTY_IMAGES = 10
"""Cameras start with a few images that are empty."""


def no_depth(camera: Camera) -> Array:
    return np.zeros((camera.height, camera.width), np.float32)


def in_millimetres(depths_m: Array) -> Array:
    """As 16UC1. What is too far for that is unknown."""
    values = np.rint(depths_m / MILLIMETRE_M)
    return np.where(values < 2**16, values, 0).astype(np.uint16)


class DepthUnits:
    """The converter of one camera's depth. An image that cannot be right comes back as unknown."""

    def __init__(
        self, name: str, unit_m: float, warn: Callable[[str], None], is_alone: bool = False
    ) -> None:
        """With a `unit_m` of 0, integers are millimetres and floats are metres (REP 118).

        Depth that `is_alone` belongs to no image.
        """
        self._loss = "it draws nothing" if is_alone else "the image is used alone"
        self._name = name
        self._unit_m = unit_m
        self._warn = warn
        self._empty = 0

    def in_metres(self, values: Array) -> Array:
        """As float32, with zero for what is NaN, infinite or negative."""
        is_float = values.dtype.kind == "f"
        unit_m = self._unit_m or (1.0 if is_float else MILLIMETRE_M)
        with np.errstate(invalid="ignore", over="ignore"):
            depths_m = np.multiply(values, np.float32(unit_m), dtype=np.float32, order="C")
        if values.dtype.kind != "u":
            depths_m[~((depths_m > 0) & (depths_m < np.inf))] = 0
        sample = depths_m[::8, ::8]
        known = sample[sample > 0]
        self._empty = 0 if len(known) else self._empty + 1
        if self._empty >= EMPTY_IMAGES:
            self._warn(
                f"the depth of {self._name} is all zero, NaN or missing, so {self._loss}; "
                "unless the scene is out of range, check the depth stream and its emitter"
            )
        if not len(known):
            return depths_m
        if np.count_nonzero(known < NEAREST_M) > 0.9 * len(known):
            self._refuse(f"under {NEAREST_M:g} m", "metres", 1.0)
        elif np.count_nonzero(known > FARTHEST_M) > 0.9 * len(known) > 0.2 * sample.size:
            self._refuse(f"over {FARTHEST_M:g} m", "millimetres", MILLIMETRE_M)
        else:
            return depths_m
        return np.zeros_like(depths_m)

    def _refuse(self, extent: str, likely_unit: str, likely_unit_m: float) -> None:
        self._warn(
            f"the depth of {self._name} is nearly all {extent}, so its unit seems wrong and it is "
            f"not used; set depth_unit_m to the metres in one unit, which for {likely_unit} is "
            f"{likely_unit_m:g}"
        )


def once(warn: Callable[[str], None]) -> Callable[[str], None]:
    """A `warn` that says each text only once, as a node's health does."""
    said: set[str] = set()

    def warn_once(text: str) -> None:
        if text not in said:
            said.add(text)
            warn(text)

    return warn_once
