"""A subscription to someone else's topic, which follows its publishers' reliability."""

import time
from collections.abc import Callable
from typing import Any

from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy
from rclpy.qos_overriding_options import QoSOverridingOptions

from catslam_ros.nodes import topics

SILENCE_S = 3.0


class Input:
    """A reliable subscription hears nothing from a best-effort publisher, and a best-effort one
    loses large messages. So it is reliable for as long as every publisher is.
    """

    def __init__(
        self,
        node: Node,
        kind: type,
        topic: str,
        callback: Callable[[Any], None],
        depth: int | None,
        optional: bool,
    ) -> None:
        """With no `depth`, nothing is ever dropped."""
        self._node, self._kind, self._topic, self._callback = node, kind, topic, callback
        self._depth, self._optional = depth, optional
        self._reliable = True
        self._heard = time.monotonic()
        self._subscription = self._subscribe()
        self.name: str = self._subscription.topic_name

    def close(self) -> None:
        self._node.destroy_subscription(self._subscription)

    def follow_publishers(self) -> None:
        publishers = self._node.get_publishers_info_by_topic(self.name)
        reliable = all(p.qos_profile.reliability == ReliabilityPolicy.RELIABLE for p in publishers)
        if publishers and reliable != self._reliable and not self._is_overridden():
            self.close()
            self._reliable = reliable
            self._subscription = self._subscribe()

    def complaint(self) -> str | None:
        """What to say if the topic is silent."""
        if self._optional or time.monotonic() - self._heard < SILENCE_S:
            return None
        package, _, _ = self._kind.__module__.partition(".")
        kind = f"{package}/msg/{self._kind.__name__}"
        others = [
            name
            for name, kinds in self._node.get_topic_names_and_types()
            if kind in kinds and name != self.name and self._node.count_publishers(name)
        ]
        hint = f"remap it to one of {', '.join(others)}" if others else f"no other topic has {kind}"
        return f"{self.name} is silent; {hint}"

    def _is_overridden(self) -> bool:
        return bool(self._node.get_parameters_by_prefix(f"qos_overrides.{self._full_name()}"))

    def _full_name(self) -> str:
        return str(self._node.resolve_topic_name(self._topic))

    def _subscribe(self) -> Any:
        reliability = (
            ReliabilityPolicy.RELIABLE if self._reliable else ReliabilityPolicy.BEST_EFFORT
        )
        history = {"depth": self._depth} if self._depth else {"history": topics.LOSSLESS.history}
        options = QoSOverridingOptions.with_default_policies() if self._is_overridden() else None
        return self._node.create_subscription(
            self._kind,
            self._topic,
            self._receive,
            QoSProfile(reliability=reliability, **history),
            qos_overriding_options=options,
        )

    def _receive(self, message: Any) -> None:
        self._heard = time.monotonic()
        self._callback(message)
