"""Feeds the images of several cameras to the pairer, and reports what it cannot pair."""

import time
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any

from catslam_ros.nodes.base.health import Health
from catslam_ros.nodes.base.stage_node import StageNode
from catslam_ros.sensors.depth_messages import is_placeholder
from catslam_ros.sensors.messages import stamp_ns
from catslam_ros.sensors.nearest import NearestPairer
from catslam_ros.sensors.pairing import Pairer

PATIENCE_TICKS, LOSSLESS_PATIENCE_TICKS = 3, 20
HOPELESS_S = 5.0
"""Shedding under overload does not leave the cameras without a group for this long."""


class Pairing:
    """The ROS side of `Pairer`, which makes every decision, as it does for a bag."""

    def __init__(
        self, names: list[str], depth: int, callback: Callable[..., None], health: Health
    ) -> None:
        self._pairer, self._callback, self._health = Pairer[Any](names, depth), callback, health
        self._subject, self._paired = f"pairing {names}", float("-inf")
        self.inputs = [_as_filter(partial(self._add, camera)) for camera in range(len(names))]
        """For each camera, the function that takes its messages."""

    def _add(self, camera: int, message: Any) -> None:
        if group := self._pairer.add(camera, stamp_ns(message), message):
            self._paired = time.monotonic()
            self._health.report_drops(self._pairer.dropped)
            self._callback(*group)
        elif time.monotonic() - self._paired > HOPELESS_S and (text := self._pairer.complaint()):
            self._health.warn(self._subject, text)


class NearestPairing:
    """The ROS side of `NearestPairer`. It stops waiting for a camera that has gone quiet."""

    def __init__(
        self,
        pairer: NearestPairer[Any],
        cameras: int,
        callback: Callable[..., None],
        node: StageNode,
    ) -> None:
        self._pairer, self._callback, self._health = pairer, callback, node.health
        self._guarded = node.guarded
        self._patience = LOSSLESS_PATIENCE_TICKS if node.config.ros.lossless else PATIENCE_TICKS
        self._quiet_ticks = 0
        self.inputs = [_as_filter(partial(self._add, camera)) for camera in range(cameras)]
        """For each camera, the function that takes its messages."""

    def tick(self) -> None:
        self._quiet_ticks = self._quiet_ticks + 1 if self._pairer.is_waiting else 0
        if self._quiet_ticks > self._patience:
            self._deliver(self._pairer.flush())

    def _add(self, camera: int, message: Any) -> None:
        item = None if camera and is_placeholder(message) else message
        self._deliver(self._pairer.add(camera, stamp_ns(message), item))

    def _deliver(self, groups: list[tuple[Any, ...]]) -> None:
        for group in groups:
            self._quiet_ticks = 0
            self._guarded(partial(self._callback, *group))()
        self._health.report_drops(self._pairer.dropped)
        if text := self._pairer.complaint():
            self._health.warn(text.partition(":")[0], text)


def _as_filter(callback: Callable[[Any], None]) -> Callable[[Any], None]:
    """Where ROS has message_filters, each camera's images pass through one of its filters."""
    if not find_spec("message_filters"):
        return callback
    from message_filters import SimpleFilter

    source = SimpleFilter()
    source.registerCallback(callback)
    signal: Callable[[Any], None] = source.signalMessage
    return signal
