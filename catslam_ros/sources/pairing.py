"""Groups the images that several cameras took at the same instant."""

from collections import deque
from collections.abc import Callable
from typing import Any

from catslam_ros.sources.messages import stamp_ns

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
