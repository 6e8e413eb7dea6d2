"""What the live benchmarks share: a monitor of the nodes, and a measured run."""

import itertools
import re
import threading
import time
from collections import defaultdict

import numpy as np
import rclpy
from catslam_ros.msg import LoopClosure, Packet
from diagnostic_msgs.msg import DiagnosticArray
from rclpy.executors import SingleThreadedExecutor

from catslam_ros.nodes.base import packets, topics
from catslam_ros.nodes.base.processes import node_names
from catslam_ros.sensors.messages import stamp_ns

SETTLE_S, START_S = 3.0, 300.0


class Watcher:
    """A monitor of the nodes' output and resource use, on a thread of its own."""

    def __init__(self, launched):
        self._launched = launched
        self.closures, self.acks, self.described = {}, {}, 0
        self.memory_mb = defaultdict(list)
        self.values, self.said = {}, {}
        node = rclpy.create_node("load_watcher")
        node.create_subscription(
            LoopClosure, topics.LOOP_CLOSURE, self._on_closure, topics.CLOSURES
        )
        node.create_subscription(Packet, topics.ACKS, self._on_ack, topics.CHAIN)
        node.create_subscription(
            Packet, topics.DESCRIBED, self._on_keyframe, topics.CHAIN, raw=True
        )
        node.create_subscription(DiagnosticArray, topics.DIAGNOSTICS, self._on_diagnostics, 50)
        self.weighing = node.create_timer(5.0, self.weigh)
        self.weighing.cancel()  # Until every node has started.
        self.executor = SingleThreadedExecutor()
        self.executor.add_node(node)
        self.thread = threading.Thread(target=self.executor.spin, daemon=True)
        self.thread.start()

    def weigh(self):
        for name, size_mb in self._launched.memory_mb().items():
            self.memory_mb[name].append(size_mb)

    def _on_closure(self, message):
        self.closures.setdefault(stamp_ns(message), time.monotonic())

    def _on_ack(self, message):
        self.acks.setdefault(packets.unpack(message).stamp_ns, time.monotonic())

    def _on_keyframe(self, _message):
        self.described += 1

    def _on_diagnostics(self, message):
        for status in message.status:
            name = status.name.lstrip("/")
            self.values[name] = {item.key: item.value for item in status.values}
            if status.level != status.OK:
                for fault in status.message.split(" | "):
                    self.said[name, re.sub(r"\b\d+\b", "", fault)] = fault


def laps(drive, rows, seconds, rate):
    """Repeats a lap's rows, which each begin with a stamp, and yields each when it is due.

    It gives the new stamp, the rest of the row, the lap's start by odometry, and the seconds late.
    """
    first_ns, last_ns = drive.stamps_ns[[0, -1]].tolist()
    started, odom_from_lap = time.monotonic(), np.eye(4)
    for lap in itertools.count():
        for then_ns, *rest in rows:
            now_ns = then_ns + lap * (last_ns - first_ns)
            if (due_s := (now_ns - first_ns) / 1e9 / rate) >= seconds:
                return
            if (wait_s := started + due_s - time.monotonic()) > 0:
                time.sleep(wait_s)
            yield now_ns, rest, odom_from_lap, -wait_s
        odom_from_lap = odom_from_lap @ drive.odometry[-1]


def wait_for(condition, launched):
    deadline = time.monotonic() + START_S
    while not condition() and time.monotonic() < deadline:
        launched.check()
        time.sleep(0.2)


def latency(heard, sent):
    delays_ms = [1e3 * (moment - sent[stamp]) for stamp, moment in heard.items()]
    if not delays_ms:
        return "none"
    p50, p90, p99, most = np.percentile(delays_ms, [50, 90, 99, 100])
    return f"p50 {p50:.0f}, p90 {p90:.0f}, p99 {p99:.0f}, max {most:.0f} ms, of {len(delays_ms)}"


def measure(robot, launched, config, seconds, rate):
    """Returns the watcher, each process's share of a core, and the warnings."""
    watcher, names = Watcher(launched), node_names(config)
    wait_for(
        lambda: all(watcher.values.get(n, {}).get("state") == "active" for n in names), launched
    )
    wait_for(lambda: all(sensor.get_subscription_count() for sensor in robot.sensors), launched)
    time.sleep(1.0)
    watcher.weighing.reset()
    before, started = {**launched.cpu_s(), "player": time.process_time()}, time.monotonic()
    # Until the first messages are in, every node rightly complains of silence.
    forget = threading.Timer(min(6.5, seconds / 2), watcher.said.clear)
    forget.start()
    robot.play(seconds, rate)
    after, said = {**launched.cpu_s(), "player": time.process_time()}, dict(watcher.said)
    shares = {name: (after[name] - before[name]) / (time.monotonic() - started) for name in after}
    time.sleep(SETTLE_S)
    wait_for(lambda: len(watcher.acks) >= watcher.described, launched)
    watcher.executor.shutdown()
    watcher.thread.join()
    launched.check()
    watcher.weigh()
    return watcher, shares, said
