"""`catslam launch`: keeps a robot's graph running, in less memory than `ros2 launch` can."""

import logging
import signal
import subprocess
import time

from catslam_ros.errors import CatslamError
from catslam_ros.nodes.base.children import RESPAWN_DELAY_S, Child, die_with_parent, stop
from catslam_ros.nodes.bringup.forked import STOP_SIGNALS, ForkedNode, preload
from catslam_ros.nodes.bringup.plan import Plan

log = logging.getLogger(__name__)

POLL_S = 0.1


def run(plan: Plan) -> None:
    """Returns after SIGINT, SIGTERM or SIGHUP, once every process has ended."""
    stopping: list[int] = []
    for number in STOP_SIGNALS:
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # nohup
            signal.signal(number, lambda received, _frame: stopping.append(received))
    running: dict[str, Child] = {}
    due = dict.fromkeys([*plan.tools, *plan.nodes], 0.0)
    preload(plan.nodes)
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


def _start(name: str, plan: Plan) -> Child:
    if name in plan.nodes:
        return ForkedNode(name, plan.ros_arguments)
    # In a session of its own, so that Ctrl-C reaches it once, and from us.
    return subprocess.Popen(
        plan.tools[name],
        stdin=subprocess.DEVNULL, start_new_session=True, preexec_fn=die_with_parent,
    )  # fmt: skip
