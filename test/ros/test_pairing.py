"""The adapter round the pairer. It goes through message_filters wherever that imports."""

import pytest

pytest.importorskip("catslam_ros.msg", reason="needs ROS 2 and the built messages: use ./run")

from sensor_msgs.msg import Image

from catslam_ros.nodes.base import convert
from catslam_ros.nodes.base.health import Health
from catslam_ros.nodes.inputs.pairing import Pairing
from catslam_ros.sensors.messages import stamp_ns

MS = 10**6


def image(milliseconds):
    return Image(header=convert.header(milliseconds * MS, "camera"))


def test_pairing_goes_on_after_its_callback_fails():
    def refuse(left, _right):
        raise ValueError(stamp_ns(left) // MS)

    left, right = Pairing(["left", "right"], 4, refuse, Health()).inputs
    for milliseconds in 50, 100:
        left(image(milliseconds))
        with pytest.raises(ValueError, match=str(milliseconds)):
            right(image(milliseconds))
