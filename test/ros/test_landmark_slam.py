import signal
from contextlib import closing

import pytest

pytest.importorskip("catslam_ros.msg", reason="needs ROS 2 and the built messages: use ./run")

from catslam_ros.msg import Packet
from support.made_frames import frame_at

from catslam_ros.nodes.base import packets, topics
from catslam_ros.storage.map_reader import MapReader


def test_a_respawned_node_carries_on_in_the_same_map(ros, tmp_path):
    path = tmp_path / "map.catslam"
    settings = {"backend": "landmarks", "ros.stereo": "stereo", "ros.map_file": str(path)}
    described = ros.node.create_publisher(Packet, topics.DESCRIBED, topics.CHAIN)
    acks = ros.record(Packet, topics.ACKS, topics.CHAIN)
    for numbers, stop in (range(5), signal.SIGKILL), (range(5, 9), signal.SIGINT):
        for number in numbers:
            described.publish(packets.pack(frame_at(number)))
        ros.start("landmark_slam", settings=settings)
        ros.wait_for(lambda count=numbers.stop: len(acks) == count, 20)
        ros.stop("landmark_slam", stop)
    with closing(MapReader(path)) as saved:
        places = saved.summaries()
    assert [place.session for place in places] == [0] * 9
    assert [place.map_from_base[0, 3] for place in places] == pytest.approx(
        [n / 2 for n in range(9)]
    )
    assert [place.odometry_edge.parent for place in places[1:]] == list(range(8))
