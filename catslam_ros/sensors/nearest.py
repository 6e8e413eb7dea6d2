"""Joins each image of one camera with the nearest in time of others that are not in step."""

import logging
from collections import Counter, deque
from collections.abc import Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.errors import CatslamError
from catslam_ros.sensors.clock import has_looped
from catslam_ros.sensors.pairing import DEPTH, HOPELESS, TOLERANCE_NS, typical_gap_ns

log = logging.getLogger(__name__)

Item = TypeVar("Item")


class Reach(NamedTuple):
    """How long before and after an image its partner may be stamped."""

    before_ns: int
    after_ns: int
    is_optional: bool
    """Whether an image with no partner goes on without one."""


OF_DEPTH = Reach(100_000_000, 100_000_000, is_optional=True)
"""Half a frame at 5 Hz. The camera's velocity carries the depth to the image's stamp."""
OF_RIG = Reach(490_000_000, TOLERANCE_NS, is_optional=False)
"""A frame at 2 Hz. No image is later than the first camera's, so the odometry has passed all."""


def find_nearest(first_ns: Array, other_ns: Array, reach: Reach) -> Array:
    """For each of the first stamps, the index of the nearest other one, or -1. Both rise."""
    if not len(other_ns):
        return np.full(len(first_ns), -1)
    nearest = np.searchsorted(other_ns[:-1] + np.diff(other_ns) // 2, first_ns)
    nearest -= (other_ns[nearest] > first_ns + reach.after_ns) & (nearest > 0)
    lags_ns = other_ns[nearest] - first_ns
    return np.where((-reach.before_ns <= lags_ns) & (lags_ns <= reach.after_ns), nearest, -1)


def nearest_groups(streams: Sequence[Array], reach: Reach) -> list[Array]:
    """For each camera's rising stamps, the indices of those that `NearestPairer` puts in groups."""
    first, *others = streams
    rows = np.array([np.arange(len(first)), *(find_nearest(first, o, reach) for o in others)])
    return list(rows if reach.is_optional else rows[:, (rows >= 0).all(axis=0)])


def check_nearest(streams: Sequence[Sequence[int]], groups: int, reach: Reach, what: str) -> None:
    """Refuse a recording whose cameras made no whole group, and warn if some images have none."""
    if not groups:
        raise CatslamError(f"{what} do not pair: {describe_lag(streams, reach)}")
    if groups < len(streams[0]):
        log.warning(
            "%s: %d of %d images have no partner", what, len(streams[0]) - groups, len(streams[0])
        )


def lags_of(stamps_ns: Sequence[int]) -> tuple[int, ...]:
    """Each stamp less the first, or none if the cameras were triggered together."""
    lags_ns = (int(stamp_ns - stamps_ns[0]) for stamp_ns in stamps_ns)
    late_ns = tuple(lag_ns if lag_ns < -TOLERANCE_NS else 0 for lag_ns in lags_ns)
    return late_ns if any(late_ns) else ()


def describe_lag(streams: Sequence[Sequence[int]], reach: Reach) -> str:
    return (
        f"their stamps are typically {typical_gap_ns(streams) / 1e6:.1f} ms apart, and must be "
        f"within {reach.before_ns / 1e6:g} ms; put them on one clock"
    )


class NearestPairer(Generic[Item]):
    """`find_nearest` for messages as they arrive. An image waits until the others pass it."""

    def __init__(self, names: Sequence[str], reach: Reach, depth: int = DEPTH) -> None:
        """`depth` images of each camera wait for their partners."""
        self._names, self._reach, self._depth = names, reach, depth
        self._queues: list[deque[tuple[int, Item]]] = [deque(maxlen=depth + 1) for _ in names]
        self._heard_ns: list[deque[int]] = [deque(maxlen=DEPTH) for _ in names]
        self._silent: set[int] = set()
        """The optional cameras that are not waited for, until they are heard again."""
        self._misses = 0
        self.dropped: Counter[str] = Counter()

    @property
    def is_waiting(self) -> bool:
        return bool(self._queues[0])

    def add(self, camera: int, stamp_ns: int, item: Item | None) -> list[tuple[Item | None, ...]]:
        """The groups that are now complete. None says that a camera has nothing at this stamp."""
        groups = self._start_again(stamp_ns) if self._has_looped(camera, stamp_ns) else []
        self._heard_ns[camera].append(stamp_ns)
        self._silent.discard(camera)
        if item is not None:
            self._queues[camera].append((stamp_ns, item))
        while self._queues[0] and (len(self._queues[0]) > self._depth or not self._awaited()):
            groups += self._take()
        return groups

    def flush(self) -> list[tuple[Item | None, ...]]:
        """Wait no longer for the cameras that have gone quiet."""
        return [group for _ in range(len(self._queues[0])) for group in self._take()]

    def complaint(self) -> str | None:
        """What to say if the latest images have found no partner, though every camera runs."""
        if self._misses < HOPELESS or min(map(len, self._heard_ns)) < HOPELESS or self._silent:
            return None
        lag = describe_lag(self._heard_ns, self._reach)
        return f"the images of {' and '.join(self._names)} do not pair: {lag}"

    def _has_looped(self, camera: int, stamp_ns: int) -> bool:
        return bool(self._heard_ns[camera]) and has_looped(self._heard_ns[camera][-1], stamp_ns)

    def _start_again(self, stamp_ns: int) -> list[tuple[Item | None, ...]]:
        groups = self.flush() if self._has_looped(0, stamp_ns) else []
        for camera in range(len(self._names)):
            if self._has_looped(camera, stamp_ns):
                self._queues[camera].clear()
                self._heard_ns[camera].clear()
        self._silent.clear()
        return groups

    def _awaited(self) -> set[int]:
        """The cameras that may yet send something nearer to the oldest image."""
        passed_ns = self._queues[0][0][0] - TOLERANCE_NS
        others = enumerate(self._heard_ns[1:], 1)
        return {n for n, heard in others if not heard or heard[-1] <= passed_ns} - self._silent

    def _take(self) -> list[tuple[Item | None, ...]]:
        if self._reach.is_optional:
            self._silent |= self._awaited()
        stamp_ns, item = self._queues[0].popleft()
        group: list[Item | None] = [item]
        first_ns, last_ns = stamp_ns - self._reach.before_ns, stamp_ns + self._reach.after_ns
        for queue in self._queues[1:]:
            while len(queue) > 1 and queue[1][0] <= min(2 * stamp_ns - queue[0][0] - 1, last_ns):
                queue.popleft()
            is_near = bool(queue) and first_ns <= queue[0][0] <= last_ns
            group.append(queue[0][1] if is_near else None)
        is_whole = all(member is not None for member in group)
        self._misses = 0 if is_whole else self._misses + 1
        if is_whole or self._reach.is_optional:
            return [tuple(group)]
        self.dropped[f"images on {self._names[0]} with no partner"] += 1
        return []
