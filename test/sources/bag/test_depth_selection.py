"""Bags with all the topics that each driver publishes, by the names in its source."""

from dataclasses import replace

import cv2
import numpy as np
import pytest
from support import made_recordings as made

from catslam_ros.config import Config
from catslam_ros.errors import CatslamError
from catslam_ros.geometry.depth import DepthCamera
from catslam_ros.records.events import DepthFrame, Frame, Sensors
from catslam_ros.sensors.calibration import given_mounts
from catslam_ros.sensors.encoding import transforms
from catslam_ros.sources.bag.reader import Bag
from catslam_ros.sources.bag.survey import BagSurvey
from catslam_ros.sources.bag.writer import write_bag
from catslam_ros.sources.datasets.rig_writer import write_rig_folder
from catslam_ros.sources.recording import Recording, open_recording

MS = 10**6
# A line is a topic, its frame and its kind. A star marks the image and the depth to be used.
REALSENSE = """
*/camera/camera/color/image_raw color rgb8
/camera/camera/depth/image_rect_raw depth 16UC1
/camera/camera/infra1/image_rect_raw infra1 mono8
/camera/camera/infra2/image_rect_raw infra2 mono8
/camera/camera/depth/color/points depth cloud
"""
DRIVERS = {
    "realsense": REALSENSE.replace("/camera/camera/depth/image", "*/camera/camera/depth/image"),
    "realsense, aligned": REALSENSE
    + """
        */camera/camera/aligned_depth_to_color/image_raw color 16UC1
        /camera/camera/aligned_depth_to_infra1/image_raw infra1 16UC1""",
    "realsense, compressed": """
        */camera/color/image_raw/compressed color jpeg
        */camera/aligned_depth_to_color/image_raw/compressedDepth color png""",
    "realsense, no colour": """
        */camera/infra1/image_rect_raw infra1 mono8
        */camera/depth/image_rect_raw depth 16UC1""",
    "oak": """
        /oak/rgb/image_raw rgb bgr8
        */oak/rgb/image_rect rgb bgr8
        /oak/rgb/preview/image_raw rgb bgr8
        /oak/left/image_raw left mono8
        /oak/right/image_raw right mono8
        /oak/nn/passthrough/image_raw rgb bgr8
        /oak/nn/passthrough_depth/image_raw rgb 16UC1
        */oak/stereo/image_raw rgb 16UC1
        /oak/points rgb cloud""",
    "zed 4": """
        */zed/zed_node/rgb/image_rect_color left bgra8
        /zed/zed_node/rgb/image_rect_gray left mono8
        /zed/zed_node/rgb_raw/image_raw_color left bgra8
        /zed/zed_node/left/image_rect_color left bgra8
        /zed/zed_node/right/image_rect_color right bgra8
        /zed/zed_node/stereo/image_rect_color center bgra8
        /zed/zed_node/confidence/confidence_map left 32FC1
        */zed/zed_node/depth/depth_registered left 32FC1
        /zed/zed_node/mapping/fused_cloud map cloud
        /zed/zed_node/point_cloud/cloud_registered left_link cloud""",
    "zed 5": """
        */zed/zed_node/rgb/color/rect/image left bgra8
        /zed/zed_node/rgb/color/raw/image left bgra8
        /zed/zed_node/rgb/gray/rect/image left mono8
        /zed/zed_node/left/color/rect/image left bgra8
        /zed/zed_node/right/color/rect/image right bgra8
        /zed/zed_node/stereo/color/rect/image center bgra8
        /zed/zed_node/roi_mask/image left mono8
        /zed/zed_node/disparity/map left 32FC1
        */zed/zed_node/depth/depth_registered left 32FC1
        /zed/zed_node/point_cloud/cloud_registered left_link cloud""",
    "azure kinect": """
        */rgb/image_raw rgb bgra8
        /depth/image_raw depth 32FC1
        */depth_to_rgb/image_raw rgb 32FC1
        /rgb_to_depth/image_raw depth bgra8
        /ir/image_raw depth mono16
        /body_index_map/image_raw depth mono8
        /points2 depth cloud""",
    "orbbec": """
        */camera/color/image_raw color rgb8
        */camera/depth/image_raw depth 16UC1
        /camera/left_ir/image_raw left_ir mono8
        /camera/right_ir/image_raw right_ir mono8
        /camera/depth/points depth cloud""",
    "kinect, as TUM recorded it": """
        */camera/rgb/image_color rgb rgb8
        */camera/depth/image rgb 32FC1
        /camera/rgb/points rgb cloud""",
}
PIXELS = {
    "mono8": np.full((48, 64), 90, "u1"),
    "mono16": np.full((48, 64), 900, "u2"),
    "rgb8": np.full((48, 64, 3), 90, "u1"),
    "bgr8": np.full((48, 64, 3), 90, "u1"),
    "bgra8": np.full((48, 64, 4), 90, "u1"),
    "16UC1": np.full((48, 64), 1500, "u2"),
    "32FC1": np.full((48, 64), 1.5, "f4"),
}


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    """One message of each type."""
    path = tmp_path_factory.mktemp("samples")
    write_bag(path, made.SENSORS, made.events(2))
    return dict(made.read_messages(path))


def message_of(samples, kind, header):
    if kind == "cloud":
        return replace(samples["/laser_0/points"], header=header)
    if kind in PIXELS:
        fields = {"step": PIXELS[kind][0].nbytes, "data": PIXELS[kind].ravel().view("u1")}
        return replace(samples["/stereo/left/image_raw"], header=header, encoding=kind, **fields)
    if kind == "theora":
        return made.STORE.types[made.THEORA](header, np.zeros(9, "u1"))
    form, data = "jpeg", cv2.imencode(".jpg", PIXELS["rgb8"])[1]
    if kind == "png":
        form, data = "16UC1; compressedDepth", cv2.imencode(".png", PIXELS["16UC1"])[1]
        data = np.r_[np.zeros(12, "u1"), data.ravel()]
    elif kind.startswith("zstd:"):
        raw = message_of(samples, kind.removeprefix("zstd:"), header)
        form, data = "zstd", np.frombuffer(made.zstd_data(raw), "u1")
    elif kind.startswith("jpeg:"):  # cv_bridge cannot convert 16UC1, and the message goes empty.
        form = f"{kind.removeprefix('jpeg:')}; jpeg compressed mono8"
        data = data[:0] if "16UC1" in kind else data
    elif kind == "avif":
        form, data = kind, np.zeros(9, "u1")
    return made.STORE.types["sensor_msgs/msg/CompressedImage"](header, form, data.ravel())


def rows_of(listing):
    return [line.strip(" *").split() for line in listing.splitlines() if line.strip()]


@pytest.fixture
def opened(samples, tmp_path_factory):
    def open_listing(listing, late_ms=None, tx=None, mounts=(), **ros):
        """`late_ms` and `tx`, which is P[3], are by frame. `mounts` are as in `ros.mounts`."""
        lines = rows_of(listing)
        info, static = samples["/stereo/left/camera_info"], samples["/tf_static"]
        link = next(t for t in static.transforms if t.child_frame_id == "stereo_left")
        links = [replace(link, child_frame_id=frame) for frame in {line[1] for line in lines}]
        placed = {frame: ("base_link", mount) for frame, mount in given_mounts(mounts).items()}
        links += transforms(0, placed).transforms
        rows = [("/tf_static", replace(static, transforms=links))]
        for tick in range(4):
            for topic, frame, kind in lines:
                nanosec = (100 * tick + (late_ms or {}).get(frame, 0)) * MS
                stamp = replace(info.header.stamp, nanosec=nanosec)
                header = replace(info.header, stamp=stamp, frame_id=frame)
                rows.append((topic, message_of(samples, kind, header)))
                if kind != "cloud":
                    space = topic.rsplit("/", 1 if kind in PIXELS else 2)[0]
                    p = np.r_[info.p[:3], (tx or {}).get(frame, 0), info.p[4:]]
                    rows.append((f"{space}/camera_info", replace(info, header=header, p=p)))
        config = Config().updated({f"ros.{name}": value for name, value in ros.items()})
        path = made.write_messages(tmp_path_factory.mktemp("bag") / "b", rows)
        bag = Bag(BagSurvey(path), config, has_odometry_file=False)
        recording = Recording(path, bag, None)
        recording.chosen = bag.chosen
        return recording

    return open_listing


def events(recording, kind=DepthFrame):
    return [event for event in recording.events() if isinstance(event, kind)]


@pytest.mark.parametrize("driver", DRIVERS)
def test_the_image_and_its_depth_are_found_and_the_cloud_is_not_used_again(opened, caplog, driver):
    recording = opened(DRIVERS[driver] + "\n/lidar/points lidar cloud")
    image, depth = (word[1:] for word in DRIVERS[driver].split() if word[0] == "*")
    chosen = recording.chosen
    assert (chosen["cameras"], chosen["depth"]) == ([image], [depth])
    assert chosen["lasers"] == ["/lidar/points"]
    assert [pair.depth_m[0, 0] for pair in events(recording)] == pytest.approx([1.5] * 4)
    assert recording.odometry_source("auto") == "stereo"
    assert not caplog.text


def with_transports(listing, kept="raw compressed compressedDepth theora zstd avif"):
    """As `ros2 bag record -a` has it. Each plugin sends what it can of each image."""
    lines = []
    for topic, frame, kind in rows_of(listing):
        forms = {"zstd": f"zstd:{kind}", "avif": "avif"}
        forms |= {"theora": "theora"} if kind.endswith("8") else {"compressedDepth": "png"}
        forms |= {} if kind == "32FC1" else {"compressed": f"jpeg:{kind}"}
        if "raw" in kept or kind == "cloud":
            lines.append(f"{topic} {frame} {kind}")
        if kind != "cloud":
            lines += [f"{topic}/{n} {frame} {f}" for n, f in forms.items() if n in kept.split()]
    return "\n".join(lines)


@pytest.mark.parametrize("driver", [name for name in DRIVERS if "compressed" not in name])
@pytest.mark.parametrize("end", ["", "/zstd"])
def test_every_transport_may_be_recorded_beside_each_image(opened, caplog, driver, end):
    kept = "compressed compressedDepth theora zstd avif" + " raw" * (not end)
    recording = opened(with_transports(DRIVERS[driver], kept))
    image, depth = (word[1:] + end for word in DRIVERS[driver].split() if word[0] == "*")
    assert (recording.chosen["cameras"], recording.chosen["depth"]) == ([image], [depth])
    seen = [(pair.left[0, 0], pair.depth_m[0, 0]) for pair in events(recording)]
    assert seen == [(90, pytest.approx(1.5))] * 4
    assert not caplog.text


@pytest.mark.parametrize(("kept", "end"), [("raw zstd compressed", ""), ("zstd theora", "/zstd")])
def test_a_transport_is_no_camera_of_its_own(opened, caplog, kept, end):
    alone = with_transports("/usb/image_raw a rgb8", kept)
    for recording in opened(alone), opened(alone, cameras=["usb"]):
        assert recording.chosen["cameras"] == [f"/usb/image_raw{end}"]
        assert recording.rig[0].calibrated
    pair = with_transports("/left/image_rect a mono8\n/right/image_rect b mono8", kept)
    chosen = opened(pair, tx={"b": -2.5}).chosen["stereo"]
    assert chosen == [f"/left/image_rect{end}", f"/right/image_rect{end}"]
    assert not caplog.text


def test_depth_is_not_taken_from_its_jpeg_and_a_named_transport_is_obeyed(opened):
    listing = "/cam/color/image_raw a rgb8\n/cam/depth/image_raw a mono16"
    chosen = opened(with_transports(listing, "compressed compressedDepth")).chosen
    assert chosen["depth"] == ["/cam/depth/image_raw/compressedDepth"]
    chosen = opened(with_transports(listing), cameras=["/cam/color/image_raw/compressed"]).chosen
    assert chosen["cameras"] == ["/cam/color/image_raw/compressed"]
    assert chosen["depth"] == ["/cam/depth/image_raw"]


def test_a_camera_that_is_only_video_gets_the_command_that_unpacks_it(opened, caplog):
    video, other = "/usb/image_raw/theora a theora", "\n/rear/image_raw b mono8"
    command = "in_transport:=theora .* -r in/theora:=/usb/image_raw/theora -r out:=/usb/image_raw`"
    for listing, settings in (
        (video, {}),
        (video + "\n/usb/depth/image_raw a 16UC1", {}),
        (video + other, {"cameras": ["usb"]}),
    ):
        with pytest.raises(CatslamError, match=command):
            opened(listing, **settings)
    assert opened(video + other).chosen["cameras"] == ["/rear/image_raw"]
    assert "/usb/image_raw/theora is not used" in caplog.text


def test_aligned_depth_that_was_never_switched_on_gives_way_to_the_sensors_own(opened):
    chosen = opened(REALSENSE, depth="/camera/camera/aligned_depth_to_color/image_raw").chosen
    assert chosen["depth"] == ["/camera/camera/depth/image_rect_raw"]


def test_depth_may_be_up_to_half_a_frame_late(opened):
    pairs = events(opened(REALSENSE, late_ms={"depth": 45}))
    assert [pair.lag_ns for pair in pairs] == [45 * MS] * 4


def test_settings_choose_otherwise(opened):
    listing, own = DRIVERS["realsense, aligned"], "/camera/camera/depth/image_rect_raw"
    assert opened(listing, depth=own).chosen["depth"] == [own]
    assert opened(DRIVERS["realsense, compressed"], depth="none").sensors.stereo is None
    with pytest.raises(CatslamError, match=r"choose from .*camera/depth/image_rect_raw"):
        opened(listing, depth="typo")


def test_two_depth_cameras_are_not_guessed_between(opened):
    both = REALSENSE.replace("/camera/camera", "/front") + DRIVERS["oak"]
    with pytest.raises(CatslamError, match=r"these depth cameras.*--set ros\.depth="):
        opened(both)
    assert opened(both, depth="/oak/stereo").chosen["cameras"] == ["/oak/rgb/image_rect"]


@pytest.mark.parametrize("driver", DRIVERS)
def test_the_camera_that_looks_ahead_leads_and_another_only_draws(opened, caplog, driver):
    rear = [
        (f"/back{topic}", f"back_{frame}", kind) for topic, frame, kind in rows_of(DRIVERS[driver])
    ]
    listing = "\n".join([REALSENSE, "/lidar/points lidar cloud", *map(" ".join, rear)])
    mounts = [f"{frame} -0.3 0 0.5 0 0 180" for _, frame, _ in rear]
    chosen = opened(listing, mounts=mounts).chosen
    assert chosen["depth"] == ["/camera/camera/depth/image_rect_raw"]
    (further,) = chosen["depth_cameras"]
    assert further.startswith("/back/")
    assert chosen["lasers"] == ["/lidar/points"]
    assert not caplog.text


def test_with_no_camera_and_no_other_laser_a_depth_cameras_cloud_is_the_laser(opened):
    chosen = opened(REALSENSE, cameras=["none"]).chosen
    assert chosen["lasers"] == ["/camera/camera/depth/color/points"]
    assert "depth_cameras" not in chosen


@pytest.mark.parametrize(
    ("left", "right", "setting"),
    [
        ("/camera/infra1/image_rect_raw", "/camera/infra2/image_rect_raw", ""),
        ("/camera/infra1/image_rect_raw", "/camera/infra2/image_rect_raw", "camera/infra1"),
        ("/camera/left_ir/image_raw", "/camera/right_ir/image_raw", "/camera/left_ir"),
        ("/port/image_rect", "/starboard/image_rect", ""),
        ("/port/image_rect", "/starboard/image_rect", "/port/image_rect,starboard"),
    ],
)
def test_a_stereo_pair_may_have_any_two_names(opened, left, right, setting):
    recording = opened(f"{right} b mono8\n{left} a mono8", tx={"b": -2.5}, stereo=setting)
    assert recording.chosen["stereo"] == [left, right]
    assert recording.sensors.stereo.baseline_m == pytest.approx(0.05)


def test_cameras_need_not_be_triggered_together(opened):
    recording = opened("/cam0/image_raw a mono8\n/cam1/image_raw b mono8", late_ms={"b": 60})
    assert [frame.lags_ns for frame in events(recording, Frame)] == [(0, -40 * MS)] * 3


def test_a_depth_camera_survives_a_bag_and_a_rig_folder(tmp_path):
    lens = replace(made.LEFT.scaled(40, 24), mount=made.STEREO.right.mount)
    sensors = Sensors((made.LEFT,), DepthCamera(made.LEFT, lens))
    pair = DepthFrame(made.START_NS, PIXELS["mono8"], np.full((24, 40), 1.234, "f4"))
    write_bag(tmp_path / "bag", sensors, [pair, pair.left_frame()])
    write_rig_folder(tmp_path / "rig", sensors, [pair, pair.left_frame()])
    for recording in map(open_recording, tmp_path.iterdir()):
        read = recording.sensors.stereo.right
        assert read.matrix == pytest.approx(lens.matrix)
        assert read.base_from_camera == pytest.approx(lens.base_from_camera)
        assert events(recording)[0].depth_m == pytest.approx(pair.depth_m)
