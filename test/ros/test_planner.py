import subprocess
import sys

from support.factories import make_closure
from support.paths import ROOT

from catslam_ros.geometry import poses

PLANNER = ROOT / "examples" / "planner.py"


def test_a_late_planner_receives_earlier_closures_and_drops_a_withdrawn_one(ros, tmp_path):
    from catslam_ros.msg import KeyframeId, LoopClosure

    from catslam_ros.nodes.base import convert, topics

    publisher = ros.node.create_publisher(LoopClosure, topics.LOOP_CLOSURE, topics.CLOSURES)

    def send(query, match, metric, withdrawn=False):
        pose = poses.from_planar(0.5, -0.25, 0)
        closure = make_closure(query, match, pose, metric=metric)
        ends = KeyframeId(index=query), KeyframeId(index=match)
        publisher.publish(convert.loop_closure(closure, *ends, "base_link", withdrawn))

    send(80, 3, metric=True)
    send(90, 7, metric=False)
    with (tmp_path / "planner.log").open("wb") as log:
        ros.processes["planner"] = subprocess.Popen([sys.executable, PLANNER], stderr=log)
    ros.wait_for(lambda: "90 -> 7 nearby; shortcuts: 2" in ros.log("planner"), 60)
    assert "80 -> 3 at (0.50, -0.25) m" in ros.log("planner")
    send(80, 3, metric=True, withdrawn=True)
    ros.wait_for(lambda: "80 -> 3 withdrawn; shortcuts: 1" in ros.log("planner"))
    assert ros.stop("planner") == 0
