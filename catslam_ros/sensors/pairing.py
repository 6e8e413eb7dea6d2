"""Groups the images that several cameras took at the same instant."""

import heapq
import logging
from collections import Counter, deque
from collections.abc import Sequence
from typing import Generic, TypeVar

import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.errors import CatslamError
from catslam_ros.sensors.clock import has_looped

log = logging.getLogger(__name__)

TOLERANCE_NS = 5_000_000
DEPTH = 20
HOPELESS = 10
"""So many unpaired images from every camera mean that the cameras are not synchronised."""

Item = TypeVar("Item")


class Pairer(Generic[Item]):
    """An approximate-time synchroniser, which also counts the images that find no partner."""

    def __init__(self, names: Sequence[str], depth: int = DEPTH) -> None:
        """`depth` images of each camera wait for their partners."""
        self._names = names
        self._queues: list[deque[tuple[int, Item]]] = [deque(maxlen=depth) for _ in names]
        self._unpaired_ns: list[deque[int]] = [deque(maxlen=1000) for _ in names]
        self._counts = [0] * len(names)
        self.dropped: Counter[str] = Counter()

    def add(self, camera: int, stamp_ns: int, item: Item) -> tuple[Item, ...]:
        """One item from each camera if this one completes a group, and else nothing."""
        queue, unpaired_ns = self._queues[camera], self._unpaired_ns[camera]
        if unpaired_ns and has_looped(unpaired_ns[-1], stamp_ns):
            queue.clear()
            unpaired_ns.clear()
        queue.append((stamp_ns, item))
        unpaired_ns.append(stamp_ns)
        self._counts[camera] += 1
        if not all(self._queues):
            return ()
        gaps = [[other_ns - stamp_ns for other_ns, _ in queue] for queue in self._queues]
        nearest = [min(row, key=abs) for row in gaps]
        if max(nearest) - min(nearest) >= TOLERANCE_NS:
            return ()
        slots = (row.index(gap) for row, gap in zip(gaps, nearest, strict=True))
        return tuple(self._take(number, slot) for number, slot in enumerate(slots))

    def complaint(self) -> str | None:
        """What to say if the latest images of every camera have found no partner."""
        if min(map(len, self._unpaired_ns)) < HOPELESS:
            return None
        counts = ", ".join(
            f"{n} on {name}" for n, name in zip(self._counts, self._names, strict=True)
        )
        recent_ns = [list(unpaired)[-DEPTH:] for unpaired in self._unpaired_ns]
        return f"images do not pair ({counts}): {_describe_gap(recent_ns)}"

    def _take(self, camera: int, slot: int) -> Item:
        stamp_ns, item = self._queues[camera][slot]
        del self._queues[camera][slot]
        unpaired_ns = self._unpaired_ns[camera]
        while unpaired_ns and unpaired_ns[0] <= stamp_ns:
            if unpaired_ns.popleft() < stamp_ns:
                self.dropped[f"images on {self._names[camera]} with no partner"] += 1
        return item


def find_groups(streams: Sequence[Sequence[int] | Array]) -> list[list[int]]:
    """For each camera's rising stamps, the indices of those that `Pairer` puts in a group."""
    if len(streams) == 1:
        return [list(range(len(streams[0])))]
    pairer = Pairer[int]([""] * len(streams))
    rows = [[(int(ns), camera, i) for i, ns in enumerate(s)] for camera, s in enumerate(streams)]
    groups = [g for ns, camera, i in heapq.merge(*rows) if (g := pairer.add(camera, ns, i))]
    return [[group[camera] for group in groups] for camera in range(len(streams))]


def check_groups(streams: Sequence[Sequence[int]], groups: int, what: str) -> None:
    """Refuse a recording whose cameras made no group, and warn if some images have none."""
    counts = " and ".join(str(len(stamps)) for stamps in streams)
    if not all(map(len, streams)):
        raise CatslamError(f"{what} have {counts} images; every camera needs some")
    if not groups:
        raise CatslamError(f"{what} have {counts} images, but {_describe_gap(streams)}, or use one")
    if groups < max(map(len, streams)):
        log.warning("%s have %s images, of which %d go together", what, counts, groups)


def group_stamps(streams: Sequence[Sequence[int]], what: str) -> list[list[int]]:
    """`find_groups`, checked."""
    groups = find_groups(streams)
    check_groups(streams, len(groups[0]), what)
    return groups


def typical_gap_ns(streams: Sequence[Sequence[int]]) -> float:
    """From an image of the first camera to the nearest of the camera that is furthest off."""
    first, *others = (np.sort(np.array(stamps, np.int64)) for stamps in streams)
    nearest = (o[np.searchsorted(o[:-1] + np.diff(o) // 2, first)] for o in others)
    return float(max(np.median(np.abs(stamps - first)) for stamps in nearest))


def _describe_gap(streams: Sequence[Sequence[int]]) -> str:
    gap_ns = typical_gap_ns(streams)
    return (
        f"their stamps are typically {gap_ns / 1e6:.1f} ms apart, and must be within "
        f"{TOLERANCE_NS / 1e6:g} ms; trigger the cameras together"
    )
