"""The evidence of a map, in square tiles, so that a keyframe touches only those around it."""

from collections.abc import Collection, Iterator
from typing import TypeAlias

import cv2
import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.mapping.occupancy import volume
from catslam_ros.mapping.occupancy.evidence import HIDDEN, MIN_EVIDENCE, NO_EVIDENCE
from catslam_ros.mapping.occupancy.level import add_marks, level_marks
from catslam_ros.mapping.occupancy.panes import add_panes, clear_panes
from catslam_ros.mapping.occupancy.placing import Placed
from catslam_ros.mapping.occupancy.segments import moved
from catslam_ros.mapping.occupancy.sighting import SAME_HEIGHT_M, TRACK_M
from catslam_ros.records.grids import FREE, OCCUPIED, UNKNOWN

SIDE = 64
Key: TypeAlias = tuple[int, int]
_AROUND = np.ones((3, 3), np.uint8)
_FRACTION_BITS = 4


class Tile:
    """Each kind of evidence is made when a sensor first gives some."""

    def __init__(self) -> None:
        self.levels: dict[float, Array] = {}
        """By the laser's height."""
        self.bands: Array | None = None
        self.panes: Array | None = None
        self.is_driven: Array | None = None

    def level(self, height_m: float) -> Array:
        for known_m, layer in self.levels.items():
            if abs(known_m - height_m) < SAME_HEIGHT_M:
                return layer
        return self.levels.setdefault(height_m, _blank(1)[0])

    def drive(self, part: tuple[slice, slice], is_driven: Array, is_beside: Array) -> None:
        """Beside the track a cell may hold part of a wall, so there the sensors' word stands."""
        if self.is_driven is None:
            self.is_driven = np.zeros((SIDE, SIDE), bool)
        self.is_driven[part] |= is_beside
        for layer in self.levels.values():
            layer[part][is_driven] = MIN_EVIDENCE
        for layers in self.bands, None if self.panes is None else self.panes[:1]:
            if layers is not None:
                layers[:, part[0], part[1]][:, is_driven] = MIN_EVIDENCE

    def cells(self) -> Array:
        is_driven = np.zeros((SIDE, SIDE), bool) if self.is_driven is None else self.is_driven
        is_seen = is_driven.copy()
        is_occupied = np.zeros((SIDE, SIDE), bool) if self.panes is None else self.panes[0] > 0
        for layer in self.levels.values():
            is_seen |= layer != NO_EVIDENCE
            is_occupied |= layer > 0
        is_doubted = np.zeros((SIDE, SIDE), bool)
        if self.bands is not None:
            bands = self.bands[: volume.BANDS]
            drops = self.bands[volume.DROP]
            is_seen |= drops != NO_EVIDENCE
            is_occupied |= (bands > 0).any(axis=0) | (drops >= volume.DROP_MARK)
            is_doubted = ((self.bands == HIDDEN).any(axis=0) & ~is_driven) | (drops > 0)
        # Rays fan out, and leave slivers between them.
        free = np.pad(is_seen & ~is_occupied & ~is_doubted, 1).view(np.uint8)
        is_free = cv2.morphologyEx(free, cv2.MORPH_CLOSE, _AROUND)[1:-1, 1:-1] > is_doubted
        cells = np.where(is_free, np.int8(FREE), np.int8(UNKNOWN))
        cells[is_occupied] = OCCUPIED
        return cells


class Tiles:
    """It draws sightings into those tiles that it is told to."""

    def __init__(self, cell_m: float, headroom_m: float) -> None:
        self.cell_m = cell_m
        self._band_m = headroom_m / volume.BANDS
        self.by_key: dict[Key, Tile] = {}

    def keys(self, low_m: Array, high_m: Array) -> list[Key]:
        """Of the tiles that a box touches."""
        left, bottom = (low_m / self.cell_m // SIDE).astype(int).tolist()
        right, top = (high_m / self.cell_m // SIDE).astype(int).tolist()
        return [(x, y) for x in range(left, right + 1) for y in range(bottom, top + 1)]

    def draw(self, placed: Placed, step: Array, keys: Collection[Key]) -> None:
        """`step` is the robot's track since the keyframe before, as a segment or none."""
        for view, rays in zip(placed.sighting.levels, placed.level_rays(), strict=True):
            window = _Window(rays, self.cell_m)
            rays = window.in_cells(rays)
            marks = level_marks(rays, view.ends, *window.size)
            for _, tile, part, own in self._parts(window, keys, marks):
                add_marks(tile.level(view.height_m)[part], marks[own])
                if tile.panes is not None:
                    corner = np.array([own[1].start, own[0].start])
                    origins = np.unique(rays[:, :2], axis=0) - corner
                    clear_panes(tile.panes[:, part[0], part[1]], marks[own], origins, self.cell_m)
        if len(placed.panes):
            self._draw_panes(placed.panes, keys)
        if placed.sighting.volume and placed.is_upright:
            self._draw_volume(placed, placed.sighting.volume, keys)
        self._draw_track(placed.stations(), step, keys)

    def _draw_panes(self, panes: Array, keys: Collection[Key]) -> None:
        for key, tile, *_ in self._parts(_Window(panes, self.cell_m, TRACK_M), keys):
            tile.panes = _blank(2) if tile.panes is None else tile.panes
            add_panes(tile.panes, panes / self.cell_m - SIDE * np.tile(key, 2), self.cell_m)

    def _draw_volume(self, placed: Placed, view: volume.VolumeView, keys: Collection[Key]) -> None:
        window = _Window(np.array(placed.bounds()), self.cell_m)
        affine = placed.from_ground / self.cell_m
        affine[:, 2] -= window.corner
        affine = np.ascontiguousarray(affine)
        marks = np.zeros((4, *window.size[::-1]), np.uint16)
        rays = moved(view.rays[:, :4].astype(float), affine)
        heights = view.rays[:, 4:].astype(np.float32)
        volume.trace(marks, rays, heights, view.ends, self.cell_m, self._band_m)
        volume.paint(marks[volume.SURFACE], view.spans, affine, view.smooth_m, view.near_m)
        hits = moved(view.hits[:, :2].astype(float), affine)
        marks = volume.concluded(marks, hits, view.hits[:, 2].astype(np.float32), self.cell_m)
        for _, tile, part, own in self._parts(window, keys, marks):
            tile.bands = _blank(volume.BANDS + 1) if tile.bands is None else tile.bands
            bands = tile.bands[:, part[0], part[1]]
            volume.add_volume_marks(bands, marks[:, own[0], own[1]], view.is_glossy)

    def _draw_track(self, stations: Array, step: Array, keys: Collection[Key]) -> None:
        """The robot's body held all of its sensors, so the space between them is free too."""
        points = np.concatenate([stations, step.reshape(-1, 2)])
        window = _Window(points, self.cell_m, TRACK_M)
        pixels = ((window.in_cells(points) - 0.5) * 2**_FRACTION_BITS).astype(np.int32)
        driven = np.zeros(window.size[::-1], np.uint8)
        cv2.fillConvexPoly(driven, cv2.convexHull(pixels), (1,), shift=_FRACTION_BITS)
        beside = cv2.dilate(driven, _AROUND, iterations=int(TRACK_M / self.cell_m + 0.01))
        driven *= self.cell_m <= 2 * TRACK_M  # A wider cell may hold a wall as well.
        for _, tile, part, own in self._parts(window, keys, beside):
            tile.drive(part, driven[own].view(bool), beside[own].view(bool))

    def _parts(
        self, window: "_Window", keys: Collection[Key], marks: Array | None = None
    ) -> Iterator[tuple[Key, Tile, tuple[slice, slice], tuple[slice, slice]]]:
        """Each tile that has any of the marks, with their place in it and in the window."""
        left, bottom = window.corner.tolist()
        width, height = window.size
        for y, in_tile_y, own_y in _overlaps(bottom, height):
            for x, in_tile_x, own_x in _overlaps(left, width):
                if (x, y) in keys and (marks is None or marks[..., own_y, own_x].any()):
                    tile = self.by_key.get((x, y)) or self.by_key.setdefault((x, y), Tile())
                    yield (x, y), tile, (in_tile_y, in_tile_x), (own_y, own_x)


class _Window:
    """The cells around some points or segments, with two to spare on each side."""

    def __init__(self, points: Array, cell_m: float, margin_m: float = 0.0) -> None:
        xs, ys = points.reshape(-1, 2).T
        low = ((np.array([xs.min(), ys.min()]) - margin_m) // cell_m).astype(int)
        high = ((np.array([xs.max(), ys.max()]) + margin_m) // cell_m).astype(int)
        self.corner = low - 2
        self.size: list[int] = (high - low + 5).tolist()
        self._cell_m = cell_m

    def in_cells(self, points: Array) -> Array:
        return np.asarray(points.reshape(-1, 2) / self._cell_m - self.corner).reshape(points.shape)


def _overlaps(first: int, count: int) -> Iterator[tuple[int, slice, slice]]:
    for number in range(first // SIDE, (first + count - 1) // SIDE + 1):
        start = max(first, number * SIDE)
        stop = min(first + count, (number + 1) * SIDE)
        in_tile = slice(start - number * SIDE, stop - number * SIDE)
        yield number, in_tile, slice(start - first, stop - first)


def _blank(layers: int) -> Array:
    return np.full((layers, SIDE, SIDE), NO_EVIDENCE, np.int8)
