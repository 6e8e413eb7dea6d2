"""The adapter round the pairer. It goes through message_filters wherever that imports."""

import pytest

pytest.importorskip("catslam_ros.msg", reason="needs ROS 2 and the built messages: use ./run")

from sensor_msgs.msg import Image

from catslam_ros.nodes.base import convert
from catslam_ros.nodes.base.health import Health
from catslam_ros.nodes.inputs.pairing import Pairing
from catslam_ros.sensors.messages import stamp_ns
from catslam_ros.sensors.pairing import TRIGGERED, Pairer

MS = 10**6


def image(milliseconds):
    return Image(header=convert.header(milliseconds * MS, "camera"))


def test_pairing_goes_on_after_its_callback_fails():
    def refuse(group):
        raise ValueError(stamp_ns(group[0]) // MS)

    left, right = Pairing(Pairer(["left", "right"], TRIGGERED, 4), refuse, Health(), 3).inputs
    for milliseconds in 50, 100:
        left(image(milliseconds))
        with pytest.raises(ValueError, match=str(milliseconds)):
            right(image(milliseconds))
