"""A subscription that hands over all that is queued, and tells how long each message has waited."""

import time
from collections.abc import Callable
from typing import Any, TypeAlias

from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.node import Node
from rclpy.qos import QoSProfile
from rclpy.subscription import Subscription

MAX_BATCH = 5000

Batch: TypeAlias = list[tuple[float, Any]]
"""Messages, each after its time of arrival on the monotonic clock."""


class _Gate(ReentrantCallbackGroup):
    """A callback group that can be shut, so that the executor does not wake for it."""

    is_open = True

    def can_execute(self, _entity: Any) -> bool:
        return self.is_open


class Reader:
    """A subscription that is read in batches, since a turn of the executor is costly."""

    def __init__(
        self,
        node: Node,
        kind: type,
        topic: str,
        profile: QoSProfile,
        on_batch: Callable[[Batch], None] | None,
        raw: bool = False,
    ) -> None:
        """With no `on_batch` the executor never wakes for it, and its owner calls `take`."""
        self._node = node
        self._kind = kind
        self._on_batch = on_batch
        self._raw = raw
        self._emptied = time.monotonic()
        self.gate = _Gate()
        self.gate.is_open = on_batch is not None
        has_info = hasattr(Subscription, "CallbackType")  # Humble passes only the message.
        callback: Any = self._receive if has_info else lambda first: self._receive(first, {})
        self._subscription = node.create_subscription(
            kind, topic, callback, profile, callback_group=self.gate, raw=raw
        )
        self.name: str = self._subscription.topic_name
        """In full, and remapped."""

    def close(self) -> None:
        self._node.destroy_subscription(self._subscription)

    def take(self) -> Batch:
        batch: Batch = []
        with (handle := self._subscription.handle):
            while len(batch) < MAX_BATCH and (taken := handle.take_message(self._kind, self._raw)):
                batch.append((self._arrival(taken[1]), taken[0]))
        self._emptied = time.monotonic()
        return batch

    def _receive(self, first: Any, info: Any) -> None:
        assert self._on_batch
        self._on_batch([(self._arrival(info), first), *self.take()])

    def _arrival(self, info: Any) -> float:
        """DDS stamps by the wall clock, which may have been set since. Some DDS does not stamp."""
        now = time.monotonic()
        received_ns = info.get("received_timestamp")
        waited_s = (time.time_ns() - received_ns) / 1e9 if received_ns else 0.0
        return max(now - max(waited_s, 0.0), self._emptied)
