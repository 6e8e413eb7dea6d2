"""What a world is made of: boxes, roofs, balls and level sheets, each with a finish."""

import math
from dataclasses import dataclass, field, replace
from enum import IntEnum

import numpy as np

from catslam_ros.arrays import Array

BOX, ROOF, BALL, SHEET = range(4)
"""Shapes. A roof's ridge runs along its own x axis."""


class Material(IntEnum):
    """A solid's surface material."""

    PLAIN = 0
    PLASTER = 1
    BRICK = 2
    STONE = 3
    BOARDS = 4
    SLABS = 5
    ASPHALT = 6
    GRASS = 7
    LEAVES = 8


class Decor(IntEnum):
    """The set of fittings (windows, doors, posters) that a solid's panels may hold."""

    NONE = 0
    HOUSE = 1
    SHOP = 2
    OFFICE = 3
    POSTERS = 4
    SHELVES = 5
    GLAZING = 6
    SIGN = 7
    ROAD = 8
    CEILING = 9


SOLID = np.dtype(
    [(name, "f8") for name in ("x", "y", "z", "half_x", "half_y", "half_z", "cos", "sin")]
    + [(name, "f8") for name in ("tone", "tile_m", "bay_m", "storey_m", "from_s", "until_s")]
    + [(name, "i8") for name in ("shape", "material", "decor", "seed", "variant", "group")]
)
"""A solid exists from `from_s` until `until_s`. Those of one `group` come and go together."""


@dataclass(frozen=True)
class Finish:
    """A material that repeats every `tile_m`, split into panels that may hold a fitting."""

    material: Material
    tone: float
    tile_m: float = 2.0
    decor: Decor = Decor.NONE
    bay_m: float = 3.0
    storey_m: float = 3.0
    seed: int = 0


@dataclass(frozen=True)
class Site:
    """A local frame to build in. Equal finishes differ in a few panels if `variant` differs."""

    x_m: float = 0.0
    y_m: float = 0.0
    yaw_rad: float = 0.0
    variant: int = 0
    group: int = 0
    rows: list[tuple[float, ...]] = field(default_factory=list)

    def at(self, x_m: float, y_m: float, yaw_rad: float = 0.0) -> "Site":
        """A frame within this one, which builds into the same world."""
        x_m, y_m = self._place(x_m, y_m)
        return replace(self, x_m=x_m, y_m=y_m, yaw_rad=self.yaw_rad + yaw_rad)

    def grouped(self, movable: bool = False) -> "Site":
        """Start one object of several solids. Movable groups are numbered below zero."""
        number = len(self.rows) + 1
        return replace(self, group=-number if movable else number)

    def add(
        self,
        shape: int,
        foot_m: tuple[float, float, float],
        size_m: tuple[float, float, float],
        finish: Finish,
    ) -> None:
        """Add a solid, given the middle of its underside."""
        x_m, y_m = self._place(*foot_m[:2])
        half_x, half_y, half_z = (side / 2 for side in size_m)
        pose = x_m, y_m, foot_m[2] + half_z, half_x, half_y, half_z
        turn = math.cos(self.yaw_rad), math.sin(self.yaw_rad)
        look = finish.tone, finish.tile_m, finish.bay_m, finish.storey_m
        kind = shape, finish.material, finish.decor, finish.seed, self.variant, self.group
        self.rows.append((*pose, *turn, *look, -math.inf, math.inf, *kind))

    def solids(self) -> Array:
        return np.array(self.rows, dtype=SOLID)

    def _place(self, x_m: float, y_m: float) -> tuple[float, float]:
        cos, sin = math.cos(self.yaw_rad), math.sin(self.yaw_rad)
        return self.x_m + cos * x_m - sin * y_m, self.y_m + sin * x_m + cos * y_m
