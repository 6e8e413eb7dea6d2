"""An occupancy grid of one floor, which follows its keyframes as they come, move and go."""

import math
from bisect import bisect_left, insort
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import cv2
import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.config import MappingConfig
from catslam_ros.mapping.occupancy.placing import ESCORT_M, MOVER_REACH_M, Placed
from catslam_ros.mapping.occupancy.segments import NO_SEGMENTS
from catslam_ros.mapping.occupancy.sighting import Sighting
from catslam_ros.mapping.occupancy.tiles import SIDE, Key, Tiles
from catslam_ros.records.grids import UNKNOWN, Grid

PASS_M = 6.0
PASS_KEYFRAMES = 40
"""The track and the panes of so much of a drive, before and after a keyframe, bear on it."""
MAX_STEP_M = 2.5
"""Between keyframes that are further apart, the robot's way is not known."""


@dataclass(eq=False)
class _Entry:
    placed: Placed
    is_linked: bool
    place_m: tuple[float, float]
    keys: list[Key] = field(default_factory=list)
    bounds_m: Array = field(default_factory=lambda: np.zeros((0, 2)))
    is_drawn: bool = False
    escorts: list[tuple[float, ...]] = field(default_factory=list)
    """As they were known when it was drawn."""


class GridBuilder:
    """Keyframes are drawn in the order of their indices, and a change redraws only its own tiles.

    Beyond `max_cells`, the size of the cells doubles.
    """

    def __init__(self, config: MappingConfig, max_cells: int) -> None:
        self._config = config
        self._max_cells = max_cells
        self._entries: dict[int, _Entry] = {}
        self._order: list[int] = []
        self._start(config.cell_m)

    def _start(self, cell_m: float) -> None:
        self.cell_m = cell_m
        self._tiles = Tiles(cell_m, self._config.headroom_m)
        self._cells: dict[Key, Array] = {}
        self._users = defaultdict[Key, set[int]](set)
        """The keyframes that touch each tile."""
        self._newest: dict[Key, int] = {}
        """The last that was drawn in it."""
        self._extent_m = np.zeros((0, 2))
        self._due = set(self._entries)
        self._stale: set[Key] = set()
        self._touched: set[Key] = set()
        self._plan: deque[tuple[Placed, Array, Array, Array, set[Key]]] = deque()

    @property
    def undrawn(self) -> int:
        """How many keyframes it has yet to draw before the grid is that of one moment."""
        return len(self._plan)

    @property
    def is_current(self) -> bool:
        return not (self._plan or self._due or self._stale)

    def put(self, index: int, map_from_base: Pose, sighting: Sighting, is_linked: bool) -> None:
        """Add or move a keyframe. `is_linked` says that the robot drove there from `index - 1`."""
        self.remove(index)
        x_m, y_m = map_from_base[:2, 3].tolist()
        self._entries[index] = _Entry(Placed(sighting, map_from_base), is_linked, (x_m, y_m))
        insort(self._order, index)
        self._due.add(index)

    def remove(self, index: int, is_erased: bool = True) -> None:
        """Unless it `is_erased`, what the keyframe drew stays until its tiles are redrawn."""
        if not (entry := self._entries.pop(index, None)):
            return
        del self._order[bisect_left(self._order, index)]
        self._due.discard(index)
        for key in entry.keys:
            self._users[key].discard(index)
        if is_erased and entry.is_drawn:
            self._stale.update(entry.keys)

    def draw_next(self) -> bool:
        """Draw one keyframe, if any is due. A redraw is finished before another is begun."""
        if not self._plan:
            if self.is_current:
                return False
            self._make_plan()
        if self._plan:
            placed, step, track, panes, keys = self._plan.popleft()
            self._tiles.draw(placed.without_movers(track).cut_at(panes), step, keys)
        return True

    def draw_all(self) -> None:
        while self.draw_next():
            pass

    def drawn_grid(self) -> Grid:
        """Cut to what is known, or a single unknown cell. Nothing may be `undrawn`."""
        for key in self._touched:
            self._cells.pop(key, None)
            if tile := self._tiles.by_key.get(key):
                self._cells[key] = tile.cells()
        self._touched.clear()
        corners = SIDE * np.array([*self._cells] or [(0, 0)])
        least = corners.min(axis=0)
        cells = np.full((corners.max(axis=0) - least + SIDE)[::-1], UNKNOWN, np.int8)
        for (x, y), part in zip((corners - least).tolist(), self._cells.values(), strict=False):
            cells[y : y + SIDE, x : x + SIDE] = part
        left, bottom, width, height = cv2.boundingRect((cells != UNKNOWN).view(np.uint8))
        x_m, y_m = ((least + np.array([left, bottom])) * self.cell_m).tolist()
        known = cells[bottom : bottom + max(height, 1), left : left + max(width, 1)]
        return Grid(known, self.cell_m, (x_m, y_m))

    def _make_plan(self) -> None:
        while not self._register():
            self._start(2 * self.cell_m)
        for index in self._due:
            self._stale.update(
                k for k in self._entries[index].keys if self._newest.get(k, -1) > index
            )
            self._revise_neighbours(index)
        keys = {index: set(self._entries[index].keys) for index in self._due}
        for key in self._stale:
            self._tiles.by_key.pop(key, None)
            for index in self._users[key]:
                keys.setdefault(index, set()).add(key)
        self._touched |= self._stale
        for index in sorted(keys):
            entry = self._entries[index]
            entry.is_drawn = True
            around = [index, *self._neighbours(index)]
            entry.escorts = self._escorts(index)
            steps = filter(None, map(self._step, around))
            track = np.array([entry.place_m * 2, *steps, *entry.escorts])
            panes = np.concatenate([self._entries[other].placed.panes for other in around])
            step = np.array([own]) if (own := self._step(index)) else NO_SEGMENTS
            self._plan.append((entry.placed, step, track, panes, keys[index]))
            self._newest.update(dict.fromkeys(keys[index], index))
            self._touched |= keys[index]
        self._due = set()
        self._stale = set()

    def _register(self) -> bool:
        """Find the tiles of the keyframes that are due. Returns whether the grid has room."""
        for index in self._due:
            entry = self._entries[index]
            entry.bounds_m = np.array(entry.placed.bounds())
            entry.keys = self._tiles.keys(*entry.bounds_m)
            entry.is_drawn = False
            for key in entry.keys:
                self._users[key].add(index)
        # The extent only grows, so before it decides anything it is measured again.
        return self._fits(self._due, self._extent_m) or self._fits(self._entries, np.zeros((0, 2)))

    def _fits(self, indices: Iterable[int], extent_m: Array) -> bool:
        corners_m = np.concatenate([extent_m, *(self._entries[n].bounds_m for n in indices)])
        if not len(corners_m):
            return True
        self._extent_m = np.array([corners_m.min(axis=0), corners_m.max(axis=0)])
        return bool(np.prod(np.ptp(self._extent_m, axis=0) / self.cell_m) <= self._max_cells)

    def _revise_neighbours(self, index: int) -> None:
        """A keyframe's track and panes change what those around it have drawn."""
        step = self._step(index)
        has_panes = len(self._entries[index].placed.panes) > 0
        for other in self._neighbours(index):
            entry = self._entries[other]
            if entry.is_drawn and has_panes:
                self._stale.update(entry.keys)
            elif entry.is_drawn:
                news = [escort for escort in self._escorts(other) if escort not in entry.escorts]
                news += [step] if step and entry.placed.is_crossed_by(np.array([step])) else []
                for ends_m in np.reshape(news, (-1, 2, 2)):
                    box = ends_m.min(axis=0) - MOVER_REACH_M, ends_m.max(axis=0) + MOVER_REACH_M
                    self._stale.update(self._tiles.keys(*box))

    def _escorts(self, index: int) -> list[tuple[float, ...]]:
        """Where something keeps its distance ahead or behind, as segments of no length."""
        placed = self._entries[index].placed
        if not placed.sighting.in_line:
            return []
        others = [self._entries[other].placed for other in self._neighbours(index, ESCORT_M)]
        return [place_m * 2 for place_m in placed.escorts(others)]

    def _step(self, index: int) -> tuple[float, ...] | None:
        """The segment by which the robot came to a keyframe, if that is known."""
        entry = self._entries.get(index)
        before = self._entries.get(index - 1)
        if entry and before and entry.is_linked:
            is_short = math.dist(before.place_m, entry.place_m) < MAX_STEP_M
            return before.place_m + entry.place_m if is_short else None
        return None

    def _neighbours(self, index: int, reach_m: float = PASS_M) -> Iterator[int]:
        """The keyframes of the same pass."""
        for direction in -1, 1:
            distance_m = 0.0
            for other in range(index + direction, index + direction * PASS_KEYFRAMES, direction):
                step = self._step(other + (direction < 0))
                if not step or (distance_m := distance_m + math.dist(step[:2], step[2:])) > reach_m:
                    break
                yield other
