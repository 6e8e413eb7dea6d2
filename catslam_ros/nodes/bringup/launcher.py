"""Keeps a robot's nodes running, for both launchers.

Most of a node's memory is its imports. So they are imported once, and each node is a fork.
"""

import gc
import importlib
import inspect
import logging
import multiprocessing
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

from setproctitle import setproctitle

from catslam_ros.errors import CatslamError
from catslam_ros.nodes.base.children import RESPAWN_DELAY_S, Child, die_with_parent, stop
from catslam_ros.nodes.bringup.plan import NO_CAMERA_FLAG, Plan

log = logging.getLogger(__name__)

POLL_S = 0.1
CAMERA_KERNELS = "appearance.", "odometry.visual.", "recognition.patch_", "verification.visual."
STOP_SIGNALS = signal.SIGINT, signal.SIGTERM, signal.SIGHUP


def run(plan: Plan) -> None:
    """Returns after SIGINT, SIGTERM or SIGHUP, once every process has ended."""
    stopping: list[int] = []
    for number in STOP_SIGNALS:
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # nohup
            signal.signal(number, lambda received, _frame: stopping.append(received))
    running: dict[str, Child] = {}
    due = dict.fromkeys([*plan.tools, *plan.nodes], 0.0)
    scratch = tempfile.TemporaryDirectory(prefix="catslam")
    _preload(plan, Path(scratch.name))
    try:
        while not stopping:
            for name in [name for name, when in due.items() if when <= time.monotonic()]:
                del due[name]
                running[name] = _start(name, plan)
            for name in [name for name, process in running.items() if process.poll() is not None]:
                status = running.pop(name).wait()
                if name in plan.nodes:
                    log.warning("%s ended with status %d; starting it again", name, status)
                    due[name] = time.monotonic() + RESPAWN_DELAY_S
                elif name == "replay" and status:
                    raise CatslamError(f"the replay ended with status {status}; see above")
            time.sleep(POLL_S)
    finally:
        stop(running.values())
        scratch.cleanup()


def _preload(plan: Plan, folder: Path) -> None:
    """Load what every node would. This does not start DDS, so a fork after it is safe."""
    # These are slow to import, so Ctrl-C comes first.
    from catslam_ros.nodes.base.dds import make_room_for_images
    from catslam_ros.runtime import kernels
    from catslam_ros.runtime.resources import release_code, release_freed

    if plan.has_camera:
        from catslam_ros.storage.vocabulary_file import read_vocabulary

        read_vocabulary()
    else:
        kernels.defer(*(f"catslam_ros.{name}" for name in CAMERA_KERNELS))
        make_room_for_images(smaller_copy=folder / "fastdds.xml")
    for name in plan.nodes:
        importlib.import_module(f"catslam_ros.nodes.{name}")
    for name, module in list(sys.modules.items()):
        for kind in vars(module).values() if name.endswith((".msg", ".srv")) else ():
            if hasattr(type(kind), "__import_type_support__"):
                kind.__import_type_support__()
    inspect.stack()  # It indexes every module, as rclpy's first line of log would in each node.
    gc.collect()
    gc.freeze()  # A collection writes to every object that it visits, which would copy their pages.
    release_freed()
    release_code()


def _start(name: str, plan: Plan) -> Child:
    if name in plan.nodes:
        return ForkedNode(name, plan.ros_arguments)
    # In a session of its own, so that Ctrl-C reaches it once, and from us.
    return subprocess.Popen(
        plan.tools[name],
        stdin=subprocess.DEVNULL, start_new_session=True, preexec_fn=die_with_parent,
    )  # fmt: skip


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


if __name__ == "__main__":  # From `ros2 launch`: NODE... [--no-camera] --ros-args ARGUMENT...
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    logging.basicConfig(format="%(message)s")
    split = sys.argv.index("--ros-args")
    setproctitle("catslam_ros launcher")  # Or a search for one node by name would find it too.
    nodes = [word for word in sys.argv[1:split] if word != NO_CAMERA_FLAG]
    run(Plan("", nodes, sys.argv[split + 1 :], {}, has_camera=NO_CAMERA_FLAG not in sys.argv))
