"""`qos_overrides.TOPIC.ROLE.POLICY` parameters, named as rclcpp names them.

rclpy's own support fixes every policy once one is given, so it cannot follow a publisher.
"""

from difflib import get_close_matches
from typing import Any

from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, HistoryPolicy, QoSProfile, ReliabilityPolicy

from catslam_ros.errors import CatslamError

PREFIX = "qos_overrides."
_CHOICES: dict[str, dict[str, Any]] = {
    "reliability": {
        "reliable": ReliabilityPolicy.RELIABLE,
        "best_effort": ReliabilityPolicy.BEST_EFFORT,
    },
    "durability": {
        "volatile": DurabilityPolicy.VOLATILE,
        "transient_local": DurabilityPolicy.TRANSIENT_LOCAL,
    },
    "history": {"keep_last": HistoryPolicy.KEEP_LAST, "keep_all": HistoryPolicy.KEEP_ALL},
}
_POLICIES = [*_CHOICES, "depth"]
_MAX_DEPTH = 100_000


def parse(name: str, value: Any) -> tuple[str, str, str, Any]:
    """The topic, role, policy and value of one parameter."""
    topic, _, ending = name.removeprefix(PREFIX).partition(".")
    endings = [f"{role}.{policy}" for role in ("subscription", "publisher") for policy in _POLICIES]
    if ending not in endings or not topic.startswith("/"):
        nearest = f"{PREFIX}/{topic.lstrip('/')}.{get_close_matches(ending, endings, 1, 0)[0]}"
        raise CatslamError(f"there is no setting '{name}'; did you mean '{nearest}'?")
    role, policy = ending.split(".")
    if policy == "depth":
        if not isinstance(value, int) or not 1 <= value <= _MAX_DEPTH:
            raise CatslamError(f"setting {name} cannot be {value!r}: give 1 to {_MAX_DEPTH}")
        return topic, role, policy, value
    if str(value) not in _CHOICES[policy]:
        raise CatslamError(
            f"setting {name} cannot be {value!r}: give {' or '.join(_CHOICES[policy])}"
        )
    return topic, role, policy, _CHOICES[policy][value]


class Overrides:
    """The QoS overrides in a node's parameters."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self._given: dict[tuple[str, str], dict[str, Any]] = {}
        parameters: dict[str, Any] = node.get_parameters_by_prefix("")
        for name, parameter in parameters.items():
            if name.startswith(PREFIX) and parameter.value is not None:
                topic, role, policy, value = parse(name, parameter.value)
                self._given.setdefault((topic, role), {})[policy] = value

    def of(self, topic: str, role: str) -> dict[str, Any]:
        return self._given.get((self._node.resolve_topic_name(topic), role), {})

    def applied(self, topic: str, role: str, usual: QoSProfile | int) -> QoSProfile:
        usual = QoSProfile(depth=usual) if isinstance(usual, int) else usual
        policies = {policy: getattr(usual, policy) for policy in _POLICIES}
        return QoSProfile(**policies | self.of(topic, role))

    def complaint(self) -> str | None:
        """One file may serve many nodes, so only a topic that no node has is a mistake."""
        if not self._given:
            return None
        known = [name for name, _ in self._node.get_topic_names_and_types()]
        for topic, _ in self._given:
            if known and topic not in known:
                nearest = get_close_matches(topic, known, 1, 0)[0]
                return f"qos_overrides names {topic}, which no node uses; did you mean {nearest}?"
        return None
