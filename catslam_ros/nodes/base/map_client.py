"""Asks pose_graph, which alone holds the map, for parts of it."""

import time
from collections.abc import Sequence
from typing import Any, cast

from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node

from catslam_ros.errors import CatslamError
from catslam_ros.geometry.clouds import Cloud
from catslam_ros.nodes.base import packets, topics
from catslam_ros.nodes.base.stage_node import StageNode
from catslam_ros.records.closures import Closure
from catslam_ros.records.keyframes import Keyframe, KeyframeSummary, Patches, Revisit
from catslam_ros.records.stages import Progress
from catslam_ros.srv import Ask

TIMEOUT_S = 2.0
LAST_LOOKS = 3
"""Turns after the deadline, which may have passed while it was we who were not running."""
FIRST_TRIES, LOSSLESS_TRIES = 5, 60
"""DDS can lose an answer while it is still matching, and any question may be asked twice."""


class MapClient:
    """A `MapSource` over ROS. It has its own hidden node, so it can wait inside a callback."""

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
        self._lossless, self._has_answered = owner.config.ros.lossless, False
        self._has_asked = False

    def close(self) -> None:
        self._executor.shutdown()
        self._node.destroy_node()

    def progress(self) -> Progress:
        return cast(Progress, self._ask("progress"))

    def places_after(self, index: int) -> Sequence[KeyframeSummary]:
        return cast(Sequence[KeyframeSummary], self._ask("places_after", index))

    def closures(self) -> Sequence[Closure]:
        return cast(Sequence[Closure], self._ask("closures"))

    def keyframe(self, index: int) -> Keyframe | None:
        return cast(Keyframe | None, self._ask("keyframe", index))

    def patches(self, indices: Sequence[int]) -> Sequence[Patches | None]:
        return cast(Sequence[Patches | None], self._ask("patches", indices))

    def cloud(self, index: int) -> Cloud | None:
        return cast(Cloud | None, self._ask("cloud", index))

    def revisits_after(self, index: int) -> Sequence[Revisit]:
        return cast(Sequence[Revisit], self._ask("revisits_after", index))

    def add_revisit(self, generation: int, revisit: Revisit) -> None:
        self._ask("add_revisit", generation, revisit)

    def add_stereo_cloud(self, generation: int, index: int, cloud: Cloud) -> None:
        self._ask("add_stereo_cloud", generation, index, cloud)

    def _ask(self, *question: Any) -> Any:
        # The first question may come before DDS has found the service.
        is_patient, self._has_asked = self._lossless or not self._has_asked, True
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
