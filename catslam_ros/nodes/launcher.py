"""`catslam launch`: keeps a robot's graph running, where `ros2 launch` is absent."""

import logging
import signal
import subprocess
import sys
import time
from collections.abc import Iterable

from catslam_ros.errors import CatslamError
from catslam_ros.nodes.processes import RESPAWN_DELAY_S, STOP_TIMEOUT_S, die_with_parent
from catslam_ros.nodes.robot_graph import Graph

log = logging.getLogger(__name__)

POLL_S = 0.1


def run(graph: Graph) -> None:
    """Returns after SIGINT, SIGTERM or SIGHUP, once every process has ended."""
    stopping: list[int] = []
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # nohup
            signal.signal(number, lambda received, _frame: stopping.append(received))
    commands = graph.tools | {
        name: [
            sys.executable, "-c", f"from catslam_ros.nodes.{name} import main; main()",
            "--ros-args", *graph.ros_arguments,
        ]
        for name in graph.nodes
    }  # fmt: skip
    running: dict[str, subprocess.Popen[bytes]] = {}
    due = dict.fromkeys(commands, 0.0)
    try:
        while not stopping:
            for name in [name for name, when in due.items() if when <= time.monotonic()]:
                del due[name]
                # In a session of its own, so that Ctrl-C reaches it once, and from us.
                running[name] = subprocess.Popen(
                    commands[name],
                    stdin=subprocess.DEVNULL, start_new_session=True, preexec_fn=die_with_parent,
                )  # fmt: skip
            for name in [name for name, process in running.items() if process.poll() is not None]:
                status = running.pop(name).returncode
                if name in graph.nodes:
                    log.warning("%s ended with status %d; starting it again", name, status)
                    due[name] = time.monotonic() + RESPAWN_DELAY_S
                elif name == "replay" and status:
                    raise CatslamError(f"the replay ended with status {status}; see above")
            time.sleep(POLL_S)
    finally:
        _stop(running.values())


def _stop(processes: Iterable["subprocess.Popen[bytes]"]) -> None:
    deadline = time.monotonic() + STOP_TIMEOUT_S
    for process in processes:
        process.terminate()  # Unlike SIGINT, it gives no traceback from a node that is importing.
    for process in processes:
        try:
            process.wait(max(deadline - time.monotonic(), 0))
        except subprocess.TimeoutExpired:
            log.warning("process %d did not end in %d s; killing it", process.pid, STOP_TIMEOUT_S)
            process.kill()
            process.wait()
