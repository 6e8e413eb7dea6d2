"""Pairs images with message_filters where ROS provides it, and else with our own pairer."""

import time
from collections import deque
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

import numpy as np

from catslam_ros.nodes.base.health import Health
from catslam_ros.sensors.jumps import has_looped
from catslam_ros.sensors.messages import stamp_ns
from catslam_ros.sensors.pairing import TOLERANCE_NS, Pairer

HOPELESS, HOPELESS_S = 10, 5.0
"""So many unpaired images from every camera, and so long with no pair, is not mere shedding."""


class FilterPairer:
    """`Pairer`, by message_filters."""

    def __init__(self, cameras: int, depth: int, callback: Callable[..., None]) -> None:
        import message_filters

        self._filters = [message_filters.SimpleFilter() for _ in range(cameras)]
        self._synchroniser = message_filters.ApproximateTimeSynchronizer(
            self._filters, depth, TOLERANCE_NS / 1e9
        )
        # It calls back under a lock, which an exception would leave held for ever.
        self._groups: deque[tuple[Any, ...]] = deque()
        self._synchroniser.registerCallback(lambda *group: self._groups.append(group))
        self._callback = callback

    def add(self, camera: int, message: Any) -> None:
        self._filters[camera].signalMessage(message)
        while self._groups:
            self._callback(*self._groups.popleft())


class Pairing:
    """Also counts what could not be paired."""

    def __init__(
        self, names: list[str], depth: int, callback: Callable[..., None], health: Health
    ) -> None:
        self._names, self._depth, self._callback, self._health = names, depth, callback, health
        self._counts, self._paired = [0] * len(names), float("-inf")
        self._start()

    def _start(self) -> None:
        count = len(self._names)
        kind = FilterPairer if count > 1 and find_spec("message_filters") else Pairer
        self._pairer = kind(count, self._depth, self._on_group)
        self._unpaired_ns: list[deque[int]] = [deque(maxlen=1000) for _ in self._names]
        self._last_ns: dict[int, int] = {}

    def add(self, camera: int, message: Any) -> None:
        # message_filters evicts the lowest stamps, so after a loop it would keep only stale ones.
        if has_looped(self._last_ns.get(camera), stamp_ns(message)):
            self._start()
        self._counts[camera] += 1
        self._last_ns[camera] = stamp_ns(message)
        self._unpaired_ns[camera].append(stamp_ns(message))
        self._pairer.add(camera, message)
        stuck = time.monotonic() - self._paired > HOPELESS_S
        if stuck and min(map(len, self._unpaired_ns)) >= HOPELESS:
            self._complain()

    def _complain(self) -> None:
        first, *others = (list(unpaired)[-self._depth :] for unpaired in self._unpaired_ns)
        gap_ns = max(np.median(np.abs(np.subtract.outer(first, o)).min(axis=1)) for o in others)
        counts = ", ".join(
            f"{n} on {name}" for n, name in zip(self._counts, self._names, strict=True)
        )
        self._health.warn(
            f"pairing {self._names[0]}",
            f"images do not pair ({counts}): their stamps are typically {gap_ns / 1e6:.1f} ms "
            f"apart, and must be within {TOLERANCE_NS / 1e6:g} ms; trigger the cameras together",
        )

    def _on_group(self, *group: Any) -> None:
        for name, unpaired, message in zip(self._names, self._unpaired_ns, group, strict=True):
            missed = 0
            while unpaired and unpaired[0] <= stamp_ns(message):
                missed += unpaired.popleft() < stamp_ns(message)
            if missed:
                self._health.dropped(f"images on {name} with no partner", missed)
        self._paired = time.monotonic()
        self._callback(*group)
