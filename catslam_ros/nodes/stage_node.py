"""What all our nodes share: parameters, a life cycle, diagnostics, and staying up on bad input."""

import logging
import signal
from collections.abc import Callable
from typing import Any

import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from rclpy.clock import Clock, ClockType
from rclpy.executors import SingleThreadedExecutor
from rclpy.lifecycle import LifecycleNode, TransitionCallbackReturn
from rclpy.qos import QoSProfile
from rclpy.signals import SignalHandlerOptions

from catslam_ros.config import Config
from catslam_ros.errors import CatslamError
from catslam_ros.nodes import parameters, topics
from catslam_ros.nodes.health import Health
from catslam_ros.nodes.inputs import Input
from catslam_ros.threads import use_one_thread

TICK_S = 0.1
TICKS_PER_REPORT = 10


class StageNode(LifecycleNode):
    """A subclass builds its stage in `set_up`, and subscribes in `connect`."""

    config: Config

    def __init__(self, name: str) -> None:
        super().__init__(name, automatically_declare_parameters_from_overrides=True)
        logging.basicConfig(handlers=[_RosLog(self)], level=logging.INFO, force=True)
        self.health = Health()
        self.state = "unconfigured"
        self._refusal = ""
        self._inputs: list[Input] = []
        self._listeners: list[Any] = []
        self._outputs: list[Any] = []
        self._ticks = 0
        parameters.declare(self, lambda: self.state == "unconfigured")
        self._diagnostics = self.create_publisher(DiagnosticArray, topics.DIAGNOSTICS, 10)
        # Steady time, so that a missing /clock can itself be reported.
        self.create_timer(TICK_S, self._tick, clock=Clock(clock_type=ClockType.STEADY_TIME))

    def set_up(self) -> None:
        """Build the stage and its publishers."""

    def connect(self) -> None:
        """Subscribe."""

    def tick(self) -> None:
        """Called every TICK_S while active."""

    def tear_down(self) -> None:
        """Finish and release what `set_up` made."""

    def advertise(self, kind: type, topic: str, qos: QoSProfile | int) -> Any:
        self._outputs.append(self.create_publisher(kind, topic, qos))
        return self._outputs[-1]

    def take_input(
        self,
        kind: type,
        topic: str,
        callback: Callable[[Any], None],
        depth: int,
        optional: bool = False,
    ) -> None:
        """Subscribe to a sensor, whose silence is reported unless it is `optional`."""
        limit = None if self.config.ros.lossless else depth
        self._inputs.append(Input(self, kind, topic, self.guarded(callback), limit, optional))

    def listen(
        self, kind: type, topic: str, callback: Callable[[Any], None], qos: QoSProfile | int
    ) -> None:
        self._listeners.append(self.create_subscription(kind, topic, self.guarded(callback), qos))

    def guarded(self, callback: Callable[..., None]) -> Callable[..., None]:
        def call(*arguments: Any) -> None:
            try:
                callback(*arguments)
            except CatslamError as error:
                self.health.fail(str(error))

        # rclpy counts a callback's parameters to decide what to pass it.
        return lambda message=None: call() if message is None else call(message)

    def on_configure(self, _state: Any) -> TransitionCallbackReturn:
        try:
            self.config = parameters.read(self)
            self.set_up()
        except CatslamError as error:
            self._refusal = str(error)
            self.health.fail(self._refusal)
            self._unadvertise()
            return TransitionCallbackReturn.FAILURE
        self._refusal = ""
        return self._enter("inactive")

    def on_activate(self, _state: Any) -> TransitionCallbackReturn:
        self.connect()
        return self._enter("active")

    def on_deactivate(self, _state: Any) -> TransitionCallbackReturn:
        while self._inputs:
            self._inputs.pop().close()
        while self._listeners:
            self.destroy_subscription(self._listeners.pop())
        return self._enter("inactive")

    def on_cleanup(self, _state: Any) -> TransitionCallbackReturn:
        self.guarded(self.tear_down)()
        self._unadvertise()
        return self._enter("unconfigured")

    def on_shutdown(self, state: Any) -> TransitionCallbackReturn:
        if self.state in ("active", "inactive"):
            self.on_deactivate(state)
            self.on_cleanup(state)
        return self._enter("finalized")

    def _enter(self, state: str) -> TransitionCallbackReturn:
        self.state = state
        return TransitionCallbackReturn.SUCCESS

    def _unadvertise(self) -> None:
        while self._outputs:
            self.destroy_publisher(self._outputs.pop())

    def _tick(self) -> None:
        if self.state == "active":
            self.guarded(self.tick)()
        self._ticks += 1
        if self._ticks % TICKS_PER_REPORT != 1:
            return
        if self._refusal:
            self.health.fail(self._refusal)
        silent = []
        for source in self._inputs:
            source.follow_publishers()
            if complaint := source.complaint():
                self.health.warn(source.name, complaint)
                silent.append(source.name)
        report = DiagnosticArray()
        report.header.stamp = self.get_clock().now().to_msg()
        report.status = [self.health.status(self.get_fully_qualified_name(), self.state, silent)]
        self._diagnostics.publish(report)


class _RosLog(logging.Handler):
    """Sends the core's logging to /rosout."""

    def __init__(self, node: StageNode) -> None:
        super().__init__()
        self._logger = node.get_logger()

    def emit(self, record: logging.LogRecord) -> None:
        # rclpy ties a severity to each line that logs.
        if record.levelno >= logging.ERROR:
            self._logger.error(record.getMessage())
        elif record.levelno >= logging.WARNING:
            self._logger.warning(record.getMessage())
        else:
            self._logger.info(record.getMessage())


def spin(make_node: Callable[[], StageNode]) -> None:
    """Run a node until SIGINT or SIGTERM. Neither interrupts a callback, nor the final save."""
    stopping: list[int] = []
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda received, _frame: stopping.append(received))
    use_one_thread()
    rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    node = make_node()
    executor = SingleThreadedExecutor()
    executor.add_node(node)
    try:
        autostart = node.get_parameter("ros.autostart").value
        if autostart and node.trigger_configure() == TransitionCallbackReturn.SUCCESS:
            node.trigger_activate()
        while not stopping:
            executor.spin_once()
    finally:
        node.on_shutdown(None)
        node.destroy_node()
        rclpy.shutdown()
