"""Pairs images with message_filters where ROS provides it, and else with our own pairer."""

from collections import deque
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

import numpy as np

from catslam_ros.nodes.health import Health
from catslam_ros.sources.messages import stamp_ns
from catslam_ros.sources.pairing import TOLERANCE_NS, Pairer


class FilterPairer:
    """`Pairer`, by message_filters."""

    def __init__(self, cameras: int, depth: int, callback: Callable[..., None]) -> None:
        import message_filters

        self._filters = [message_filters.SimpleFilter() for _ in range(cameras)]
        self._synchroniser = message_filters.ApproximateTimeSynchronizer(
            self._filters, depth, TOLERANCE_NS / 1e9
        )
        self._synchroniser.registerCallback(callback)

    def add(self, camera: int, message: Any) -> None:
        self._filters[camera].signalMessage(message)


class Pairing:
    """Also counts what could not be paired."""

    def __init__(
        self, names: list[str], depth: int, callback: Callable[..., None], health: Health
    ) -> None:
        self._names, self._depth, self._callback, self._health = names, depth, callback, health
        kind = FilterPairer if len(names) > 1 and find_spec("message_filters") else Pairer
        self._pairer = kind(len(names), depth, self._on_group)
        self._unpaired_ns: list[deque[int]] = [deque(maxlen=1000) for _ in names]
        self._counts = [0] * len(names)

    def add(self, camera: int, message: Any) -> None:
        self._counts[camera] += 1
        self._unpaired_ns[camera].append(stamp_ns(message))
        self._pairer.add(camera, message)
        first, last = self._unpaired_ns[0], self._unpaired_ns[-1]
        if min(len(first), len(last)) >= self._depth:
            gaps = np.subtract.outer(list(first)[-self._depth :], list(last)[-self._depth :])
            counts = ", ".join(
                f"{n} on {name}" for n, name in zip(self._counts, self._names, strict=True)
            )
            self._health.warn(
                f"pairing {self._names[0]}",
                f"images do not pair ({counts}): their stamps are typically "
                f"{np.median(np.abs(gaps).min(axis=1)) / 1e6:.1f} ms apart, and must be within "
                f"{TOLERANCE_NS / 1e6:g} ms; trigger the cameras together",
            )

    def _on_group(self, *group: Any) -> None:
        for name, unpaired, message in zip(self._names, self._unpaired_ns, group, strict=True):
            missed = 0
            while unpaired and unpaired[0] <= stamp_ns(message):
                missed += unpaired.popleft() < stamp_ns(message)
            if missed:
                self._health.dropped(f"images on {name} with no partner", missed)
        self._callback(*group)
