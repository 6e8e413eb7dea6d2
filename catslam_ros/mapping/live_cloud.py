"""A map's point cloud, kept up to date with a graph that grows and relaxes."""

from collections import deque
from dataclasses import replace

import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry.clouds import Cloud
from catslam_ros.mapping.map_cloud import CloudBuilder, place
from catslam_ros.mapping.shown_poses import ShownPoses
from catslam_ros.records.keyframes import KeyframeCloud

MAX_POINTS = 500_000
MAX_HELD_POINTS = 8_000_000


class LiveCloud:
    """It is drawn only when asked, and from the start whenever a keyframe in it has moved."""

    def __init__(self) -> None:
        self.points = CloudBuilder(MAX_POINTS)
        self._held: dict[tuple[int, bool], KeyframeCloud] = {}
        """By kept keyframe, and whether it is that one's latest revisit."""
        self._held_points = 0
        self._stride = 1
        self._shown = ShownPoses()
        self._newest: tuple[Array, Pose] | None = None
        self._undrawn: set[tuple[int, bool]] = set()
        self._has_changed = False
        self._plan: deque[tuple[Pose, Cloud]] = deque()

    @property
    def is_whole(self) -> bool:
        """Whether it shows the whole graph as it was at one time."""
        return not self._plan

    def add(self, part: KeyframeCloud) -> None:
        key = part.keyframe, part.is_revisit
        if before := self._held.get(key):
            if before.index > part.index:
                return
            self._held_points -= len(before.cloud)
        self._held[key] = held = _thinned(part, self._stride)
        self._held_points += len(held.cloud)
        self._undrawn.add(key)
        self._has_changed = True
        if self._held_points > MAX_HELD_POINTS:
            self._held = {key: _thinned(value, 2) for key, value in self._held.items()}
            self._held_points = sum(len(value.cloud) for value in self._held.values())
            self._stride *= 2

    def move(self, indices: Array, map_from_base: Pose) -> None:
        """Give every kept keyframe that is to be shown."""
        self._newest = indices, map_from_base
        self._has_changed = True

    def draw_next(self) -> bool:
        """Draw one keyframe, if any is due. A redraw is finished before another is begun."""
        is_erased = False
        if not self._plan and self._has_changed and self._newest:
            self._has_changed = False
            is_erased = self._make_plan(*self._newest)
        if not self._plan:
            return is_erased
        self.points.add(place(*self._plan.popleft()))
        return True

    def _make_plan(self, indices: Array, map_from_base: Pose) -> bool:
        before = self._shown.indices
        moved, gone = self._shown.update(indices, map_from_base)
        if is_erased := bool(gone or np.isin(moved, before).any()):
            self.points = CloudBuilder(MAX_POINTS)
            self._undrawn = set(self._held)
            self._shown = ShownPoses()
            self._shown.update(indices, map_from_base)
        for key in sorted(self._undrawn):
            if (pose := self._shown.get(key[0])) is not None:
                self._undrawn.remove(key)
                part = self._held[key]
                self._plan.append((pose @ part.keyframe_from_base, part.cloud))
        return is_erased


def _thinned(part: KeyframeCloud, stride: int) -> KeyframeCloud:
    return replace(part, cloud=every(part.cloud, stride))


def every(cloud: Cloud, stride: int) -> Cloud:
    """A copy with every `stride`th point, and no misses."""
    misses = {name: getattr(cloud, name)[:0].copy() for name in ("misses", "miss_origin_rows")}
    names = vars(cloud).keys() - {"origins", *misses}
    return replace(cloud, **misses, **{n: getattr(cloud, n)[::stride].copy() for n in names})
