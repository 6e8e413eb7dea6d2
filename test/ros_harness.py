"""A real rclpy node for tests, and our nodes beside it as processes."""

import signal
import subprocess
import sys
import time

import rclpy
import yaml
from diagnostic_msgs.msg import DiagnosticArray
from rclpy.executors import SingleThreadedExecutor
from rclpy.signals import SignalHandlerOptions


class Ros:
    def __init__(self, folder):
        self._folder = folder
        rclpy.init(args=[], signal_handler_options=SignalHandlerOptions.NO)
        self.node = rclpy.create_node("tester")
        self._executor = SingleThreadedExecutor()
        self._executor.add_node(self.node)
        self.processes = {}
        self.statuses = {}
        """Every diagnostic status so far, by node name."""
        self.node.create_subscription(DiagnosticArray, "/diagnostics", self._on_diagnostics, 50)

    def start(self, *names, settings=None, arguments=(), wait=True):
        """Start nodes, and wait until each has reported."""
        for name in names:
            parameters = self._folder / f"{name}.yaml"
            parameters.write_text(
                yaml.safe_dump({"/**": {"ros__parameters": settings or {"seed": 0}}})
            )
            code = f"from catslam_ros.nodes.{name} import main; main()"
            command = [sys.executable, "-c", code, "--ros-args", "--params-file", parameters]
            self.statuses.pop(name, None)
            with (self._folder / f"{name}.log").open("ab") as log:
                self.processes[name] = subprocess.Popen(
                    [*command, *arguments], stdout=log, stderr=log
                )
        if wait:
            self.wait_for(lambda: all(name in self.statuses for name in names), 120)

    def stop(self, name, number=signal.SIGINT):
        process = self.processes.pop(name)
        process.send_signal(number)
        return process.wait(60)

    def log(self, name):
        return (self._folder / f"{name}.log").read_text()

    def record(self, kind, topic, qos=100):
        """A list that fills with the topic's messages."""
        heard = []
        self.node.create_subscription(kind, topic, heard.append, qos)
        return heard

    def call(self, kind, name, **fields):
        client = self.node.create_client(kind, name)
        self.wait_for(client.service_is_ready)
        future = client.call_async(kind.Request(**fields))
        self.wait_for(future.done, 60)
        return future.result()

    def said(self, name, text):
        return any(text in status.message for status in self.statuses.get(name, []))

    def spin(self, seconds):
        end = time.monotonic() + seconds
        while (left := end - time.monotonic()) > 0:
            self._executor.spin_once(timeout_sec=left)

    def wait_for(self, condition, seconds=30):
        end = time.monotonic() + seconds
        while not condition():
            dead = [name for name, process in self.processes.items() if process.poll() is not None]
            assert not dead, self.log(dead[0])
            assert time.monotonic() < end, {name: self.log(name) for name in self.processes}
            self._executor.spin_once(timeout_sec=0.02)

    def close(self):
        for process in self.processes.values():
            process.kill()
            process.wait()
        self.node.destroy_node()
        rclpy.shutdown()

    def _on_diagnostics(self, message):
        for status in message.status:
            self.statuses.setdefault(status.name.rpartition("/")[2], []).append(status)
