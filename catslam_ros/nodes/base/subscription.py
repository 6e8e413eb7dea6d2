"""A subscription to an external topic, which follows its publishers and counts what it drops."""

import time
from collections.abc import Callable, Sequence
from typing import Any

from rclpy.exceptions import InvalidTopicNameException
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, HistoryPolicy, QoSProfile, ReliabilityPolicy
from rclpy.validate_topic_name import validate_topic_name

from catslam_ros.errors import CatslamError
from catslam_ros.nodes.base.health import Health
from catslam_ros.nodes.base.qos import Overrides
from catslam_ros.nodes.base.reader import Batch, Reader

SILENCE_S = 3.0
BACKLOG = 8
"""DDS drops silently, so it is given this many times the depth, and we drop and count instead."""


class Input:
    """A subscription whose reliability follows its publishers'.

    A reliable subscription receives nothing from a best-effort publisher, and a best-effort one
    loses large messages. So it is reliable for as long as every publisher is.
    """

    def __init__(
        self,
        node: Node,
        health: Health,
        overrides: Overrides,
        choices: Sequence[tuple[type, str]],
        callback: Callable[[Any], None],
        depth: int | None,
        optional: bool,
        lazy: bool,
    ) -> None:
        """With no `depth`, nothing is ever dropped."""
        try:
            validate_topic_name(choices[0][1])
        except InvalidTopicNameException:
            fix = "use letters, digits, _ and /"
            raise CatslamError(f"'{choices[0][1]}' cannot be a topic's name; {fix}") from None
        self._node = node
        self._health = health
        self._overrides = overrides
        self._callback = callback
        self._depth = depth
        self._optional = optional
        self._lazy = lazy
        self.choices = choices
        """Types and topics. The first that has a publisher is taken."""
        self.fix = ""
        """What else to try if it has never been heard."""
        self._heard = time.monotonic()
        self._ever_heard = False
        self._subscribe(*(self._on_offer() or (*choices[0], True, False)))

    def close(self) -> None:
        self._reader.close()

    def wake(self) -> None:
        """Let a lazy input deliver what it has, or else its next message."""
        self._reader.gate.is_open = True

    def read(self) -> None:
        """Deliver what it has now."""
        if batch := self._reader.take():
            self._receive(batch)

    def expect(self) -> None:
        """Report its silence from now on, though it was optional."""
        if self._optional:
            self._optional = False
            self._heard = time.monotonic()

    @property
    def is_awaited(self) -> bool:
        return not self._optional and (not self._ever_heard or self._silent_s() > SILENCE_S)

    def follow_publishers(self) -> None:
        # Messages may be queued because this node was busy, and then the topic is not silent.
        if self._silent_s() >= 1.0:
            self.read()
        if self._ever_heard and self._silent_s() < 1.0 and self._current[:2] in self.choices:
            return
        wanted = self._on_offer()
        if wanted is None and self._current[:2] not in self.choices:
            wanted = *self.choices[0], True, False
        if wanted and wanted != self._current:
            self.close()
            self._subscribe(*wanted)

    def complaint(self) -> str | None:
        """The warning to give if the topic is silent."""
        if self._optional or self._silent_s() < SILENCE_S:
            return None
        node = self._node
        kinds = dict.fromkeys(_type_name(kind) for kind, _ in self.choices)
        offers = node.get_publishers_info_by_topic(self.name)
        if any(offer.topic_type in kinds for offer in offers):
            also = ", and qos_overrides" if self._overrides.of(self.topic, "subscription") else ""
            hint = f"check its publisher, {offers[0].node_name}{also}"
        else:
            hint = f"it is a {offers[0].topic_type}" if offers else "nothing publishes it"
        if self.fix and not self._ever_heard:
            hint += f"; {self.fix}"
        others = [
            name
            for name, types in node.get_topic_names_and_types()
            if kinds.keys() & types and name != self.name and node.count_publishers(name)
        ]
        listed = ", ".join(others) or "none"
        return f"{self.name} is silent: {hint}. Other topics of type {' or '.join(kinds)}: {listed}"

    def _silent_s(self) -> float:
        return time.monotonic() - self._heard

    def _on_offer(self) -> tuple[type, str, bool, bool] | None:
        for kind, topic in self.choices:
            found = self._node.get_publishers_info_by_topic(self._node.resolve_topic_name(topic))
            if offers := [p.qos_profile for p in found if p.topic_type == _type_name(kind)]:
                reliable = all(o.reliability == ReliabilityPolicy.RELIABLE for o in offers)
                # A calibration may be sent only once. Old images and scans are of no use.
                latched = all(o.durability == DurabilityPolicy.TRANSIENT_LOCAL for o in offers)
                return kind, topic, reliable, latched and self._optional
        return None

    def _subscribe(self, kind: type, topic: str, reliable: bool, latched: bool) -> None:
        usual = QoSProfile(
            history=HistoryPolicy.KEEP_LAST if self._depth else HistoryPolicy.KEEP_ALL,
            depth=self._depth or 1,
            reliability=ReliabilityPolicy.RELIABLE if reliable else ReliabilityPolicy.BEST_EFFORT,
            durability=DurabilityPolicy.TRANSIENT_LOCAL if latched else DurabilityPolicy.VOLATILE,
        )
        profile = self._overrides.applied(topic, "subscription", usual)
        self._kept = profile.depth if profile.history == HistoryPolicy.KEEP_LAST else None
        if not self._optional:
            profile.depth *= BACKLOG
        self._reader = Reader(self._node, kind, topic, profile, self._receive)
        self._current = kind, topic, reliable, latched
        self.topic = topic
        """As it was asked for."""
        self.name = self._reader.name
        """In full, and remapped."""

    def _receive(self, batch: Batch) -> None:
        self._reader.gate.is_open = not self._lazy
        kept = batch[-(self._kept or 0) :]
        if not self._optional:
            self._health.queued(f"messages on {self.name}", len(kept), kept[0][0])
            if len(batch) > len(kept):
                why = f"messages on {self.name}, shed because this node is overloaded"
                self._health.dropped(why, len(batch) - len(kept))
        self._health.deliver(kept, self._callback)
        self._heard = time.monotonic()
        self._ever_heard = True


def _type_name(kind: type) -> str:
    return f"{kind.__module__.partition('.')[0]}/msg/{kind.__name__}"
