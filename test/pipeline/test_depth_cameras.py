"""Bags of a robot with a laser and a second depth camera, which only draws the map."""

from dataclasses import replace

import cv2
import numpy as np
import pytest
from support import crate_room as room
from support import made_recordings as made

from catslam_ros.config import Config
from catslam_ros.errors import CatslamError
from catslam_ros.geometry import poses
from catslam_ros.geometry.clouds import MAX_POINTS
from catslam_ros.offline import playback
from catslam_ros.records.events import DepthFrame, DepthImage
from catslam_ros.sensors import depth_messages, encoding
from catslam_ros.sources.bag.writer import write_bag
from catslam_ros.sources.recording import open_recording
from catslam_ros.storage.vocabulary_file import read_vocabulary

REAR, REAR_INFO = "/depth_camera_0/depth/image_raw", "/depth_camera_0/depth/camera_info"
NEAR_M = 0.02


@pytest.fixture(scope="module")
def rows(tmp_path_factory):
    path = tmp_path_factory.mktemp("bag")
    write_bag(path, room.sensors("depth"), room.events("depth"))
    return made.read_messages(path)


def mapped(bag, **settings):
    config = Config().updated({"detector.model": "off", "words.features": 200} | settings)
    path = bag.with_suffix(".catslam")
    path.unlink(missing_ok=True)
    path.with_suffix(".catlog").unlink(missing_ok=True)
    list(playback.run(open_recording(bag, config=config), config, read_vocabulary(), path))
    return path


def assert_crate(map_path):
    off_m = room.off_crate_m(room.dense_points(map_path))
    assert len(off_m) > 500
    assert off_m.max() < NEAR_M


def assert_no_crate(map_path):
    assert len(room.dense_clouds(map_path)) > 5
    assert not len(room.off_crate_m(room.dense_points(map_path)))


def changed(rows, folder, change, topic=REAR):
    """A bag in which each of a topic's messages is changed, or left out for None."""
    new = [(name, change(message) if name == topic else message) for name, message in rows]
    return made.write_messages(folder / "bag", [row for row in new if row[1] is not None])


@pytest.mark.parametrize("front", ["depth", "stereo", "bare"])
def test_what_only_the_rear_camera_sees_is_mapped_in_place_while_turning(tmp_path, caplog, front):
    write_bag(tmp_path / "bag", room.sensors(front), room.events(front))
    assert_crate(path := mapped(tmp_path / "bag"))
    for _, cloud in room.dense_clouds(path)[1:]:
        assert len(cloud) <= MAX_POINTS
        assert cloud.origins[:, 2] == pytest.approx([0.5, 0.6], abs=0.01)
        assert set(cloud.origin_rows) == {0, 1}
    assert "depth" not in caplog.text


def test_settings_choose_the_cameras(rows, tmp_path):
    bag = made.write_messages(tmp_path / "bag", rows)
    for settings, has_pair, further in (
        ({}, True, [REAR]),
        ({"depth": "camera/depth"}, True, []),
        ({"depth": ["camera/depth", REAR]}, True, [REAR]),
        ({"depth": f"none,{REAR}"}, False, [REAR]),
        ({"depth": "none"}, False, []),
        ({"cameras": ["none"]}, False, ["/camera/depth/image_raw", REAR]),
        ({"cameras": ["none"], "depth": REAR}, False, [REAR]),
    ):
        sensors = open_recording(bag, config=Config().updated({"ros": settings})).sensors
        assert (bool(sensors.stereo), [c.name for c in sensors.depth_cameras]) == (
            has_pair,
            further,
        )
    with pytest.raises(CatslamError, match=f"names 'typo'.* choose from .*{REAR[1:]}"):
        open_recording(bag, config=Config().updated({"ros.depth": "camera/depth,typo"}))


def test_compressed_depth_is_decoded_only_for_keyframes(rows, tmp_path, monkeypatch):
    def compressed(image):
        png = cv2.imencode(".png", depth_messages.depth_values(image))[1].ravel()
        kind = made.STORE.types["sensor_msgs/msg/CompressedImage"]
        return kind(image.header, "16UC1; compressedDepth", np.r_[np.zeros(12, "u1"), png])

    packed = [(f"{t}/compressedDepth", compressed(m)) if t == REAR else (t, m) for t, m in rows]
    decoded = []
    read = depth_messages.read_depth
    monkeypatch.setattr(depth_messages, "read_depth", lambda file: decoded.append(1) or read(file))
    assert_crate(path := mapped(made.write_messages(tmp_path / "bag", packed)))
    assert 5 < len(decoded) <= len(room.dense_clouds(path)) + 1 < 20


def test_a_parked_robot_draws_a_camera_that_starts_late_once(tmp_path):
    events = room.events("bare", 5.0, lambda _: np.eye(4), rear_from_s=1.5)
    write_bag(tmp_path / "bag", room.sensors("bare"), events)
    clouds = room.dense_clouds(mapped(tmp_path / "bag"))
    assert [len(cloud.origins) for _, cloud in clouds] == [1, 2]


def test_a_camera_on_a_joint_is_placed_at_its_own_stamp(rows, tmp_path):
    """The robot weaves under a camera that keeps its heading."""
    static = next(message for topic, message in rows if topic == "/tf_static")
    link = next(t for t in static.transforms if t.child_frame_id == "depth_camera_0")
    fixed = replace(static, transforms=[t for t in static.transforms if t is not link])
    new = []
    for topic, message in rows:
        if topic == REAR:
            stamp = message.header.stamp
            pose = room.pose_at(stamp.sec - room.START_NS // 10**9 + stamp.nanosec / 1e9)
            pan = poses.from_planar(0, 0, -poses.to_planar(pose)[2])
            mount = poses.to_xyz_quat(pan @ room.REAR.base_from_camera).tolist()
            joint = {link.child_frame_id: ("base_link", mount)}
            new.append(("/tf", encoding.transforms(stamp.sec * 10**9 + stamp.nanosec, joint)))
            depth = np.rint(1000 * room.depths_m(room.REAR, pose @ pan)).astype("u2")
            message = replace(message, data=depth.ravel().view("u1"))
        new.append((topic, fixed if topic == "/tf_static" else message))
    assert_crate(mapped(made.write_messages(tmp_path / "bag", new)))


@pytest.mark.parametrize("factor", [4, 10])
def test_depth_in_a_wrong_unit_draws_nothing_until_it_is_mended(tmp_path, caplog, factor):
    def scaled(event):
        is_depth = isinstance(event, DepthFrame)
        return replace(event, depth_m=factor * event.depth_m) if is_depth else event

    def ahead(time_s):
        return poses.from_planar(0.3 * time_s, 0.0, 0.0)

    sensors = replace(room.sensors("depth"), devices=(room.LASER,))
    events = (e for e in room.events("depth", 5.0, ahead) if not isinstance(e, DepthImage))
    write_bag(tmp_path / "bag", sensors, map(scaled, events))
    points = room.dense_points(mapped(tmp_path / "bag"))
    assert len(points) > 1000
    assert abs((abs(points - (0, 0, 1)) - room.REACH_M).max(axis=1)).max() < 0.1
    assert "the depth draws no map until" in caplog.text


def in_frame(frame):
    return lambda message: replace(message, header=replace(message.header, frame_id=frame))


def an_hour_late(message):
    stamp = replace(message.header.stamp, sec=message.header.stamp.sec - 3600)
    return replace(message, header=replace(message.header, stamp=stamp))


@pytest.mark.parametrize(
    ("topic", "change", "complaint"),
    [
        (REAR, in_frame("nowhere"), "no static transform from 'base_link' to an optical frame"),
        (REAR, in_frame("laser_0"), "may lack the optical rotation"),
        (REAR_INFO, lambda _: None, "has no calibration"),
        (REAR, lambda m: replace(m, data=m.data[:99]), "cannot decode"),
        (REAR, lambda m: replace(m, data=(m.data.view("u2") // 1000).view("u1")), "unit seems"),
        (REAR, an_hour_late, "put both on one clock"),
    ],
)
def test_a_faulty_camera_is_named_and_the_rest_is_mapped(
    rows, tmp_path, caplog, topic, change, complaint
):
    assert_no_crate(mapped(changed(rows, tmp_path, change, topic)))
    assert any(REAR in line and complaint in line for line in caplog.messages)


def test_one_with_no_transform_is_refused_if_named_and_may_be_placed_by_a_setting(rows, tmp_path):
    bag = changed(rows, tmp_path, in_frame("nowhere"))
    with pytest.raises(CatslamError, match=f"{REAR} cannot be used.*set ros.mounts"):
        mapped(bag, **{"ros.depth": f"camera/depth,{REAR}"})
    assert_crate(mapped(bag, **{"ros.mounts": [f"{REAR} -0.2 0.05 0.6 0 20 180"]}))
