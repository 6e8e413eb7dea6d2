"""Feeds the images of several cameras to the pairer, and reports what it cannot pair."""

import time
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any

from catslam_ros.nodes.base.health import Health
from catslam_ros.sensors.depth_messages import is_placeholder
from catslam_ros.sensors.messages import stamp_ns
from catslam_ros.sensors.pairing import TRIGGERED, Pairer

COMPLAINT_DELAY_S = 5.0
"""Shedding under overload does not leave the cameras without a group for this long."""


class Pairing:
    """The ROS side of `Pairer`, which makes every decision, as it does for a bag."""

    def __init__(
        self,
        pairer: Pairer[Any],
        on_group: Callable[[tuple[Any, ...]], None],
        health: Health,
        patience_ticks: int,
    ) -> None:
        self._pairer = pairer
        self._on_group = on_group
        self._health = health
        self._patience_ticks = patience_ticks
        self._quiet_ticks = 0
        self._last_paired = float("-inf")
        self.inputs = [_as_filter(partial(self._add, n)) for n in range(len(pairer.names))]
        """For each camera, the function that takes its messages."""

    def tick(self) -> None:
        """Stop waiting for a quiet camera, unless nothing but its next image can make a group."""
        self._quiet_ticks = self._quiet_ticks + 1 if self._pairer.is_waiting else 0
        if self._quiet_ticks > self._patience_ticks and self._pairer.window != TRIGGERED:
            self._deliver(self._pairer.flush())

    def _add(self, camera: int, message: Any) -> None:
        is_no_depth = camera and self._pairer.window.is_optional and is_placeholder(message)
        self._deliver(self._pairer.add(camera, stamp_ns(message), None if is_no_depth else message))

    def _deliver(self, groups: list[tuple[Any, ...]]) -> None:
        for group in groups:
            self._quiet_ticks = 0
            self._on_group(group)
        self._health.report_drops(self._pairer.dropped)
        if groups and not self._pairer.misses:
            self._last_paired = time.monotonic()
        is_overdue = time.monotonic() - self._last_paired > COMPLAINT_DELAY_S
        if is_overdue and (text := self._pairer.complaint()):
            self._health.warn(f"pairing {self._pairer.names}", text)


def _as_filter(callback: Callable[[Any], None]) -> Callable[[Any], None]:
    """Where ROS has message_filters, each camera's images pass through one of its filters."""
    if not find_spec("message_filters"):
        return callback
    from message_filters import SimpleFilter

    source = SimpleFilter()
    source.registerCallback(callback)
    signal: Callable[[Any], None] = source.signalMessage
    return signal
