import shutil
import sqlite3
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from rosbags.rosbag2 import CompressionFormat, CompressionMode, StoragePlugin
from support import made_recordings as made
from support.made_recordings import digest, frames_of, write_messages

from catslam_ros.config import Config
from catslam_ros.errors import CatslamError
from catslam_ros.formats.tum import format_stamp
from catslam_ros.offline import playback
from catslam_ros.sources.bag import storage as bag_storage
from catslam_ros.sources.bag.storage import BagStorage
from catslam_ros.sources.bag.survey import BagSurvey
from catslam_ros.sources.bag.writer import write_bag
from catslam_ros.sources.recording import open_recording
from catslam_ros.storage.vocabulary_file import read_vocabulary

EXPECTED = digest(made.events())


@pytest.fixture(scope="module")
def bag(tmp_path_factory):
    path = tmp_path_factory.mktemp("bag")
    write_bag(path, made.SENSORS, made.events())
    return path


@pytest.fixture
def rows(bag):
    return made.read_messages(bag)


@pytest.fixture
def opened(tmp_path):
    def open_rows(rows, **ros):
        shutil.rmtree(tmp_path / "b", ignore_errors=True)
        config = Config().updated({f"ros.{name}": value for name, value in ros.items()})
        return open_recording(write_messages(tmp_path / "b", rows), config=config)

    return open_rows


def renamed(rows, old, new):
    return [(topic.replace(old, new), message) for topic, message in rows if old in topic]


def without(rows, *words):
    return [row for row in rows if not any(word in row[0] for word in words)]


def test_round_trip(bag, caplog):
    for path in bag, next(bag.glob("*.mcap")):
        recording = open_recording(path)
        assert (recording.rig, recording.sensors.stereo.left) == (made.RING, made.LEFT)
        assert recording.sensors.stereo.baseline_m == pytest.approx(0.12)
        assert digest(recording.events()) == EXPECTED
        assert [frame.odom_from_base[0, 3] for frame in frames_of(recording)] == [0, 0.5, 1, 1.5, 2]
    assert all("camera_1/image_raw has no calibrated" in line for line in caplog.messages)


def test_ros_reads_it_on_the_players_topics(bag, ros):
    from rclpy.serialization import deserialize_message

    from catslam_ros.nodes.replay.player import Player

    player = Player(ros.node, open_recording(bag), 1)
    kinds = {f"/{topic}": publisher.msg_type for topic, publisher in player.publishers.items()}
    records = [r for r in BagStorage(bag).records() if not r.topic.startswith("/tf")]
    assert {record.topic for record in records} == set(kinds)
    last = {r.topic: deserialize_message(bytes(r.raw), kinds[r.topic]) for r in records}
    assert last["/odom"].pose.pose.position.x == 2
    assert last["/stereo/right/camera_info"].p[3] == pytest.approx(-6)
    assert set(last["/stereo/right/image_raw"].data) == {120}


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("mcap", 20), ("split", 6074), ("zstd-file", 775),
        ("qos-differs-from-metadata", 150), ("aruco_images.bag", 16),
    ],
)  # fmt: skip
def test_real_bags_are_read_to_their_declared_count(data, caplog, name, count):
    survey = BagSurvey(data / "bags" / name)
    assert (survey.messages, survey.storage.declared, caplog.text) == (count, count, "")


def test_a_real_ros_1_bag_whole_and_without_its_index(data, tmp_path, caplog):
    whole, cut = data / "bags/aruco_images.bag", tmp_path / "CUT.BAG.ACTIVE"
    cut.write_bytes(whole.read_bytes()[:-2000])
    first, second = open_recording(whole), open_recording(cut)
    assert first.rig == second.rig
    assert first.rig[0].model == "pinhole"
    assert np.array_equal(next(frames_of(first)).images[0], next(frames_of(second)).images[0])
    assert "cut short" in caplog.text


@pytest.mark.parametrize("mode", [CompressionMode.FILE, CompressionMode.MESSAGE])
@pytest.mark.parametrize("storage", StoragePlugin)
def test_compressed(rows, tmp_path, storage, mode):
    path = write_messages(tmp_path / "b", rows, storage, (mode, CompressionFormat.ZSTD))
    assert digest(open_recording(path).events()) == EXPECTED


@pytest.mark.parametrize("storage", StoragePlugin)
def test_upper_case_extensions(rows, tmp_path, caplog, storage):
    file = next(write_messages(tmp_path / "b", rows, storage).glob("b.*"))
    for path in file.rename(file.with_name(file.name.upper())), file.parent:
        assert digest(open_recording(path).events()) == EXPECTED
    assert "damaged" not in caplog.text


@pytest.mark.parametrize("limit", [0, 2**20])
def test_any_order_in_the_bag(rows, opened, monkeypatch, limit):
    monkeypatch.setattr(bag_storage, "MAX_HELD_BYTES", limit)
    np.random.default_rng(0).shuffle(rows)
    assert digest(opened(rows).events()) == EXPECTED


@pytest.mark.parametrize("has_metadata", [False, True])
@pytest.mark.parametrize("storage", StoragePlugin)
def test_a_crash_loses_only_the_end(rows, tmp_path, caplog, storage, has_metadata):
    path = write_messages(tmp_path / "b", rows, storage)
    file = next(path.glob("b.*"))
    file.write_bytes(file.read_bytes()[: file.stat().st_size * 3 // 4])
    if not has_metadata:
        (path / "metadata.yaml").unlink()
    found = digest(open_recording(path).events())
    assert 0.6 * len(EXPECTED) < len(found) < len(EXPECTED)
    assert found[:24] == EXPECTED[:24]
    assert caplog.text.count("cut short") == 1
    assert (f"of its {len(rows)} messages" if has_metadata else "is missing") in caplog.text


def test_a_long_sqlite_file_that_has_lost_its_inner_pages(rows, tmp_path):
    image = next(message for topic, message in rows if topic.endswith("image_raw"))
    sizes = np.random.default_rng(0).integers(0, 15_000, 2000)
    noise = np.random.default_rng(1).integers(0, 256, 15_000, np.uint8)
    rows = [("/image", replace(image, data=noise[:size])) for size in sizes]
    path = write_messages(tmp_path / "b", rows, StoragePlugin.SQLITE3)
    whole, file = list(BagStorage(path).records()), path / "b.db3"
    file.write_bytes(file.read_bytes()[: file.stat().st_size // 5 + 100])
    found = list(BagStorage(path).records())
    assert len(found) == pytest.approx(400, abs=30)
    assert found == whole[: len(found)]


def test_messages_in_a_write_ahead_log_are_read(rows, tmp_path):
    path = write_messages(tmp_path / "b", rows, StoragePlugin.SQLITE3)
    with closing(sqlite3.connect(path / "b.db3")) as db:
        db.execute("PRAGMA journal_mode = WAL")
        db.execute("INSERT INTO messages SELECT NULL, topic_id, 999, data FROM messages LIMIT 3")
        db.commit()
        shutil.copytree(path, tmp_path / "crashed")
    assert BagSurvey(tmp_path / "crashed").messages == len(rows) + 3


@pytest.mark.parametrize("name", ["a.mcap", "a.db3", "a.bag", "a.db3.zstd"])
def test_files_that_are_no_bag(tmp_path, name):
    (tmp_path / name).write_text("not a bag")
    with pytest.raises(CatslamError, match="no message that can be read"):
        open_recording(tmp_path / name)


def test_ambiguous_cameras_are_listed_and_chosen(rows, opened):
    rows = without(rows, "camera_1") + renamed(rows, "camera_1", "rear")
    with pytest.raises(CatslamError, match=r"camera_0, rear.*--set ros\.cameras=NAME"):
        opened(rows)
    assert opened(rows, cameras=["camera_0"]).rig == made.RING[:1]
    assert opened(rows, cameras=["/rear/image_raw"]).rig == made.RING[1:]
    assert opened(rows, cameras=["stereo/left"]).sensors.stereo is None
    assert opened(rows, cameras=["stereo/left"], stereo="stereo").sensors.left_is_rig
    with pytest.raises(CatslamError, match=r"'front'.*choose from camera_0/image_raw"):
        opened(rows, cameras=["front"])


@pytest.mark.parametrize(
    ("old", "new", "setting", "value"),
    [
        ("stereo", "rear", "stereo", "stereo"),
        ("laser_0", "filtered", "clouds", ["laser_0/points"]),
        ("odom", "ekf", "odometry_topic", "ekf"),
    ],
)
def test_other_ambiguities(rows, opened, old, new, setting, value):
    rows = without(rows, "odom") + renamed(rows, "odom", "wheels") + renamed(rows, old, new)
    with pytest.raises(CatslamError, match=rf"{new}.*ros\.{setting}=NAME"):
        opened(rows)
    recording = opened(rows, cameras=["camera_0", "camera_1"], **{setting: value})
    assert digest(recording.events()) == EXPECTED


def test_odometry_from_tf_and_at_another_base(rows, opened):
    assert opened(without(rows, "odom")).odometry.at(made.START_NS + 10**9)[0, 3] == 1
    recording = opened(rows, base_frame="laser_0")
    assert recording.odometry.at(made.START_NS + 10**9)[:3, 3] == pytest.approx([1, 0.3, 0.5])


def test_tf_is_followed_on_request(rows, opened):
    for topic, message in rows:
        if topic == "/odom":
            message.pose.pose.position.x *= 2
    assert opened(rows).odometry.at(made.START_NS + 10**9)[0, 3] == 2
    assert opened(rows, odometry_topic="/tf").odometry.at(made.START_NS + 10**9)[0, 3] == 1
    with pytest.raises(CatslamError, match="no transform on /tf from a frame named like 'odom'"):
        opened(without(rows, "tf"), odometry_topic="/tf")


def test_given_mounts_replace_the_transforms(rows, opened, caplog):
    given = ["stereo 0.2 0 1 0 0 0", "camera_0 0 0 2 0 0 90", "/camera_1/image_raw 0 0 3 0 0 0"]
    for kept in rows, without(rows, "tf_static"):
        recording = opened(kept, mounts=given)
        assert recording.sensors.stereo.left.mount[:3] == pytest.approx((0.2, 0, 1))
        assert [camera.mount[2] for camera in recording.rig] == pytest.approx([2, 3])
        assert recording.rig[0].base_from_camera[:3, 2] == pytest.approx([0, 1, 0])
    assert "look forward" not in caplog.text
    with pytest.raises(CatslamError, match=r"ros\.mounts names 'front'"):
        opened(rows, mounts=["front 0 0 0 0 0 0"])
    with pytest.raises(CatslamError, match="cannot place 'stereo/right'"):
        opened(rows, mounts=["stereo/right 0 0 0 0 0 0"])


def test_an_oak_pair_is_read_and_is_refused_if_its_topics_are_exchanged(rows, opened):
    for topic, message in rows:
        if topic.startswith("/stereo") and topic.endswith("info"):
            message.p = np.r_[message.p[:3], -6 * ("left" in topic), message.p[4:]]
    assert opened(rows).sensors.stereo.baseline_m == pytest.approx(0.12)
    exchanged = {"stereo": "stereo/right,stereo/left", "cameras": ["camera_0"]}
    with pytest.raises(CatslamError, match="TF puts the right camera on the left"):
        opened(rows, **exchanged)
    placed = opened(rows, mounts=["stereo/right 0 0 1 0 0 0"], **exchanged)  # It overrules TF.
    assert placed.sensors.stereo.baseline_m == pytest.approx(0.12)


@pytest.mark.parametrize(("ticks", "is_named"), [(8, True), (19, False)])
def test_a_joint_that_falls_silent_is_named_once(rows, opened, caplog, ticks, is_named):
    static = next(message for topic, message in rows if topic == "/tf_static")
    link = next(item for item in static.transforms if item.child_frame_id == "camera_0")
    static.transforms.remove(link)
    for _, odometry in [row for row in rows if row[0] == "/odom"][:ticks]:
        header = replace(link.header, stamp=odometry.header.stamp)
        raised = replace(link.transform, translation=odometry.pose.pose.position)
        moved = replace(link, header=header, transform=raised)
        rows.append(("/tf", replace(static, transforms=[moved])))
    list(opened(rows).events())
    assert caplog.text.count("the transform to 'camera_0' on TF is older") == is_named


def test_missing_mounts_are_named(rows, opened, caplog):
    recording = opened(without(rows, "tf_static"))
    assert recording.sensors.lasers == ()
    assert "from 'base_link' to 'laser_0'" in caplog.text
    assert "from 'base_link' to 'stereo_left'" in caplog.text


def test_clouds_that_are_no_laser_do_not_force_a_choice(rows, opened, caplog):
    cloud = next(message for topic, message in rows if topic == "/laser_0/points")
    costmap = replace(cloud, header=replace(cloud.header, frame_id="odom"))
    rows += [("/marked", costmap), ("/cleared", costmap), ("/flat", replace(cloud, fields=[]))]
    assert digest(opened(rows).events()) == EXPECTED
    assert "/marked is not used: there is no static transform" in caplog.text
    assert "/flat is not used: the PointCloud2 of /flat lacks x" in caplog.text
    with pytest.raises(CatslamError, match="/flat cannot be used"):
        opened(rows, clouds=["flat"])


def test_a_corrupt_cloud_is_skipped_and_named(rows, opened):
    cloud = [message for topic, message in rows if topic == "/laser_0/points"][3]
    cloud.data = cloud.data[:5]
    recording = opened(rows)
    assert len(list(recording.events())) == len(EXPECTED) - 1
    assert recording.skipped == [f"/laser_0/points at {format_stamp(made.START_NS + 3 * 10**8)}"]


def test_odometry_that_is_not_wanted_cannot_stop_a_run(rows, tmp_path):
    for topic, message in rows:
        if topic == "/odom":
            message.header.stamp.sec += 100
    path = write_messages(tmp_path / "b", rows)
    with pytest.raises(CatslamError, match="does not overlap"):
        open_recording(path)
    assert len(open_recording(path, config=Config().updated({"odometry.source": "steps"}))) == 5


def test_stereo_that_is_skewed_and_drops_frames(rows, opened, caplog):
    rows = without(rows, "camera_0", "camera_1")
    rights = [message for topic, message in rows if topic == "/stereo/right/image_raw"]
    for message in rights:
        message.header.stamp.nanosec += 2_000_000
    dropped = set(map(id, rights[1::2]))
    events = list(
        opened([row for row in without(rows, "laser") if id(row[1]) not in dropped]).events()
    )
    assert [pair.right[0, 0] - pair.left[0, 0] for pair in events[::2]] == [100] * 11
    assert all(f.images[0] is p.left for p, f in zip(events[::2], events[1::2], strict=True))
    assert "21 and 11 images, of which 11" in caplog.text
    for message in rights:
        message.header.stamp.nanosec += 30_000_000
    with pytest.raises(CatslamError, match=r"typically 32\.0 ms apart"):
        opened(rows)


def test_a_corrupt_image_is_skipped_and_named(rows, opened):
    image = next(message for topic, message in rows if topic == "/camera_0/image_raw")
    image.data = image.data[:10]
    recording = opened(rows)
    assert len(list(frames_of(recording))) == 4
    assert recording.skipped == [f"/camera_0/image_raw at {format_stamp(made.START_NS)}"]


def test_rectified_images_take_the_projection_matrix(rows, opened):
    rows = renamed(rows, "camera_0/image_raw", "a/image_rect") + renamed(
        rows, "camera_0/cam", "a/cam"
    )
    for topic, message in rows:
        if topic.endswith("info"):
            message.p = message.p * np.repeat([0.5, 0.5, 1], 4)
    assert opened(rows).rig[0] == replace(
        made.RING[0], model="pinhole", focal_px=(25, 25), centre_px=(16, 12), distortion=()
    )


def test_a_bag_closes_the_same_loops_as_its_folder(data, tmp_path):
    whole, folder = data / "kitti-00-loop", tmp_path / "kitti"
    (folder / "image_0").mkdir(parents=True)
    for name in "calib.txt", "times.txt":
        (folder / name).symlink_to(whole / name)
    for number in [*range(0, 500, 2), *range(1520, 1650, 2)]:
        name = f"image_0/{number:06d}.jpg"
        (folder / name).symlink_to(whole / name)
    direct = open_recording(folder, whole / "odometry.tum")
    write_bag(tmp_path / "bag", direct.sensors, direct.events_with_odometry())

    def closures(recording):
        results = (r.result for r in playback.run(recording, Config(), read_vocabulary(), None))
        accepted = [c for result in results if result for c in result.closures.accepted]
        return [(c.query, c.match, c.log_odds, c.match_from_query.tolist()) for c in accepted]

    expected = closures(direct)
    assert len(expected) > 10
    assert closures(open_recording(tmp_path / "bag")) == expected


@pytest.mark.parametrize("topic", ["/odom", "/camera_0/image_raw", "/stereo/right/image_raw"])
def test_one_stamp_that_is_seconds_ahead_costs_only_its_message(tmp_path, opened, topic):
    write_bag(tmp_path / "long", made.SENSORS, made.events(61))
    rows = made.read_messages(tmp_path / "long")
    whole = len(list(opened(rows).events_with_odometry()))
    [message for name, message in rows if name == topic][4].header.stamp.sec += 30
    assert len(list(opened(rows).events_with_odometry())) == whole - 1
