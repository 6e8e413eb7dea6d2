"""A planner that keeps each loop closure as a shortcut between two places of the route.

With the nodes running: python3 examples/planner.py
"""

from contextlib import suppress

import rclpy
from catslam_ros.msg import LoopClosure
from rclpy.executors import ExternalShutdownException
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile


class Planner(Node):
    """An example node that keeps the accepted loop closures as shortcuts."""

    def __init__(self) -> None:
        super().__init__("planner")
        self.shortcuts: dict[tuple[int, int], LoopClosure] = {}
        # Transient-local, so that a planner that starts late still gets the earlier closures.
        # They come in one burst, as do a saved map's, and a shorter queue would lose some.
        history = QoSProfile(depth=50_000, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        self.create_subscription(LoopClosure, "loop_closure", self.on_closure, history)

    def on_closure(self, closure: LoopClosure) -> None:
        ends = closure.query.index, closure.match.index
        if closure.withdrawn:  # It was contradicted, or its map is no longer in use.
            self.shortcuts.pop(ends, None)
            news = "withdrawn"
        else:
            self.shortcuts[ends] = closure
            offset = closure.relative_pose.pose.position
            news = f"at ({offset.x:.2f}, {offset.y:.2f}) m" if closure.metric else "nearby"
        self.get_logger().info(f"{ends[0]} -> {ends[1]} {news}; shortcuts: {len(self.shortcuts)}")


if __name__ == "__main__":
    rclpy.init()
    with suppress(KeyboardInterrupt, ExternalShutdownException):
        rclpy.spin(Planner())
