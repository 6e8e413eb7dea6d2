"""Pairs each image of one camera with the images of others that are nearest in time."""

import heapq
import logging
from collections import Counter, deque
from collections.abc import Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.errors import CatslamError
from catslam_ros.sensors.clock import has_looped

log = logging.getLogger(__name__)

TOLERANCE_NS = 5_000_000
"""The stamps of cameras that are triggered together differ by less than this."""
QUEUE_LENGTH = 20
MIN_MISSES = 10
"""So many unpaired images in a row from every camera mean that their stamps do not agree."""

Item = TypeVar("Item")


class Window(NamedTuple):
    """How long before and after an image its partner may be stamped."""

    before_ns: int
    after_ns: int
    is_optional: bool = False
    """Whether an image with no partner goes on without one."""


TRIGGERED = Window(TOLERANCE_NS, TOLERANCE_NS)
"""For cameras that are triggered together. Only here is each image used just once."""
DEPTH_WINDOW = Window(100_000_000, 100_000_000, is_optional=True)
"""Half a frame at 5 Hz. The camera's velocity carries the depth to the image's stamp."""
RIG_WINDOW = Window(490_000_000, TOLERANCE_NS)
"""A frame at 2 Hz. No image is later than the first camera's, so the odometry has passed all."""


class Pairer(Generic[Item]):
    """An approximate-time synchroniser. The first camera's images wait until the others pass them.

    So the groups depend on the stamps, and not on the order of arrival.
    """

    def __init__(self, names: Sequence[str], window: Window, length: int = QUEUE_LENGTH) -> None:
        """`length` images of each camera wait for their partners."""
        self.names = names
        self.window = window
        self.dropped: Counter[str] = Counter()
        self.misses = 0
        """How many of the first camera's images in a row have lacked a partner."""
        self._length = length
        self._queues: list[deque[tuple[int, Item]]] = [deque(maxlen=length + 1) for _ in names]
        self._heard_ns: list[deque[int]] = [deque(maxlen=QUEUE_LENGTH) for _ in names]
        self._counts: Counter[int] = Counter()
        """Each camera's images since the last whole group."""
        self._silent: set[int] = set()
        """The optional cameras that are not waited for, until they are heard again."""

    @property
    def is_waiting(self) -> bool:
        return bool(self._queues[0])

    def add(self, camera: int, stamp_ns: int, item: Item | None) -> list[tuple[Item | None, ...]]:
        """The groups that are now complete. None says that a camera has nothing at this stamp."""
        groups = self._start_again(stamp_ns) if self._has_looped(camera, stamp_ns) else []
        self._heard_ns[camera].append(stamp_ns)
        self._counts[camera] += 1
        self._silent.discard(camera)
        if item is not None:
            self._queues[camera].append((stamp_ns, item))
        while self._queues[0] and (len(self._queues[0]) > self._length or not self._awaited()):
            groups += self._take()
        return groups

    def flush(self) -> list[tuple[Item | None, ...]]:
        """Wait no longer for the cameras that have gone quiet."""
        return [group for _ in range(len(self._queues[0])) for group in self._take()]

    def complaint(self) -> str | None:
        """What to say if the latest images have found no partner, though every camera runs."""
        counts = [self._counts[camera] for camera in range(len(self.names))]
        if min(self.misses, *counts) < MIN_MISSES or self._silent:
            return None
        listed = ", ".join(f"{n} on {name}" for n, name in zip(counts, self.names, strict=True))
        return f"images do not pair ({listed}): {_describe_gap(self._heard_ns, self.window)}"

    def _has_looped(self, camera: int, stamp_ns: int) -> bool:
        return bool(self._heard_ns[camera]) and has_looped(self._heard_ns[camera][-1], stamp_ns)

    def _start_again(self, stamp_ns: int) -> list[tuple[Item | None, ...]]:
        groups = self.flush() if self._has_looped(0, stamp_ns) else []
        for camera in range(len(self.names)):
            if self._has_looped(camera, stamp_ns):
                self._queues[camera].clear()
                self._heard_ns[camera].clear()
                del self._counts[camera]
        self._silent.clear()
        return groups

    def _awaited(self) -> set[int]:
        """The cameras that may yet send something nearer to the oldest image."""
        passed_ns = self._queues[0][0][0] - TOLERANCE_NS
        others = enumerate(self._heard_ns[1:], 1)
        return {n for n, heard in others if not heard or heard[-1] <= passed_ns} - self._silent

    def _take(self) -> list[tuple[Item | None, ...]]:
        if self.window.is_optional:
            self._silent |= self._awaited()
        first = self._queues[0].popleft()
        group = [first, *(self._partner(n, first[0]) for n in range(1, len(self.names)))]
        stamps_ns = [member[0] for member in group if member]
        is_whole = len(stamps_ns) == len(group)
        if self.window == TRIGGERED:
            is_whole &= max(stamps_ns) - min(stamps_ns) < TOLERANCE_NS
            for queue in self._queues[1:] if is_whole else ():
                queue.popleft()
        self.misses = 0 if is_whole else self.misses + 1
        if is_whole:
            self._counts.clear()
        if is_whole or self.window.is_optional:
            return [tuple(member[1] if member else None for member in group)]
        self.dropped[f"images on {self.names[0]} with no partner"] += 1
        return []

    def _partner(self, camera: int, stamp_ns: int) -> tuple[int, Item] | None:
        """That camera's nearest image within the window. Those before it are forgotten."""
        queue = self._queues[camera]
        last_ns = stamp_ns + self.window.after_ns
        while len(queue) > 1 and queue[1][0] <= min(2 * stamp_ns - queue[0][0] - 1, last_ns):
            queue.popleft()
            if self.window == TRIGGERED:
                self.dropped[f"images on {self.names[camera]} with no partner"] += 1
        is_near = queue and stamp_ns - self.window.before_ns <= queue[0][0] <= last_ns
        return queue[0] if is_near else None


def find_groups(streams: Sequence[Sequence[int]], window: Window) -> Array:
    """Pair a recording's rising stamps. A row for each camera: its index in each group, or -1."""
    if len(streams) == 1:
        return np.arange(len(streams[0]))[None]
    pairer = Pairer[int]([""] * len(streams), window, max(map(len, streams)))
    rows = [[(ns, camera, i) for i, ns in enumerate(s)] for camera, s in enumerate(streams)]
    groups = [group for ns, camera, i in heapq.merge(*rows) for group in pairer.add(camera, ns, i)]
    indices = [-1 if i is None else i for group in groups + pairer.flush() for i in group]
    return np.array(indices, int).reshape(-1, len(streams)).T


def check_groups(
    streams: Sequence[Sequence[int]], groups: Array, window: Window, what: str
) -> None:
    """Refuse a recording whose cameras made no whole group, and warn if some images have none."""
    counts = " and ".join(str(len(stamps)) for stamps in streams)
    whole = np.count_nonzero((groups >= 0).all(axis=0))
    if not all(map(len, streams)):
        raise CatslamError(f"{what} have {counts} images; every camera needs some")
    if not whole:
        raise CatslamError(
            f"{what} have {counts} images, which do not pair: {_describe_gap(streams, window)}"
        )
    if whole < max(map(len, streams if window == TRIGGERED else streams[:1])):
        log.warning("%s have %s images, of which %d go together", what, counts, whole)


def group_stamps(streams: Sequence[Sequence[int]], window: Window, what: str) -> list[list[int]]:
    """`find_groups`, checked."""
    groups = find_groups(streams, window)
    check_groups(streams, groups, window, what)
    return list(groups.tolist())


def _describe_gap(streams: Sequence[Sequence[int]], window: Window) -> str:
    """From an image of the first camera to the nearest of the camera that is furthest off."""
    first, *others = (np.sort(np.array(stamps, np.int64)) for stamps in streams)
    nearest = (o[np.searchsorted(o[:-1] + np.diff(o) // 2, first)] for o in others)
    gap_ns = max(np.median(np.abs(stamps - first)) for stamps in nearest)
    triggered = window == TRIGGERED
    fix = "trigger the cameras together, or use one" if triggered else "put them on one clock"
    return (
        f"their stamps are typically {gap_ns / 1e6:.1f} ms apart, and must be within "
        f"{window.before_ns / 1e6:g} ms; {fix}"
    )
