import numpy as np
import pytest

pytest.importorskip("catslam_ros.msg", reason="needs ROS 2 and the built messages: use ./run")

from sensor_msgs.msg import Image

from catslam_ros.nodes.base import convert
from catslam_ros.nodes.base.health import Health
from catslam_ros.nodes.inputs.pairing import FilterPairer, Pairing
from catslam_ros.sensors.messages import stamp_ns
from catslam_ros.sensors.pairing import Pairer

MS = 10**6


def image(milliseconds):
    return Image(header=convert.header(round(milliseconds * MS), "camera"))


@pytest.mark.parametrize("cameras", [2, 5])
def test_message_filters_and_our_pairer_make_the_same_groups(cameras):
    pytest.importorskip("message_filters", reason="this ROS has no message_filters")
    rng = np.random.default_rng(cameras)
    arrivals = sorted(
        (50 * frame + rng.uniform(0, 40) + 60 * camera, camera, 50 * frame + rng.integers(7))
        for frame in range(400)
        for camera in range(cameras)
        if rng.random() < 0.9
    )

    def groups(kind):
        found = []
        pairer = kind(cameras, 20, lambda *group: found.append(list(map(stamp_ns, group))))
        for _, camera, milliseconds in arrivals:
            pairer.add(camera, image(milliseconds))
        return found

    assert groups(FilterPairer) == groups(Pairer)
    assert 50 < len(groups(Pairer)) < 350


def test_pairing_goes_on_after_a_loop_with_its_queue_full_of_strays():
    pairs, health = [], Health()
    pairing = Pairing(["left", "right"], 4, lambda left, _: pairs.append(stamp_ns(left)), health)
    for milliseconds in range(9000, 9500, 50):
        pairing.add(0, image(milliseconds))
    for milliseconds in 0, 50:
        pairing.add(0, image(milliseconds))
        pairing.add(1, image(milliseconds + 2))
    assert pairs == [0, 50 * MS]


def test_pairing_goes_on_after_its_callback_fails():
    def refuse(left, _right):
        raise ValueError(stamp_ns(left) // MS)

    pairing = Pairing(["left", "right"], 4, refuse, Health())
    for milliseconds in 50, 100:
        pairing.add(0, image(milliseconds))
        with pytest.raises(ValueError, match=str(milliseconds)):
            pairing.add(1, image(milliseconds))
