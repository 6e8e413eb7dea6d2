"""The forked host is tried in a new interpreter, since pytest's has threads."""

import subprocess
import sys

PROGRAM = """
import os, signal, sys
from catslam_ros.errors import CatslamError
from catslam_ros.live.worker import Worker, forked_host

class Held:
    def __init__(self, name):
        if not name:
            raise CatslamError("refused")
        self.name = name
    def pid(self):
        return os.getpid()
    def close(self):
        print("closed", self.name, flush=True)

with forked_host():
    first = Worker(Held, "first")
    pid = first.call("pid")
    first.close()
    print("waited", flush=True)
    try:
        Worker(Held, "")
    except CatslamError as error:
        print(error, flush=True)
    second = Worker(Held, "second")
    first.close()
    print("same process:", second.call("pid") == pid != os.getpid(), flush=True)
    os.kill(os.getpid(), signal.SIGKILL)
"""


def test_a_forked_host_serves_one_object_after_another_and_closes_the_last_when_orphaned():
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM], capture_output=True, text=True, timeout=120
    )
    assert done.stderr == ""
    assert done.stdout.splitlines() == [
        "closed first",
        "waited",
        "refused",
        "same process: True",
        "closed second",
    ]
