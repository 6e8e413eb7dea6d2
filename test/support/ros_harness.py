"""A real rclpy node for tests, and our nodes beside it as processes."""

import itertools
import os
import signal
import subprocess
import tempfile
import time
from contextlib import contextmanager

import pytest
import rclpy
import yaml
from diagnostic_msgs.msg import DiagnosticArray
from lifecycle_msgs.msg import Transition
from lifecycle_msgs.srv import ChangeState, GetState
from rcl_interfaces.srv import SetParametersAtomically
from rclpy.executors import SingleThreadedExecutor
from rclpy.parameter import Parameter
from rclpy.signals import SignalHandlerOptions

from catslam_ros.config import Config
from catslam_ros.nodes.base.children import node_command
from catslam_ros.nodes.base.dds import make_room_for_images

# Each of pytest's workers cycles through ten domains of its own, to isolate consecutive tests.
_FIRST = 10 + 10 * (int(os.environ.get("PYTEST_XDIST_WORKER", "gw6")[2:]) % 7)
_DOMAINS = itertools.cycle(range(_FIRST, _FIRST + 10))


@contextmanager
def shared_ros(folder):
    """What the `ros` fixture gives, for a graph that serves a whole module."""
    tempfile.gettempdir()  # This process keeps its own, whatever TMPDIR becomes.
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("ROS_AUTOMATIC_DISCOVERY_RANGE", "LOCALHOST")
        patch.delenv("ROS_STATIC_PEERS", raising=False)
        if os.environ.get("ROS_DISTRO") == "humble":
            patch.setenv("ROS_LOCALHOST_ONLY", "1")
        patch.setenv("ROS_DOMAIN_ID", str(next(_DOMAINS)))
        patch.setenv("ROS_LOG_DIR", str(folder))
        # Or a node would take an earlier test's, in the same domain, for its own before a respawn.
        patch.setenv("TMPDIR", str(folder))
        ros = Ros(folder)
        try:
            yield ros
        finally:
            ros.close()


class Ros:
    """A ROS test harness: a tester node, and the processes under test."""

    def __init__(self, folder):
        self._folder = folder
        make_room_for_images()
        rclpy.init(args=[], signal_handler_options=SignalHandlerOptions.NO)
        self.node = rclpy.create_node("tester")
        self._executor = SingleThreadedExecutor()
        self._executor.add_node(self.node)
        self.processes = {}
        self._clients, self._log_starts, self._settings = {}, {}, {}
        self.statuses = {}
        """Every diagnostic status so far, by node name."""
        self.node.create_subscription(DiagnosticArray, "/diagnostics", self._on_diagnostics, 50)

    def start(self, *names, settings=None, arguments=(), wait=True, prelude=""):
        """Start nodes, and wait until each has reported. Each first runs the code `prelude`."""
        for name in names:
            parameters = self._folder / f"{name}.yaml"
            parameters.write_text(
                yaml.safe_dump({"/**": {"ros__parameters": settings or {"seed": 0}}})
            )
            command = node_command(name, ["--params-file", parameters, *arguments])
            command[2] = f"{prelude}\n{command[2]}"
            self.statuses.pop(name, None)
            with (self._folder / f"{name}.log").open("ab") as log:
                self.processes[name] = subprocess.Popen(command, stdout=log, stderr=log)
        if wait:
            self.wait_for(lambda: all(name in self.statuses for name in names), 120)

    def stop(self, name, number=signal.SIGINT):
        process = self.processes.pop(name)
        process.send_signal(number)
        return process.wait(60)

    def log(self, name):
        """Since the node was last reconfigured."""
        return (self._folder / f"{name}.log").read_text()[self._log_starts.get(name, 0) :]

    def transition(self, name, label):
        step = Transition(label=label)
        return self.call(ChangeState, f"{name}/change_state", transition=step).success

    def set(self, name, settings):
        values = [Parameter(key, value=value).to_parameter_msg() for key, value in settings.items()]
        service = f"{name}/set_parameters_atomically"
        return self.call(SetParametersAtomically, service, parameters=values).result

    def unconfigure(self, name):
        state = self.call(GetState, f"{name}/get_state").current_state.label
        for label in {"active": ["deactivate", "cleanup"], "inactive": ["cleanup"]}.get(state, []):
            assert self.transition(name, label)

    def reconfigure(self, name, settings):
        """Start a running node afresh, which is far quicker than a new process."""
        self.unconfigure(name)
        defaults = Config().flat()
        undone = {key: defaults.get(key) for key in self._settings.get(name, ())}
        result = self.set(name, undone | settings)
        assert result.successful, result.reason
        self._settings[name] = settings
        self._log_starts[name] = self._log_starts.get(name, 0) + len(self.log(name))
        if not self.transition(name, "configure"):
            return False
        self.statuses[name] = []
        self.wait_for(lambda: self.value(name, "state") == "inactive")
        self.statuses[name] = self.statuses[name][-1:]
        return self.transition(name, "activate")

    def record(self, kind, topic, qos=100):
        """A list that fills with the topic's messages."""
        heard = []
        self.node.create_subscription(kind, topic, heard.append, qos)
        return heard

    def call(self, kind, name, **fields):
        if name not in self._clients:
            self._clients[name] = self.node.create_client(kind, name)
        client = self._clients[name]
        self.wait_for(client.service_is_ready)
        future = client.call_async(kind.Request(**fields))
        self.wait_for(future.done, 60)
        return future.result()

    def said(self, name, text):
        return any(text in status.message for status in self.statuses.get(name, []))

    def named(self, name, *texts):
        """Whether both the log and /diagnostics have said all of these."""
        return all(self.said(name, text) and text in self.log(name) for text in texts)

    def value(self, name, key):
        """From the node's latest status."""
        statuses = self.statuses.get(name)
        return (
            next(item.value for item in statuses[-1].values if item.key == key)
            if statuses
            else None
        )

    def most(self, name, key):
        """The highest value in any of the node's statuses."""
        items = (item for status in self.statuses[name] for item in status.values)
        return max(float(item.value) for item in items if item.key == key)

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
        self._executor.shutdown()  # Or its finaliser runs during a later test, on a dead context.
        self.node.destroy_node()
        rclpy.shutdown()

    def _on_diagnostics(self, message):
        for status in message.status:
            self.statuses.setdefault(status.name.rpartition("/")[2], []).append(status)
