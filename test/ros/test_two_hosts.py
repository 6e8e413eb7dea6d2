"""The graph split over a robot and a workstation: two network namespaces joined only by a veth."""

import json
import os
import shutil
import subprocess
import sys

import pytest
from support.paths import ROOT

ADDRESSES = {"robot": "192.0.2.1", "workstation": "192.0.2.2"}
# A /dev/shm of its own keeps Fast DDS from going round the link through shared memory.
ISOLATED = ["unshare", "--net", "--mount", "sh", "-ec"]
PREPARE = "mount -t tmpfs tmpfs /dev/shm; ip link set lo up"


class Host:
    """A simulated host. Its namespace has no name, and so ends with its processes."""

    def __init__(self, role, folder):
        self.role = role
        (peer,) = (address for name, address in ADDRESSES.items() if name != role)
        environment = os.environ | {
            "ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST",
            "ROS_STATIC_PEERS": peer,
            "ROS_DOMAIN_ID": "85",
            "ROS_LOG_DIR": str(folder),
        }
        environment.pop(
            "ROS_LOCALHOST_ONLY", None
        )  # Humble has no peers; it multicasts on the veth.
        once_wired = f'{PREPARE}; echo; read _; exec "$@"'
        self.process = subprocess.Popen(
            [*ISOLATED, once_wired, "-", sys.executable, "-m", "support.two_hosts", role, folder],
            cwd=ROOT / "test", env=environment,
            stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, bufsize=1,
        )  # fmt: skip
        self.process.stdout.readline()

    def ip(self, command):
        entry = ["nsenter", "--net", "--target", str(self.process.pid)]
        subprocess.run([*entry, "ip", *command.split()], check=True)

    def ask(self, step):
        print(step, file=self.process.stdin)
        answer = self.process.stdout.readline()
        assert answer, f"the {self.role} failed; see its stderr"
        return json.loads(answer)


@pytest.fixture
def hosts(tmp_path):
    pytest.importorskip("catslam_ros.msg", reason="needs ROS 2 and the built messages: use ./run")
    if os.geteuid() or not all(map(shutil.which, ("ip", "unshare", "nsenter"))):
        pytest.skip("network namespaces need root, iproute2 and util-linux")
    trial = subprocess.run([*ISOLATED, PREPARE], capture_output=True, text=True, check=False)
    if trial.returncode:
        pytest.skip(f"network namespaces cannot be made here: {trial.stderr}")
    robot, workstation = both = [Host(role, tmp_path) for role in ADDRESSES]
    try:
        robot.ip(f"link add wire type veth peer name wire netns {workstation.process.pid}")
        for host in both:
            host.ip(f"address add {ADDRESSES[host.role]}/30 dev wire")
            host.ip("link set wire up")
        for host in both:
            print(file=host.process.stdin)
        yield both
    finally:
        for host in both:
            host.process.communicate(timeout=180)


def test_closures_carry_on_after_the_link_is_cut_and_restored(hosts):
    from support.made_lap import LAP

    robot, workstation = hosts
    cut, restored, end = LAP + 20, LAP + 35, LAP + 45
    robot.ask(0)
    workstation.ask(0)
    robot.ask(cut)
    assert workstation.ask(cut)["closed"]

    robot.ip("link set wire down")
    robot.ask(restored)
    assert workstation.ask(-1)["done"][-1] == cut

    robot.ip("link set wire up")
    robot.ask(end)
    after = workstation.ask(end)
    assert after["done"] == list(range(end + 1))
    assert any(cut < step <= restored for step in after["closed"])
    assert any(step > restored for step in after["closed"])
