"""One host of test_two_hosts.py. It answers each step number that it reads with a line of JSON."""

import json
import sys
from pathlib import Path

from catslam_ros.msg import LoopClosure, Packet

from catslam_ros.nodes.base import packets, topics
from support.made_lap import Lapper, ends, is_true, step_at
from support.ros_harness import Ros


def robot(ros):
    lapper = Lapper(ros)
    ros.start("word_quantiser", settings=lapper.settings())
    lapper.start()

    def drive_to(step):
        lapper.go(step + 1 - lapper.step)

    return drive_to


def workstation(ros):
    closures = ros.record(LoopClosure, topics.LOOP_CLOSURE, topics.CLOSURES)
    acks = ros.record(Packet, topics.ACKS, topics.CHAIN)
    ros.start(
        "loop_detector", "loop_verifier", "pose_graph", settings={"ros.odometry_topic": "r0/odom"}
    )

    def wait_until(step):
        """With a negative step, until the robot's odometry is missed."""
        if step < 0:
            ros.statuses["pose_graph"].clear()
            ros.wait_for(lambda: ros.named("pose_graph", "/r0/odom is silent"))
        else:
            ros.wait_for(lambda: acks and step_at(packets.unpack(acks[-1]).stamp_ns) >= step, 120)
        done = list(map(packets.unpack, acks))
        accepted = sum(len(ack.result.closures.accepted) for ack in done)
        ros.wait_for(lambda: len(closures) >= accepted)
        return {
            "done": [step_at(ack.stamp_ns) for ack in done],
            "closed": [ends(closure)[0] for closure in closures if is_true(closure)],
        }

    return wait_until


if __name__ == "__main__":
    harness = Ros(Path(sys.argv[2]))
    try:
        act = {"robot": robot, "workstation": workstation}[sys.argv[1]](harness)
        for line in sys.stdin:
            sys.stdout.write(json.dumps(act(int(line))) + "\n")
            sys.stdout.flush()
    finally:
        harness.close()
