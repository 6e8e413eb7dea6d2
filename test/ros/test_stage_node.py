import itertools
import logging
import time

import numpy as np
import pytest

pytest.importorskip("catslam_ros.msg", reason="needs ROS 2 and the built messages: use ./run")

from rclpy.duration import Duration
from rclpy.parameter import Parameter
from rclpy.time import Time
from rosgraph_msgs.msg import Clock
from std_msgs.msg import Empty
from tf2_msgs.msg import TFMessage

from catslam_ros.errors import CatslamError
from catslam_ros.nodes.base import convert, topics
from catslam_ros.nodes.base.executor import LOOK_PERIOD_S, Executor
from catslam_ros.nodes.base.stage_node import StageNode
from catslam_ros.nodes.base.subscription import SILENCE_S
from catslam_ros.nodes.outputs.correction import CorrectionPublisher
from catslam_ros.records.closures import ClosureUpdate
from catslam_ros.records.events import OdometrySample
from catslam_ros.records.stages import KeyframeResult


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


def test_a_node_that_was_busy_reports_its_backlog_and_blames_no_sensor(ros, node):
    """Nothing spins this node."""
    node.trigger_configure()
    publisher, heard = ros.node.create_publisher(Empty, "busy", 10), []
    node.take_input(Empty, "busy", heard.append, 10)
    ros.wait_for(publisher.get_subscription_count)
    for _ in range(3):
        publisher.publish(Empty())
    assert publisher.wait_for_all_acked(Duration(seconds=30))
    ros.spin(SILENCE_S + 0.1)
    node._report()
    message = node.health.status("stage", "active", []).message
    assert "silent" not in message
    assert "a backlog of 3 messages on /busy" in message
    assert len(heard) == 3


def test_tf_in_the_namespace_is_named_if_it_is_not_read(ros):
    ros.node.create_publisher(TFMessage, "/r1/tf_static", topics.latched())
    ros.start("word_quantiser", arguments=["-r", "__ns:=/r1"])
    ros.wait_for(lambda: ros.named("word_quantiser", "/r1/tf_static", "namespace_tf:=true"))


def test_a_fast_clock_is_followed_without_a_turn_for_each_message(ros, node):
    node.set_parameters([Parameter("use_sim_time", value=True)])
    executor, clock = Executor(node, ()), ros.node.create_publisher(Clock, topics.CLOCK, 1)
    ros.wait_for(clock.get_subscription_count)
    readings, started = set(), time.monotonic()
    for stamp_ns in range(1, 30_000):
        clock.publish(Clock(clock=convert.header(stamp_ns, "").stamp))
        executor.spin_once(0.001)
        readings.add(node.get_clock().now().nanoseconds)
        if len(readings - {0}) == 8:
            break
    assert 8 <= len(readings) <= 3 + (time.monotonic() - started) / LOOK_PERIOD_S
    executor.shutdown()


def test_map_to_odom_goes_on_while_the_executor_is_held_up_as_by_a_map_query(ros, node):
    """Nothing spins this node."""
    sent = ros.record(TFMessage, topics.TF)
    node.set_parameters([Parameter("use_sim_time", value=True)])
    node.trigger_configure()
    correction = CorrectionPublisher(node)
    correction.map_to_odom.add_odometry(OdometrySample(1, (0, 0, 0, 0, 0, 0, 1)))
    correction.state.update(
        1, np.eye(4), KeyframeResult(0, ClosureUpdate(), np.eye(4), np.eye(6), False)
    )
    correction.map_to_odom.align("odom", "base")
    correction.connect()
    ticks = itertools.count(1, 1000)

    def has_sent_five():
        node.get_clock().set_ros_time_override(Time(nanoseconds=next(ticks)))
        return len(sent) >= 5

    try:
        ros.wait_for(has_sent_five)
    finally:
        node.on_deactivate(None)
    assert {message.transforms[0].child_frame_id for message in sent} == {"odom"}
