"""Starts and stops child processes. Launchers import it, so it needs only the standard library."""

import ctypes
import logging
import signal
import subprocess
import sys
import time
from collections.abc import Collection, Iterable
from typing import Protocol

log = logging.getLogger(__name__)

STOP_TIMEOUT_S = 60
RESPAWN_DELAY_S = 2.0
_PRCTL = getattr(ctypes.CDLL(None), "prctl", lambda *_: None)


def node_command(name: str, ros_arguments: Iterable[str]) -> list[str]:
    start = f"from catslam_ros.nodes.{name} import main; main()"
    return [sys.executable, "-c", start, "--ros-args", *ros_arguments]


class Child(Protocol):
    """What is needed of a `subprocess.Popen`."""

    pid: int

    def poll(self) -> int | None: ...
    def wait(self, timeout: float | None = None) -> int: ...
    def terminate(self) -> None: ...
    def kill(self) -> None: ...


def stop(processes: Collection[Child]) -> None:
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


def die_with_parent() -> None:
    """Have Linux send SIGTERM, so that killing the command leaves no node behind."""
    _PRCTL(1, int(signal.SIGTERM))  # PR_SET_PDEATHSIG
