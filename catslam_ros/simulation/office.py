"""An office floor: a ring of corridor, with a room off each of its six stretches."""

import math
from dataclasses import replace
from random import Random

from catslam_ros.arrays import Array
from catslam_ros.simulation import props
from catslam_ros.simulation.props import finish
from catslam_ros.simulation.solids import BOX, SHEET, Decor, Finish, Material, Site

CEILING_M, _WALL_M, _DOOR_M = 2.6, 0.15, 1.3
_CORNERS = (12, 0), (12, 7), (0, 7), (0, 0)
_STRETCHES = (  # its middle, its heading in quarter turns, its design and its room's design
    (3.5, 0, 0, "twin", "study"),
    (8.5, 0, 0, "south", "kitchen"),
    (12, 3.5, 1, "east", "laboratory"),
    (8.5, 7, 2, "twin", "library"),
    (3.5, 7, 2, "north", "study"),
    (0, 3.5, 3, "bland", "laboratory"),
)
_SIDES = "01", "2", "34", "5"
"""The stretches that lead to each corner."""
_VISITS = "", "0", "24", "1", "35", "0", "25", "4", "13", "02"
"""The rooms entered on each lap."""
_ROUND_A_ROOM = (0, 0), (0, -2.1), (-0.8, -2.9), (-0.8, -3.8), (0.8, -3.8), (0.8, -2.9), (0, -2.1)


class Office:
    """The indoor scenario's floor plan and laps."""

    @property
    def laps(self) -> list[list[tuple[float, float]]]:
        return [_lap(rooms) for rooms in _VISITS]

    def build(self, seed: int) -> Array:
        world = Site()
        rng = Random(seed)
        world.add(SHEET, (0, 0, 0), (1, 1, 0), finish(rng, Material.SLABS, (0.6, 0.8), 1.2))
        ceiling = finish(rng, Material.SLABS, (1.5, 1.6), 1.2, Decor.CEILING, (1.8, 1.8))
        world.add(SHEET, (6, 3.5, CEILING_M), (25.2, 21.6, 0), ceiling)
        for quarter, corner in enumerate(_CORNERS):
            for turn in (quarter, quarter + 1):
                wall(world.at(*corner, turn * math.pi / 2).at(0, -1), 2.1, rng, Decor.OFFICE)
        for x_m, y_m, quarter, corridor, room in _STRETCHES:
            site = replace(world.at(x_m, y_m, quarter * math.pi / 2), variant=rng.getrandbits(30))
            _corridor(site, Random(f"{seed} {corridor}"), rng, bland=corridor == "bland")
            _room(site.at(0, -3 - 2 * _WALL_M), Random(f"{seed} {room}"), rng)
        return world.solids()


def _lap(rooms: str) -> list[tuple[float, float]]:
    points: list[tuple[float, float]] = [(1.5, 0)]
    for side, corner in zip(_SIDES, _CORNERS, strict=True):
        for x_m, y_m, quarter, *_ in (_STRETCHES[int(room)] for room in side if room in rooms):
            for x, y in (*_ROUND_A_ROOM, (0, 0)):
                point = complex(x_m, y_m) + complex(x, y) * 1j**quarter
                points.append((point.real, point.imag))
        points.append(corner)
    return [*points, points[0]]


def wall(site: Site, length_m: float, rng: Random, decor: Decor, doorway: bool = False) -> None:
    """A wall along the site's x axis, facing its positive y side."""
    material = rng.choice((Material.PLASTER, Material.PLASTER, Material.BRICK, Material.BOARDS))
    if decor == Decor.NONE:
        material = Material.PLAIN
    paint = finish(rng, material, (1.0, 1.6), 1.6, decor, (rng.uniform(0.9, 1.4), CEILING_M))
    # Walls stand a little proud by differing amounts, so that no two faces share a plane.
    thick_m = _WALL_M + rng.uniform(0.01, 0.04)
    y_m = -_WALL_M / 2
    if not doorway:
        site.add(BOX, (0, y_m, 0), (length_m, thick_m, CEILING_M), paint)
        return
    site.add(
        BOX, (0, y_m, 2.05), (_DOOR_M, thick_m, CEILING_M - 2.05), Finish(material, paint.tone)
    )
    for side in (-1, 1):
        size = (length_m - _DOOR_M + thick_m - _WALL_M) / 2, thick_m, CEILING_M
        half = replace(paint, seed=rng.getrandbits(30))
        site.add(BOX, (side * (length_m + _DOOR_M) / 4, y_m, 0), size, half)


def _corridor(site: Site, design: Random, details: Random, bland: bool) -> None:
    decor = Decor.NONE if bland else Decor.OFFICE
    wall(site.at(0, -1), 5, design, decor, doorway=True)
    wall(site.at(0, 1, math.pi), 5, design, decor)
    if not bland:
        props.bookcase(site.at(design.uniform(-0.8, 0.8), 0.85), design)
        props.crate(site.at(details.choice((-1.6, 1.6)), -0.82), details)


def _room(site: Site, design: Random, details: Random) -> None:
    """A room 4 m square about the site's origin, entered from its positive y side."""
    for quarter in range(4):
        side = site.at(0, 0, quarter * math.pi / 2).at(0, -2)
        wall(side, 4.2, design, Decor.OFFICE, doorway=quarter == 2)
        for x_m in () if quarter == 2 else (-0.8, 0.8):
            shared = Random(design.random())
            rng = details if details.random() < 0.3 else shared
            build = rng.choice((props.table, props.table, props.bookcase, props.crate, props.bush))
            build(side.at(x_m, 0.0 if build is props.bush else 0.3), rng)
