import importlib
import pkgutil
from dataclasses import astuple, fields, is_dataclass

import numpy as np
import pytest

pytest.importorskip("catslam_ros.msg", reason="needs ROS 2 and the built messages: use ./run")

from support.factories import make_keyframe

from catslam_ros import records
from catslam_ros.geometry.camera import Camera
from catslam_ros.geometry.clouds import Cloud
from catslam_ros.nodes.base import packets
from catslam_ros.records.stages import DescribedFrame

RECORDS = [
    kind
    for module in pkgutil.iter_modules(records.__path__, "catslam_ros.records.")
    for kind in vars(importlib.import_module(module.name)).values()
    if is_dataclass(kind) and kind.__module__ == module.name
]


@pytest.mark.parametrize("kind", RECORDS)
def test_every_record_arrives_with_each_field_in_its_place(kind):
    sent = kind(**{field.name: field.name for field in fields(kind)})
    received = packets.unpack(packets.pack(sent))
    assert (type(received), astuple(received)) == (kind, astuple(sent))


def test_the_detector_is_sent_no_geometry():
    points = np.random.default_rng(0).normal(size=(20_000, 3))
    cloud = Cloud(points, points[:, 0], points[:200], np.zeros(len(points), np.uint8), points)
    keyframe = make_keyframe(cloud=cloud, rig=(Camera(640, 480),), words=np.arange(500))
    frame = DescribedFrame(0, np.eye(4), keyframe)
    assert np.array_equal(packets.unpack(packets.pack(frame)).keyframe.cloud.points, points)
    message = packets.pack(frame.for_detector())
    assert len(message.data) < 7000  # The words take 4,000 bytes, and a descriptor 1,800.
    assert np.array_equal(packets.unpack(message).keyframe.words, keyframe.words)
