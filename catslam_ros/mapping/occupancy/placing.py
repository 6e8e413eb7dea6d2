"""A sighting at its pose in the map, less what the keyframes around it show to be no obstacle."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import cv2
import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry import poses
from catslam_ros.mapping.ground import MIN_UPRIGHT
from catslam_ros.mapping.occupancy import volume
from catslam_ros.mapping.occupancy.level import IGNORED, NO_RETURN, OPEN, SOLID
from catslam_ros.mapping.occupancy.panes import PASSED_M
from catslam_ros.mapping.occupancy.segments import NO_SEGMENTS, are_near, moved, open_shares
from catslam_ros.mapping.occupancy.sighting import TRACK_M, Sighting
from catslam_ros.mapping.occupancy.terrain import BIN_M, SECTOR_RAD, SHADOW_M

MOVER_M = 1.1
"""A person is no wider than this, even blurred over a keyframe's scans."""
MOVER_CELL_M = 0.1
MOVER_REACH_M = MOVER_M + SHADOW_M
PANE_ENDS_M = 0.25
"""A pane's first and last glints are not known for such, so it stops rays this much further."""
ESCORT_M = 1.5
MIN_ESCORTED_M = 0.5
ESCORT_SHARE = 0.3
"""What is in line with the robot moves with it, if the gap changes by less of the way than this."""
MAX_ESCORT_TURN = math.cos(math.radians(10))


@dataclass(frozen=True, eq=False)
class Placed:
    """A sighting in the map's x and y."""

    sighting: Sighting
    map_from_base: Pose

    @cached_property
    def from_base(self) -> Array:
        return np.asarray(self.map_from_base[:2, [0, 1, 3]])

    @cached_property
    def from_ground(self) -> Array:
        return np.asarray((self.map_from_base @ self.sighting.base_from_ground)[:2, [0, 1, 3]])

    @property
    def is_upright(self) -> bool:
        """If not, its ground was a wrong guess, as before a hand-held camera has seen any."""
        return bool(self.map_from_base[2] @ self.sighting.base_from_ground[:, 2] > MIN_UPRIGHT)

    @cached_property
    def panes(self) -> Array:
        found = [view.panes for view in self.sighting.levels if len(view.panes)]
        return moved(np.concatenate(found), self.from_base) if found else NO_SEGMENTS

    def stations(self) -> Array:
        return poses.transform(self.map_from_base, self.sighting.stations.astype(float))[:, :2]

    def level_rays(self) -> list[Array]:
        return [moved(view.rays.astype(float), self.from_base) for view in self.sighting.levels]

    def volume_hits(self) -> Array:
        view = self.sighting.volume
        return moved(view.hits[:, :2].astype(float), self.from_ground) if view else np.zeros((0, 2))

    def hits(self, level_rays: list[Array]) -> list[Array]:
        """Those of each level laser, and last the others."""
        views = zip(self.sighting.levels, level_rays, strict=True)
        return [*(rays[view.ends == SOLID, 2:] for view, rays in views), self.volume_hits()]

    def bounds(self) -> tuple[Array, Array]:
        """The least and the greatest x and y that it says anything of."""
        points = [self.stations(), *(rays.reshape(-1, 2) for rays in self.level_rays())]
        if view := self.sighting.volume:
            tips = _tips(view.spans)
            local = np.concatenate([view.hits[:, :2], view.rays[:, 2:4], tips], dtype=float)
            points.append(moved(local, self.from_ground))
            margin_m = SHADOW_M
        else:
            margin_m = 2 * TRACK_M
        xs, ys = np.concatenate(points).T
        return np.array([xs.min(), ys.min()]) - margin_m, np.array([xs.max(), ys.max()]) + margin_m

    def is_crossed_by(self, track: Array) -> bool:
        return any(are_near(hits, track, TRACK_M).any() for hits in self.hits(self.level_rays()))

    def escorts(self, others: "list[Placed]") -> Iterator[tuple[float, float]]:
        """What is straight ahead or behind, and was as far off from elsewhere on the same line."""
        for side, gap_m in self.sighting.in_line.items():
            for other in others:
                if (change_m := abs(other.sighting.in_line.get(side, np.inf) - gap_m)) > ESCORT_M:
                    continue
                heading = self.from_base[:, 0]
                way_m = abs(heading @ (other.from_base[:, 2] - self.from_base[:, 2]))
                is_straight = heading @ other.from_base[:, 0] > MAX_ESCORT_TURN
                if is_straight and way_m > max(MIN_ESCORTED_M, change_m / ESCORT_SHARE):
                    x_m, y_m = (self.from_base @ [side * gap_m, 0, 1]).tolist()
                    yield x_m, y_m
                    break

    def without_movers(self, track: Array) -> "Placed":
        """A small thing that stood where the robot drove just before or after was moving."""
        parts = self.hits(self.level_rays())
        hits = np.concatenate(parts)
        if not (is_crossed := are_near(hits, track, TRACK_M)).any():
            return self
        *of_levels, of_volume = np.split(
            _are_movers(hits, is_crossed), np.cumsum([len(part) for part in parts[:-1]])
        )
        levels = []
        for view, is_mover in zip(self.sighting.levels, of_levels, strict=True):
            ends = view.ends.copy()
            ends[np.flatnonzero(ends == SOLID)[is_mover]] = IGNORED
            levels.append(replace(view, ends=ends))
        if (solid := self.sighting.volume) and of_volume.any():
            ends_m = moved(solid.rays[:, 2:4].astype(float), self.from_ground)
            spots = np.tile(parts[-1][of_volume], 2)
            ends = np.where(are_near(ends_m, spots, 2 * MOVER_CELL_M), volume.NO_END, solid.ends)
            solid = replace(solid, hits=solid.hits[~of_volume], ends=ends.astype(np.uint8))
        sighting = replace(self.sighting, levels=tuple(levels), volume=solid)
        return Placed(sighting, self.map_from_base)

    def cut_at(self, panes: Array) -> "Placed":
        """What seems to lie behind a pane may be a mirror image, so rays end there."""
        if not len(panes):
            return self
        ways = panes[:, 2:] - panes[:, :2]
        ways *= PANE_ENDS_M / np.linalg.norm(ways, axis=1, keepdims=True)
        panes = panes + np.c_[-ways, ways]
        levels = []
        for view, rays in zip(self.sighting.levels, self.level_rays(), strict=True):
            shares = open_shares(rays, panes, PASSED_M / 2)
            ends = np.where((shares < 1) & (view.ends != NO_RETURN), np.uint8(OPEN), view.ends)
            levels.append(replace(view, rays=_shortened(view.rays, shares), ends=ends))
        solid = self.sighting.volume
        sighting = replace(
            self.sighting, levels=tuple(levels), volume=solid and self._cut_volume(solid, panes)
        )
        return Placed(sighting, self.map_from_base)

    def _cut_volume(self, view: volume.VolumeView, panes: Array) -> volume.VolumeView:
        def shares_to(ends: Array) -> Array:
            rays = np.c_[np.zeros((len(ends), 2)), ends]
            return np.asarray(open_shares(moved(rays, self.from_ground), panes, PASSED_M / 2))

        spans = view.spans.copy()
        spans[:, 2] = spans[:, 2] * shares_to(_tips(spans))
        is_open = shares_to(view.rays[:, 2:4]) == 1
        return replace(
            view,
            hits=view.hits[shares_to(view.hits[:, :2]) == 1],
            rays=view.rays[is_open],
            ends=view.ends[is_open],
            spans=spans[spans[:, 1] < spans[:, 2]],
        )


def _tips(spans: Array) -> Array:
    bearings_rad = (spans[:, 0] + 0.5) * SECTOR_RAD
    return np.asarray(BIN_M * spans[:, 2:3] * np.c_[np.cos(bearings_rad), np.sin(bearings_rad)])


def _shortened(rays: Array, shares: Array) -> Array:
    starts = rays[:, :2].astype(float)
    return np.asarray(np.c_[starts, starts + shares[:, None] * (rays[:, 2:] - starts)])


def _are_movers(hits: Array, is_crossed: Array) -> Array:
    """Which hits are of a small group that has one on the track."""
    low_m = hits[is_crossed].min(axis=0) - 2 * MOVER_M
    size = ((hits[is_crossed].max(axis=0) + 2 * MOVER_M - low_m) / MOVER_CELL_M).astype(int)
    columns, rows = np.clip((hits - low_m) / MOVER_CELL_M, 0, size).astype(int).T
    picture = np.zeros(size[::-1] + 2, np.uint8)
    picture[rows, columns] = 1
    # This joins a person's two legs.
    picture = cv2.dilate(picture, np.ones((2, 2), np.uint8))
    _, labels, boxes, _ = cv2.connectedComponentsWithStats(picture)
    groups = labels[rows, columns]
    is_small = boxes[:, 2:4].max(axis=1) * MOVER_CELL_M <= MOVER_M + MOVER_CELL_M
    return np.asarray(is_small[groups] & np.isin(groups, groups[is_crossed]))
