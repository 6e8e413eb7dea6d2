"""Groups the images that several cameras took at the same instant."""

import logging
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from catslam_ros.errors import CatslamError
from catslam_ros.sensors.messages import stamp_ns

log = logging.getLogger(__name__)

TOLERANCE_NS = 5_000_000


class Pairer:
    """Calls back with one message from each camera, as soon as their stamps nearly agree."""

    def __init__(self, cameras: int, depth: int, callback: Callable[..., None]) -> None:
        self._queues: list[deque[Any]] = [deque(maxlen=depth) for _ in range(cameras)]
        self._callback = callback

    def add(self, camera: int, message: Any) -> None:
        self._queues[camera].append(message)
        if not all(self._queues):
            return
        wanted_ns = stamp_ns(message)
        gaps = [[stamp_ns(other) - wanted_ns for other in queue] for queue in self._queues]
        nearest = [min(row, key=abs) for row in gaps]
        if max(nearest) - min(nearest) >= TOLERANCE_NS:
            return
        group = []
        for queue, row, gap in zip(self._queues, gaps, nearest, strict=True):
            group.append(queue[row.index(gap)])
            del queue[row.index(gap)]
        self._callback(*group)


def group_stamps(streams: Sequence[Sequence[int]], what: str) -> list[list[int]]:
    """For each camera's rising stamps, the indices of those that all the cameras share."""
    cameras = [np.array(stream, np.int64) for stream in streams]
    counts = " and ".join(str(len(stamps)) for stamps in cameras)
    if not all(map(len, cameras)):
        raise CatslamError(f"{what} have {counts} images; every camera needs some")
    nearest = np.array(
        [np.searchsorted(stamps[:-1] + np.diff(stamps) // 2, cameras[0]) for stamps in cameras]
    )
    gaps_ns = np.ptp([stamps[row] for stamps, row in zip(cameras, nearest, strict=True)], axis=0)
    groups = nearest[:, gaps_ns < TOLERANCE_NS]
    groups = groups[:, (np.diff(groups, prepend=-1) > 0).all(axis=0)]
    if not groups.size:
        raise CatslamError(
            f"{what} have {counts} images, but their stamps are typically "
            f"{np.median(gaps_ns) / 1e6:.0f} ms apart and never within {TOLERANCE_NS / 1e6:g} ms; "
            "synchronise the cameras, or use one"
        )
    if groups.shape[1] < max(map(len, cameras)):
        log.warning("%s have %s images, of which %d go together", what, counts, groups.shape[1])
    return list(groups.tolist())
