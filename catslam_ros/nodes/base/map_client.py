"""Asks pose_graph, which alone holds the map, for parts of it."""

from collections.abc import Iterator
from typing import Any

from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node

from catslam_ros.errors import CatslamError
from catslam_ros.nodes.base import packets, topics
from catslam_ros.nodes.base.stage_node import StageNode
from catslam_ros.records import Keyframe, Place
from catslam_ros.srv import Ask

TIMEOUT_S = 2.0
LOSSLESS_TRIES = 60
"""DDS can lose an answer while it is still matching, and any question may be asked twice."""


class MapClient:
    """Has a hidden node of its own, so that it can wait for an answer inside a callback."""

    def __init__(self, owner: StageNode, role: str) -> None:
        """`role` is the node's own name, before any renaming."""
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

    def close(self) -> None:
        self._executor.shutdown()
        self._node.destroy_node()

    def ask(self, *question: Any) -> Any:
        """See MapKeeper.answer for the questions."""
        for _ in range(LOSSLESS_TRIES if self._lossless else 1):
            if not self._client.wait_for_service(TIMEOUT_S if self._lossless else 0.0):
                continue
            future = self._client.call_async(Ask.Request(question=packets.pack(question)))
            self._executor.spin_until_future_complete(future, TIMEOUT_S)
            if future.done():
                fault, answer = packets.unpack(future.result().answer)
                if fault:
                    raise CatslamError(fault)
                return answer
            self._client.remove_pending_request(future)
        raise CatslamError("pose_graph does not answer; check that it runs, and the link to it")

    def keyframe(self, index: int) -> Keyframe | None:
        keyframe: Keyframe | None = self.ask("keyframe", index)
        return keyframe

    def places(self, last: int) -> Iterator[Place]:
        after = -1
        while page := [place for place in self.ask("places", after) if place.index <= last]:
            yield from page
            after = page[-1].index
