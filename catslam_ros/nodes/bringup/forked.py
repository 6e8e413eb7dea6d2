"""A node in a fork of the launcher. The nodes then share the memory of all that it has imported."""

import gc
import importlib
import logging
import multiprocessing
import os
import signal
import subprocess
import sys
from collections.abc import Iterable, Sequence

from setproctitle import setproctitle

from catslam_ros.nodes.base.children import die_with_parent

STOP_SIGNALS = signal.SIGINT, signal.SIGTERM, signal.SIGHUP


def preload(names: Iterable[str]) -> None:
    """Importing a node starts no thread and does not touch DDS, so a fork after it is safe."""
    for name in names:
        importlib.import_module(f"catslam_ros.nodes.{name}")
    gc.collect()
    gc.freeze()  # A collection writes to every object that it visits, which would copy their pages.


class ForkedNode:
    """A running node, with the methods of `subprocess.Popen` that a launcher needs."""

    def __init__(self, name: str, ros_arguments: Sequence[str]) -> None:
        context = multiprocessing.get_context("fork")
        self._process = context.Process(target=_run, args=(name, ros_arguments), name=name)
        # Until the child has dropped the launcher's handlers, a signal would be lost on them.
        usual = signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
        try:
            self._process.start()
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, usual)
        self.pid = self._process.pid or 0

    def poll(self) -> int | None:
        return self._process.exitcode

    def wait(self, timeout: float | None = None) -> int:
        self._process.join(timeout)
        if (status := self.poll()) is None:
            raise subprocess.TimeoutExpired(self._process.name, timeout or 0)
        return status

    def terminate(self) -> None:
        self._process.terminate()

    def kill(self) -> None:
        self._process.kill()


def _run(name: str, ros_arguments: Sequence[str]) -> None:
    # In a group of its own, Ctrl-C reaches it once, and from the launcher. A new session would do
    # that too, but Linux can share the CPU equally among sessions, whatever their priority.
    os.setpgid(0, 0)
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)
    die_with_parent()
    logging.root.handlers.clear()
    module = f"catslam_ros.nodes.{name}"
    sys.argv = [module, "--ros-args", *ros_arguments]
    setproctitle(" ".join(sys.argv))
    importlib.import_module(module).main()
