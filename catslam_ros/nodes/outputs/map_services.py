"""pose_graph's services. Each waits for the keyframes made before it, and holds nothing up."""

from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any

from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.task import Future
from std_srvs.srv import SetBool, Trigger

from catslam_ros.errors import CatslamError
from catslam_ros.live.map_server import MapServer
from catslam_ros.nodes.base import packets, topics
from catslam_ros.nodes.base.in_flight import InFlight, Wait
from catslam_ros.nodes.base.stage_node import SURVIVABLE, StageNode, described
from catslam_ros.srv import Ask, LoadMap, SaveMap
from catslam_ros.storage.map_source import QUERIES, WRITES

_ACTIONS: dict[str, tuple[type, Callable[[MapServer, Any], str]]] = {
    "save_map": (SaveMap, lambda server, request: server.save(request.path, request.overwrite)),
    "load_map": (LoadMap, lambda server, request: server.load(request.path)),
    "reset": (Trigger, lambda server, _: server.reset()),
    "localize": (SetBool, lambda server, request: server.localise(request.data)),
}


class MapServices:
    """The ROS services of the map server. They exist in every state, to refuse with a reason."""

    def __init__(self, node: StageNode, enqueue: Callable[[Callable[[], None]], None]) -> None:
        self._node = node
        self._enqueue = enqueue
        self.server: MapServer | None = None
        self.in_flight: InFlight
        self._waiting: deque[tuple[Wait, Callable[[int], None]]] = deque()
        group = ReentrantCallbackGroup()
        for name, (kind, action) in _ACTIONS.items():
            node.create_service(kind, name, self._callback(action), callback_group=group)
        for name in topics.ASK.values():
            node.create_service(Ask, name, self._on_question)

    def serve(self, is_ending: bool = False) -> None:
        """Answer the calls whose wait is over. Call it from the thread that runs the jobs."""
        while self._waiting and (is_ending or self._waiting[0][0].is_over):
            wait, act = self._waiting.popleft()
            act(wait.left_out)

    def _callback(self, action: Callable[[MapServer, Any], str]) -> Callable[[Any, Any], Any]:
        async def call(request: Any, response: Any) -> Any:
            server = self.server
            done = Future(executor=self._node.executor)
            if server is None:
                response.message = f"pose_graph is {self._node.state}; configure it first"
                return response

            def act(left_out: int) -> None:
                try:
                    message = action(server, request)
                    if left_out:
                        message += f"; {left_out} keyframes still on their way were left out"
                        self._node.health.warn("left out", message)
                    done.set_result((True, message))
                except (*SURVIVABLE, OSError) as error:
                    if not isinstance(error, CatslamError):
                        self._node.health.fail(described(error), error)
                    done.set_result((False, described(error)))
                if executor := self._node.executor:
                    executor.wake()

            try:
                self._enqueue(partial(self._waiting.append, (Wait(self.in_flight), act)))
                response.success, response.message = await done
            except CatslamError as error:
                response.message = str(error)
            return response

        return call

    def _on_question(self, request: Ask.Request, response: Ask.Response) -> Ask.Response:
        try:
            if self.server is None:
                raise CatslamError(f"pose_graph is {self._node.state}")
            (query, *arguments) = packets.unpack(request.question)
            answer = None
            if query in WRITES:  # It writes, so it goes through the queue.
                self._enqueue(partial(getattr(self.server, query), *arguments))
            elif query in QUERIES:
                answer = getattr(self.server, query)(*arguments)
            else:
                raise CatslamError(
                    f"pose_graph cannot answer '{query}'; run one release everywhere"
                )
            response.answer = packets.pack(("", answer))
        except CatslamError as error:
            response.answer = packets.pack((str(error), None))
        return response
