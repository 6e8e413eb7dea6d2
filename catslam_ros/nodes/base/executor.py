"""What runs a node's work: a cheaper executor, and threads that no callback can hold up."""

import threading
import time
from collections.abc import Callable, Collection
from typing import Any

from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.waitable import Waitable

from catslam_ros.nodes.base import topics

LOOK_PERIOD_S = 0.09
"""A little under a node's tick, so that an idle node always waits on everything."""


class Executor(SingleThreadedExecutor):
    """A single-threaded executor with a smaller wait set.

    rclpy builds its wait set anew for every message, and most of that set is hardly ever ready: two
    QoS events for each topic, and a dozen parameter and lifecycle services. Here those join it only
    once in `LOOK_PERIOD_S`, as does /clock, which a simulator may send at 1 kHz.
    The node needs a timer, which ends any wait that lacks them.
    """

    def __init__(self, node: Node, prompt: Collection[str]) -> None:
        """The services named in `prompt` are always waited on."""
        super().__init__()
        self._seldom = {id(service) for service in node.services if service.srv_name not in prompt}
        clock = node.resolve_topic_name(topics.CLOCK)
        self._seldom |= {id(item) for item in node.subscriptions if item.topic_name == clock}
        self._is_looking = True
        self._next_look = 0.0
        self.add_node(node)

    def spin_once(self, timeout_sec: float | None = None) -> None:
        self._is_looking = time.monotonic() >= self._next_look
        super().spin_once(timeout_sec)

    def can_execute(self, entity: Any) -> bool:
        if isinstance(entity, Waitable) or id(entity) in self._seldom:
            if not self._is_looking:
                return False
            self._next_look = time.monotonic() + LOOK_PERIOD_S
        return bool(super().can_execute(entity))


class Loop:
    """A thread that calls `job` every `period_s` or when woken, and `finish` as it ends."""

    def __init__(
        self, job: Callable[[], None], period_s: float, finish: Callable[[], None]
    ) -> None:
        self._job = job
        self._period_s = period_s
        self._finish = finish
        self._due = threading.Event()
        self._is_stopping = False
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    @property
    def is_alive(self) -> bool:
        return self._thread.is_alive()

    def wake(self) -> None:
        self._due.set()

    def stop(self) -> None:
        self._is_stopping = True
        self.wake()
        self._thread.join()

    def _run(self) -> None:
        while not self._is_stopping:
            self._job()
            self._due.wait(self._period_s)
            self._due.clear()
        self._finish()
