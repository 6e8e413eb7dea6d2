from itertools import islice

import pytest

pytest.importorskip("catslam_ros.msg", reason="needs ROS 2 and the built messages: use ./run")

from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import Imu
from tf2_msgs.msg import TFMessage

from catslam_ros.nodes.base import topics
from catslam_ros.nodes.replay.player import Player, topic_settings
from catslam_ros.records.events import ImuSample
from catslam_ros.sensors import messages
from catslam_ros.sensors.calibration import Calibration
from catslam_ros.sensors.decoding import Stream
from catslam_ros.sensors.frames import FrameTree
from catslam_ros.sensors.kinds.imu import IMU
from catslam_ros.sources.recording import open_recording


def test_an_imu_is_replayed_with_its_mount_and_does_not_set_the_clock(ros, data):
    recording = open_recording(data / "euroc-mh01-imu")
    (topic,) = topic_settings(recording)["ros.imu"]
    heard, clock = ros.record(Imu, topic, 1000), ros.record(Clock, topics.CLOCK)
    fixed = ros.record(TFMessage, topics.TF_STATIC, topics.latched())
    player = Player(ros.node, recording, 100)
    ros.wait_for(lambda: fixed and player.imu_publishers[topic].get_subscription_count())
    events = list(islice(recording.events_with_odometry(), 300))
    for event in events:
        player.publish(event)
    sent = [event for event in events if isinstance(event, ImuSample)]
    ros.wait_for(lambda: len(heard) == len(sent) and clock)
    assert {tick.clock.sec * 10**9 + tick.clock.nanosec for tick in clock} <= {*recording.stamps_ns}

    (frames := FrameTree()).add_message(fixed[0], static=True)
    calibration = Calibration(frames, pytest.fail)
    sensors = calibration.sensors("base_link", (), ())
    stamps_ns = [messages.stamp_ns(heard[-1])]
    last = Stream(IMU, sent[-1].sensor).decode(heard[-1:], stamps_ns, sensors, calibration)
    assert vars(last) == vars(sent[-1])
