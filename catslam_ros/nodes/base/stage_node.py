"""What all our nodes share: parameters, a life cycle, diagnostics, and staying up on bad input."""

import gc
import logging
import math
import signal
import time
import traceback
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import cv2
import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from rclpy.clock import Clock, ClockType
from rclpy.lifecycle import LifecycleNode, TransitionCallbackReturn
from rclpy.qos import QoSProfile
from rclpy.signals import SignalHandlerOptions

from catslam_ros.config import Config
from catslam_ros.errors import CatslamError
from catslam_ros.nodes.base import health, parameters, qos, topics
from catslam_ros.nodes.base.dds import make_room_for_images
from catslam_ros.nodes.base.executor import Executor, Loop
from catslam_ros.nodes.base.health import RosLog
from catslam_ros.nodes.base.reader import Batch, Reader
from catslam_ros.nodes.base.subscription import SILENCE_S, Input
from catslam_ros.runtime.resources import release_freed, use_one_arena, use_one_thread

RELEASE_PERIOD_S = 5.0
TICK_S = 0.1
TICKS_PER_REPORT = 10
PUBLISH_DUTY = 0.05
"""The share of its time that a node may spend on publishing a path or a map."""
STARTING_S = 30.0
"""For this long after activation, a node that has yet to be heard is taken to be starting too."""
SURVIVABLE = (
    CatslamError, ValueError, TypeError, LookupError, ArithmeticError, AttributeError, cv2.error,
)  # fmt: skip
"""What a bad message can raise. The node stays up, and logs a traceback unless the error is a
CatslamError. Anything else ends the node, for launch to respawn it."""


class StageNode(LifecycleNode):
    """The lifecycle node under all of ours.

    A subclass builds its stage in `set_up`, and subscribes in `connect`.
    """

    config: Config

    def __init__(self, name: str) -> None:
        # Undeclared names reach our own check, which refuses them with the nearest valid one.
        super().__init__(
            name,
            automatically_declare_parameters_from_overrides=True,
            allow_undeclared_parameters=True,
        )
        self.health = health.Health()
        logging.basicConfig(handlers=[RosLog(self)], level=logging.INFO, force=True)
        self.state = "unconfigured"
        self._refusal = ""
        self._inputs: list[Input] = []
        self._periodic: list[Callable[[], None]] = []
        self._listeners: list[Reader] = []
        self._outputs: list[Any] = []
        self._senders: dict[str, str] = {}
        self._loops: list[Loop] = []
        self._met: set[str] = set()
        self._ticks = 0
        self._clock_ns = 0
        self._clock_runs_since = math.inf
        self.is_interrupted = False
        """Set from a signal until the node is torn down. Its peers are ending too."""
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

    def has_drained(self) -> bool:
        """After a signal, the node spins on until this is true."""
        return True

    def tear_down(self) -> None:
        """Finish and release what `set_up` made."""

    def advertise(self, kind: type, topic: str, usual: QoSProfile | int) -> Any:
        profile = self._overrides.applied(topic, "publisher", usual)
        self._outputs.append(self.create_publisher(kind, topic, profile))
        return self._outputs[-1]

    def take_input(
        self,
        kind: type,
        topic: str,
        callback: Callable[[Any], None],
        depth: int,
        optional: bool = False,
        lazy: bool = False,
        alternatives: Sequence[tuple[type, str]] = (),
    ) -> Input:
        """Subscribe to a sensor, whose silence is reported unless it is `optional`.

        A `lazy` one is read in batches, each tick or on `hurry`, which is far cheaper.
        """
        limit = None if self.config.ros.lossless else depth
        choices = [(kind, topic), *alternatives]
        callback = self.guarded(callback)
        source = Input(self, self.health, self._overrides, choices, callback, limit, optional, lazy)
        self._inputs.append(source)
        return source

    def drop_input(self, source: Input) -> None:
        self._inputs.remove(source)
        source.close()

    def on_each_report(self, callback: Callable[[], None]) -> None:
        """Have it called about once a second, until the node is deactivated."""
        self._periodic.append(self.guarded(callback))

    def start_loop(
        self, job: Callable[[], None], period_s: float, finish: Callable[[], None]
    ) -> Loop:
        """Run a job on its own thread, until the node is deactivated."""
        self._loops.append(Loop(self.guarded(job), period_s, finish))
        return self._loops[-1]

    @property
    def is_starting(self) -> bool:
        return self._ticks * TICK_S < STARTING_S

    def await_map(self) -> None:
        text = "waiting for pose_graph, which holds the map"
        self.health.warn("graph", text, quiet=self.is_starting)

    def hurry(self) -> None:
        for source in self._inputs:
            source.wake()

    def read_inputs(self) -> None:
        """Deliver what every sensor has queued. Do not call it from a sensor's callback."""
        for source in list(self._inputs):
            source.read()

    def listen(
        self,
        kind: type,
        topic: str,
        callback: Callable[[Any], None],
        usual: QoSProfile | int,
        then: Callable[[], None] = lambda: None,
        names_sender: bool = True,
    ) -> None:
        """Subscribe. `then` is called once all the messages that were queued have been given."""
        callback, then = self.guarded(callback), self.guarded(then)

        def on_batch(batch: Batch) -> None:
            self.health.deliver(batch, callback)
            then()

        profile = self._overrides.applied(topic, "subscription", usual)
        self._listeners.append(Reader(self, kind, topic, profile, on_batch))
        if names_sender and topic in topics.SENDERS:
            self._senders[topics.SENDERS[topic]] = self._listeners[-1].name

    def poll(self, kind: type, topic: str, profile: QoSProfile, raw: bool = False) -> Reader:
        """A subscription that costs nothing until it is read. It lasts while the node is active."""
        self._listeners.append(Reader(self, kind, topic, profile, None, raw))
        return self._listeners[-1]

    def guarded(self, callback: Callable[..., None]) -> Callable[..., None]:
        def call(*arguments: Any) -> None:
            try:
                callback(*arguments)
            except SURVIVABLE as error:
                self.health.fail(described(error), error)

        # rclpy counts a callback's parameters to decide what to pass it.
        return lambda message=None: call() if message is None else call(message)

    def on_configure(self, _state: Any) -> TransitionCallbackReturn:
        self.health = health.Health()
        try:
            self.config = parameters.read(self)
            self._overrides = qos.Overrides(self)
            self.set_up()
        except Exception as error:
            self._unadvertise()
            return self._refuse(error)
        return self._enter("inactive")

    def on_activate(self, _state: Any) -> TransitionCallbackReturn:
        # rclpy takes long over its first line of log, which is better spent before images come.
        logging.getLogger(__name__).info("activating")
        try:
            self.connect()
        except Exception as error:
            self._disconnect()
            return self._refuse(error)
        self._ticks = 0
        return self._enter("active")

    def on_deactivate(self, _state: Any) -> TransitionCallbackReturn:
        self._disconnect()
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
        self._refusal = ""
        self.health.has_news = True
        return TransitionCallbackReturn.SUCCESS

    def _refuse(self, error: Exception) -> TransitionCallbackReturn:
        """rclpy would swallow an exception in a transition without a word."""
        self._refusal = described(error)
        self.health.fail(self._refusal, error)
        return TransitionCallbackReturn.FAILURE

    def _disconnect(self) -> None:
        while self._loops:
            self._loops.pop().stop()
        while self._inputs:
            self._inputs.pop().close()
        while self._listeners:
            self._listeners.pop().close()
        self._senders.clear()
        self._met.clear()
        self._periodic.clear()

    def _unadvertise(self) -> None:
        while self._outputs:
            self.destroy_publisher(self._outputs.pop())

    def _tick(self) -> None:
        if not all(loop.is_alive for loop in self._loops):
            raise RuntimeError("a thread of the node died")  # So that launch respawns us.
        if self.state == "active":
            self.health.expects_backlog = self.is_starting or self.config.ros.lossless
            self.hurry()
            self.guarded(self.tick)()
        self._ticks += 1
        if self._ticks % TICKS_PER_REPORT == 0 or self.health.has_news:
            self._report()

    def _report(self) -> None:
        if self._refusal:
            self.health.fail(self._refusal)
        for callback in self._periodic:
            callback()
        is_paused = self._is_replay_paused()
        for source in list(self._inputs):
            source.follow_publishers()
            if complaint := source.complaint():
                self.health.warn(source.name, complaint, quiet=is_paused)
        absent = [name for name, topic in self._senders.items() if not self.count_publishers(topic)]
        self._met |= self._senders.keys() - absent
        if self.state == "active" and self._ticks * TICK_S >= SILENCE_S:
            for name in absent:
                text = f"waiting for {name}; check that it runs in this namespace, and the link"
                self.health.warn(name, text, quiet=self.is_starting and name not in self._met)
            if complaint := self._overrides.complaint():
                self.health.warn("qos", complaint)
        awaited = [source.name for source in self._inputs if source.is_awaited] + absent
        report = DiagnosticArray()
        report.header.stamp = self.get_clock().now().to_msg()
        report.status = [self.health.status(self.get_fully_qualified_name(), self.state, awaited)]
        self._diagnostics.publish(report)

    def _is_replay_paused(self) -> bool:
        """Whether /clock stands still or has only just started, so that silence is usual."""
        now_ns = self.get_clock().now().nanoseconds
        now = time.monotonic()
        since = math.inf if now_ns == self._clock_ns else min(self._clock_runs_since, now)
        self._clock_ns = now_ns
        self._clock_runs_since = since
        return bool(self.get_parameter("use_sim_time").value) and now - since < SILENCE_S


def next_publication(started: float, period_s: float) -> float:
    """When to publish again what has just been published. A large map is published less often."""
    return started + max(period_s, (time.monotonic() - started) / PUBLISH_DUTY)


def described(error: Exception) -> str:
    if isinstance(error, CatslamError):
        return str(error)
    place = traceback.extract_tb(error.__traceback__)[-1]
    what = " ".join(f"{type(error).__name__}: {error}".split())
    return f"{what} ({Path(place.filename).name}, line {place.lineno})"


def spin(make_node: Callable[[], StageNode]) -> None:
    """Run a node until SIGINT or SIGTERM, and then until it has drained.

    Neither signal interrupts a callback, nor the final save.
    """
    stopping: list[int] = []
    nodes: list[StageNode] = []

    def stop(received: int, _frame: object) -> None:
        for node in () if stopping else nodes:
            node.is_interrupted = True
        stopping.append(received)

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, stop)
    use_one_thread()
    use_one_arena()
    gc.freeze()  # Or each full collection stalls the node while it walks all that was imported.
    make_room_for_images()
    rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    node = make_node()
    nodes.append(node)
    executor = Executor(node, prompt=topics.ASK.values())
    try:
        autostart = node.get_parameter("ros.autostart").value
        if autostart and node.trigger_configure() == TransitionCallbackReturn.SUCCESS:
            node.trigger_activate()
        next_release = 0.0
        while not stopping or (node.state == "active" and not node.has_drained()):
            executor.spin_once()
            if time.monotonic() > next_release:
                release_freed()
                next_release = time.monotonic() + RELEASE_PERIOD_S
    finally:
        node.is_interrupted = False
        node.on_shutdown(None)
        executor.shutdown()  # Or its finaliser may run after its handles', and print an error.
        node.destroy_node()
        rclpy.shutdown()
        # Python drops our handlers as it exits, and ros2 launch repeats the terminal's signal.
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, signal.SIG_IGN)
