"""Asks pose_graph, which alone holds the map, for parts of it."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any, cast

from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node

from catslam_ros.errors import CatslamError
from catslam_ros.nodes.base import packets, topics
from catslam_ros.nodes.base.stage_node import StageNode
from catslam_ros.srv import Ask
from catslam_ros.storage.map_source import MapSource

TIMEOUT_S = 2.0
LAST_LOOKS = 3
"""Turns after the deadline, which may have passed while it was we who were not running."""
FIRST_TRIES, LOSSLESS_TRIES = 5, 60
"""DDS can lose an answer while it is still matching, and any question may be asked twice."""


def connect(owner: StageNode, role: str) -> MapSource:
    """`role` is the node's own name, before any renaming."""
    return cast(MapSource, MapClient(owner, role))


class MapClient:
    """A proxy for `MapSource`. It has its own hidden node, so it can wait inside a callback."""

    def __init__(self, owner: StageNode, role: str) -> None:
        self._node = Node(
            f"_{owner.get_name()}_client",
            namespace=owner.get_namespace(),
            use_global_arguments=False,
            enable_rosout=False,
            start_parameter_services=False,
        )
        self._client = self._node.create_client(Ask, topics.ASK[role])
        self._executor = SingleThreadedExecutor()
        self._executor.add_node(self._node)
        self._lossless = owner.config.ros.lossless
        self._has_asked = self._has_answered = False

    def close(self) -> None:
        self._executor.shutdown()
        self._node.destroy_node()

    def __getattr__(self, query: str) -> Callable[..., Any]:
        return partial(self._ask, query)

    def _ask(self, *question: Any) -> Any:
        # The first question may come before DDS has found the service.
        is_patient = self._lossless or not self._has_asked
        self._has_asked = True
        for _ in range(LOSSLESS_TRIES if self._lossless else FIRST_TRIES if is_patient else 1):
            if not self._client.wait_for_service(TIMEOUT_S if is_patient else 0.0):
                if self._has_answered:  # It has ended, so waiting would only delay our own end.
                    break
                continue
            future = self._client.call_async(Ask.Request(question=packets.pack(question)))
            # Jazzy's spin_until_future_complete leaves more callbacks behind at each call, and runs
            # them all at the next, so a question would cost more the longer the drive.
            deadline = time.monotonic() + TIMEOUT_S
            while not future.done() and (left_s := deadline - time.monotonic()) > 0:
                self._executor.spin_once(left_s)
            for _ in range(LAST_LOOKS):
                if not future.done():
                    self._executor.spin_once(0.01)
            if future.done():
                self._has_answered = True
                fault, answer = packets.unpack(future.result().answer)
                if fault:
                    raise CatslamError(fault)
                return answer
            self._client.remove_pending_request(future)
        raise CatslamError("pose_graph does not answer; check that it runs, and the link to it")
