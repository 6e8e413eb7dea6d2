"""Build an outdoor world: streets between junctions, lined with buildings and clutter."""

import math
from dataclasses import dataclass, replace
from random import Random
from typing import Literal, TypeAlias

import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.simulation import props
from catslam_ros.simulation.props import finish
from catslam_ros.simulation.solids import BOX, ROOF, SHEET, Decor, Finish, Material, Site

Style: TypeAlias = Literal["shops", "terrace", "houses", "park", "bland"]

_PAVEMENT_M = 1.8
_ALIKE_M = 90.0
_WALLS = (Material.BRICK, Material.BRICK, Material.STONE, Material.PLASTER, Material.BOARDS)


@dataclass(frozen=True)
class Street:
    """A street between two junctions.

    Streets of one `design` look alike for their first `_ALIKE_M`, though details differ.
    """

    start: tuple[float, float]
    end: tuple[float, float]
    style: Style
    design: str


def build_town(streets: list[Street], road_m: float, lane_m: float, seed: int) -> Array:
    """The solids. Roads reach `road_m` from their middles, and are kept clear out to `lane_m`."""
    world = Site()
    world.add(SHEET, (0, 0, -0.02), (1, 1, 0), Finish(Material.GRASS, 0.7, 3.0, seed=seed % 2**30))
    for number, street in enumerate(streets):
        east, north = np.subtract(street.end, street.start)
        details = Random(f"{seed} details {number}")
        site = world.at(*street.start, math.atan2(north, east))
        site = replace(site, variant=details.getrandbits(30))
        length_m = math.hypot(east, north)
        design = f"{seed} {street.design}"
        _pave(site, length_m, road_m, street.style, Random(design), sink_m=number * 2e-5)
        for side in (-1, 1):
            _line(site, side, length_m, road_m, street.style, f"{design} {side}", details)
        if street.style in ("shops", "terrace"):
            # What faces the street's end fills much of a forward view, so it is part of the design.
            front_m = road_m + _PAVEMENT_M
            facing = site.at(length_m + front_m - 0.5, 0, -math.pi / 2)
            _plot(facing, 1.6 * road_m, street.style, Random(f"{design} end"))
    solids = world.solids()
    return solids[~np.isin(solids["group"], _in_the_way(solids, streets, road_m, lane_m))]


def _pave(
    site: Site, length_m: float, road_m: float, style: Style, rng: Random, sink_m: float
) -> None:
    """Each street lies at its own slight depth, so that only one shows at a junction."""
    decor = Decor.NONE if style == "bland" else Decor.ROAD
    road = finish(rng, Material.ASPHALT, (0.62, 0.74), 2.5, decor, (4, 4))
    pavement = finish(rng, Material.SLABS, (1.0, 1.25), 1.3)
    for half_m, z_m, surface in ((road_m, 0, road), (road_m + _PAVEMENT_M, -0.01, pavement)):
        size = length_m + 2 * half_m, 2 * half_m, 0
        site.add(SHEET, (length_m / 2, 0, z_m - sink_m), size, surface)
    if style in ("shops", "houses"):
        for x_m in np.arange(road_m + 2, length_m - road_m - 1, 2 * road_m):
            site.add(SHEET, (x_m, 0, 0.001), (road_m * 0.6, 0.12, 0), Finish(Material.PLASTER, 1.6))


def _line(
    site: Site,
    side: int,
    length_m: float,
    road_m: float,
    style: Style,
    design: str,
    details: Random,
) -> None:
    """Fill one side of a street with plots, and close its ends unless a road is in the way."""
    front_m = road_m + _PAVEMENT_M
    turn = 0 if side > 0 else math.pi
    widths = Random(design)
    edges = [-front_m - 7, front_m]
    while edges[-1] < length_m - front_m - 14:
        edges.append(edges[-1] + widths.uniform(6, 10) * (1.5 if style == "houses" else 1))
    edges = [edge for edge in edges if edge < length_m - front_m - 4]
    edges += [length_m - front_m, length_m + front_m]
    for plot in range(len(edges) - 1):
        width_m = edges[plot + 1] - edges[plot]
        middle_m = (edges[plot] + edges[plot + 1]) / 2
        shared = middle_m < _ALIKE_M and details.random() < 0.93
        rng = Random(f"{design} {plot}") if shared else details
        _plot(site.at(middle_m, side * front_m, turn), width_m, style, rng)
        if style == "bland" or plot in (0, len(edges) - 2):
            continue
        rng = Random(f"{design} {plot} clutter") if shared and details.random() < 0.8 else details
        for share in (-0.3, 0.2):
            x_m = middle_m + width_m * (share + rng.uniform(-0.1, 0.1))
            things = props.tree, props.lamp_post, props.sign, props.crate, props.bush, props.table
            build = rng.choices(things, (3, 2, 3, 2, 1, 1))[0]
            build(site.at(x_m, side * (road_m + 0.8)), rng)
        if style != "park" and details.random() < 0.35:
            props.car(site.at(middle_m, side * (road_m - 0.6), math.pi - turn), details)


def _plot(site: Site, width_m: float, style: Style, rng: Random) -> None:
    """The plot's front lies on the site's x axis, and the street on its negative y side."""
    if style == "bland":
        wall = finish(rng, Material.PLASTER, (1.1, 1.15))
        site.grouped().add(BOX, (0, 0.3, 0), (width_m, 0.3, 3.6), wall)
        return
    if style in ("houses", "park"):
        material = rng.choice((Material.LEAVES, Material.LEAVES, *_WALLS))
        size = width_m * rng.uniform(0.5, 0.8), 0.5, rng.uniform(0.5, 1.3)
        site.grouped().add(BOX, (0, 0.4, 0), size, finish(rng, material, (0.55, 1.1), 1.6))
        for _ in range(2 if style == "park" else rng.randint(0, 1)):
            props.tree(site.at(rng.uniform(-0.5, 0.5) * width_m, rng.uniform(1.2, 5)), rng)
    if style == "park" and rng.random() < 0.6:
        return
    setback_m = rng.uniform(0.05, 0.5)
    storeys = rng.randint(2, 4 if style == "shops" else 3)
    if style in ("houses", "park"):
        setback_m = rng.uniform(2.5, 5) + 5 * (style == "park")
        storeys = rng.randint(1, 2)
        width_m *= rng.uniform(0.65, 0.85)
    site = site.grouped()
    depth_m = rng.uniform(5.5, 7)
    storey_m = rng.uniform(2.7, 3.2)
    decor = Decor.SHOP if style == "shops" else Decor.HOUSE
    panel_m = rng.uniform(2.1, 3.1)
    walls = finish(rng, rng.choice(_WALLS), (0.65, 1.55), rng.uniform(1, 2), decor)
    walls = replace(walls, bay_m=panel_m, storey_m=storey_m)
    y_m = setback_m + depth_m / 2
    eaves_m = storeys * storey_m
    site.add(BOX, (0, y_m, 0), (width_m, depth_m, eaves_m), walls)
    tiles = finish(rng, Material.STONE, (0.4, 0.9), 1.2)
    span = width_m + 0.4, depth_m + 0.4
    if rng.random() < 0.25:
        site.add(BOX, (0, y_m, eaves_m), (*span, 0.35), tiles)
        return
    rise_m = rng.uniform(1.6, 2.8)
    gabled = rng.random() < 0.4
    size = (span[1], span[0], rise_m) if gabled else (*span, rise_m)
    site.at(0, y_m, gabled * math.pi / 2).add(ROOF, (0, 0, eaves_m), size, tiles)
    chimney = rng.uniform(-0.4, 0.4) * width_m, y_m - 1.5, eaves_m
    site.add(BOX, chimney, (0.7, 0.6, rise_m + 0.5), replace(walls, decor=Decor.NONE))


def _in_the_way(solids: Array, streets: list[Street], road_m: float, lane_m: float) -> Array:
    """The groups that block a lane, and the buildings and fences that stand on a pavement."""
    standing = solids[(solids["shape"] != SHEET) & (solids["z"] - solids["half_z"] < 2)]
    radii_m = np.hypot(standing["half_x"], standing["half_y"])
    is_large = (standing["group"] > 0) & (radii_m > 1.2)
    room_m = np.where(is_large, road_m + _PAVEMENT_M - 0.5, lane_m)
    places = standing["x"] + 1j * standing["y"]
    blocked = np.zeros(len(standing), bool)
    for street in streets:
        start, end = complex(*street.start), complex(*street.end)
        nearest = start + (end - start) * ((places - start) / (end - start)).real.clip(0, 1)
        near = np.abs(places - nearest) < radii_m + room_m
        blocked[near] |= _clearance_m(standing[near], start, end) < room_m[near]
    return np.asarray(standing["group"][blocked])


def _clearance_m(solids: Array, start: complex, end: complex) -> Array:
    """How far each solid's footprint is from a line, which is sampled every half metre."""
    points = np.linspace(start, end, int(2 * abs(end - start)) + 2)[:, None]
    local = (points - solids["x"] - 1j * solids["y"]) * (solids["cos"] - 1j * solids["sin"])
    along, across = np.abs(local.real) - solids["half_x"], np.abs(local.imag) - solids["half_y"]
    return np.asarray(np.hypot(along.clip(0), across.clip(0)).min(axis=0))
