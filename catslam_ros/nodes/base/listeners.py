"""Whether a publisher is matched yet. What it sends earlier is lost, even if it is reliable."""

from collections.abc import Set

from rclpy.node import Node
from rclpy.publisher import Publisher


def reaches(node: Node, publisher: Publisher, names: Set[str]) -> bool:
    """Whether DDS has matched the nodes of these names, which can take it seconds.

    A count alone would not do: a node may subscribe twice, and so may anyone who looks on.
    """
    found = {end.node_name for end in node.get_subscriptions_info_by_topic(publisher.topic_name)}
    return names <= found and publisher.get_subscription_count() >= len(names)
