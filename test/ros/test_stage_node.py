import logging

import pytest

pytest.importorskip("catslam_ros.msg", reason="needs ROS 2 and the built messages: use ./run")

from rclpy.parameter import Parameter
from rclpy.time import Time
from std_msgs.msg import Empty
from tf2_msgs.msg import TFMessage

from catslam_ros.errors import CatslamError
from catslam_ros.nodes.base import topics
from catslam_ros.nodes.base.stage_node import StageNode


@pytest.fixture
def node(ros):
    root = logging.getLogger()
    handlers, level = root.handlers[:], root.level
    node = StageNode("stage")
    yield node
    node.destroy_node()
    root.handlers, root.level = handlers, level


@pytest.mark.parametrize("kind", [TypeError, AttributeError, KeyError, ValueError, CatslamError])
def test_an_unexpected_error_keeps_its_traceback_and_a_known_one_is_a_line(node, capfd, kind):
    def culprit():
        raise kind("no good")

    for _ in range(3):
        node.guarded(culprit)()
    log = capfd.readouterr().err
    assert log.count("Traceback") == log.count("in culprit") == (kind is not CatslamError)
    status = node.health.status("stage", "active", [])
    assert status.level == status.ERROR
    assert "no good" in status.message
    assert "\n" not in status.message


def test_silence_is_no_warning_until_a_replays_clock_runs(node, capfd, monkeypatch):
    for module in "stage_node", "subscription":
        monkeypatch.setattr(f"catslam_ros.nodes.base.{module}.SILENCE_S", 0)
    node.set_parameters([Parameter("use_sim_time", value=True)])
    node.trigger_configure()
    node.take_input(Empty, "nothing", print, 1)
    for seconds, level in (0, "[INFO]"), (1, "[WARN]"):
        node.get_clock().set_ros_time_override(Time(seconds=seconds))
        node._report()
        (line,) = (line for line in capfd.readouterr().err.splitlines() if "is silent" in line)
        assert line.startswith(level)


def test_tf_in_the_namespace_is_named_if_it_is_not_read(ros):
    ros.node.create_publisher(TFMessage, "/r1/tf_static", topics.latched())
    ros.start("word_quantiser", arguments=["-r", "__ns:=/r1"])
    ros.wait_for(lambda: ros.named("word_quantiser", "/r1/tf_static", "namespace_tf:=true"))
