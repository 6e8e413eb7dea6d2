"""What stereo and depth cameras get wrong, as stereo_odometry meets it over DDS."""

from dataclasses import replace
from functools import partial

import cv2
import numpy as np
import pytest

pytest.importorskip("catslam_ros.msg", reason="needs ROS 2 and the built messages: use ./run")

from nav_msgs.msg import Odometry
from sensor_msgs.msg import CompressedImage, Image
from support.made_recordings import zstd_data
from support.made_robot import (
    BASELINE_M,
    FOCAL_PX,
    LENS,
    MOUNT,
    START_NS,
    STEP_M,
    STEP_NS,
    WALL_M,
    fresh_robot,
    stamp_ns,
    view,
)
from support.ros_harness import shared_ros
from tf2_msgs.msg import TFMessage

from catslam_ros.nodes.base import convert, topics
from catslam_ros.sensors import messages

NODE = "stereo_odometry"


@pytest.fixture(scope="module")
def ros(tmp_path_factory):
    with shared_ros(tmp_path_factory.mktemp("stereo")) as ros:
        ros.start(NODE, settings={"ros.autostart": False})
        yield ros


@pytest.fixture
def robot(ros):
    with fresh_robot(ros, NODE) as robot:
        robot.mount(f"{robot.stereo}/left")
        robot.mount(f"{robot.stereo}/right", (0.2, -BASELINE_M, *MOUNT[2:]))
        robot.track = robot.record(Odometry, topics.VISUAL_ODOMETRY, convert=step_and_y)
        yield robot


def start(robot, **more):
    settings = robot.settings(ros__stereo=robot.stereo, ros__base_frame=robot.base, **more)
    assert robot.ros.reconfigure(NODE, settings)


def step_and_y(message):
    return (messages.stamp_ns(message) - START_NS) // STEP_NS, message.pose.pose.position.y


def assert_tracks(robot, send=None, stride=1):
    """A few more pairs, each waited for, are measured at their true length."""
    send = send or robot.send_pair
    for _ in range(4):
        for step in range(robot.step, robot.step + stride):
            send(step)
        robot.step += stride
        robot.ros.wait_for(lambda: robot.step - stride <= robot.track[-1][0] < robot.step)
    (first, before_m), (last, after_m) = robot.track[-3], robot.track[-1]
    assert after_m - before_m == pytest.approx(-STEP_M * (last - first), rel=0.1)


def test_stamps_2_ms_apart_pair_and_no_tf_is_sent_before(ros, robot):
    transforms, send = (
        robot.record(TFMessage, topics.TF),
        partial(robot.send_pair, late_ns=2 * 10**6),
    )
    start(robot)
    ros.wait_for(lambda: "right/image_raw" in ros.value(NODE, "waiting_for"))
    assert not transforms
    robot.drive(lambda: robot.track and transforms, send)
    assert_tracks(robot, send)
    (sent,) = transforms[-1].transforms
    assert (sent.header.frame_id, sent.child_frame_id) == ("odom", robot.base)
    assert messages.stamp_ns(sent) in map(stamp_ns, range(robot.step))


def test_one_side_drops_half_its_frames(ros, robot):
    def send(step):
        robot.send_pair(step, right=step % 2 == 0)

    start(robot)
    robot.drive(lambda: robot.track and ros.named(NODE, "eyes/left with no partner"), send)
    assert_tracks(robot, send, stride=2)
    assert all(step % 2 == 0 for step, _ in robot.track)
    ros.wait_for(lambda: int(ros.value(NODE, "dropped")) >= 4)


def test_stamps_that_never_pair(ros, robot):
    start(robot)
    causes = "images do not pair", f" on {robot.stereo}/right", "typically 30.0 ms apart"
    robot.drive(lambda: ros.named(NODE, *causes), partial(robot.send_pair, late_ns=30 * 10**6))
    assert not robot.track


@pytest.mark.parametrize(
    ("tx", "cause"),
    [((0.0, 0.0), "is zero"), ((-20.0, -20.0), "equals the left's"), ((0.0, 20.0), "wrong sign")],
)
def test_a_bad_baseline_is_named_and_tfs_is_used(ros, robot, tx, cause):
    start(robot)
    send = partial(robot.send_pair, tx=tx)
    robot.drive(lambda: robot.track and ros.named(NODE, cause, "baseline of 0.1000 m", "-fx"), send)
    assert_tracks(robot, send)


def test_an_oak_has_its_baseline_on_the_left(ros, robot):
    start(robot)
    send = partial(robot.send_pair, tx=(-FOCAL_PX * BASELINE_M, 0.0))
    robot.drive(lambda: robot.track, send, most=200)
    assert_tracks(robot, send)


def test_exchanged_images_are_named(ros, robot):
    def send(step):
        for side, name in enumerate((f"{robot.stereo}/left", f"{robot.stereo}/right")):
            robot.send_info(name, -FOCAL_PX * BASELINE_M * side)
            robot.send(topics.image(name), robot.image(step, view(step, 1 - side), name))

    start(robot)
    robot.drive(lambda: ros.named(NODE, "disparities are negative"), send, most=200)


def test_a_bad_baseline_with_no_tf_is_refused_until_it_is_mended(ros, robot):
    robot.stereo += "2"
    start(robot, ros__mounts=[f"{robot.stereo} 0 0 0 0 0 0"])
    send = partial(robot.send_pair, tx=(0.0, 0.0))
    robot.drive(lambda: ros.named(NODE, "P[3] is zero; calibrate the cameras as a pair"), send)
    assert not robot.track
    robot.drive(lambda: robot.track, robot.send_pair)
    assert_tracks(robot)


def test_tracking_resumes_after_black_frames(ros, robot):
    start(robot)
    robot.drive(lambda: robot.track, robot.send_pair)
    black = partial(robot.send_pair, pixels=np.zeros_like(view(0)))
    robot.drive(lambda: ros.named(NODE, "are black", "lost: too few corners"), black)
    assert_tracks(robot)


def test_a_bag_that_loops_is_followed_with_its_wheels(ros, robot):
    def send(step):
        robot.send_odometry(step)
        robot.send_pair(step)

    def blind(step):
        robot.send_odometry(step)
        robot.send_pair(step, pixels=np.zeros_like(view(0)))

    start(robot, ros__wheels=True)
    robot.step = 2000
    robot.drive(lambda: robot.track, send)
    robot.step = 0
    robot.drive(lambda: robot.track[-1][0] < 2000 and ros.named(NODE, "stamps jumped back"), send)
    assert_tracks(robot, send)
    robot.drive(lambda: ros.named(NODE, "wheels bridge the gap"), blind)


@pytest.mark.parametrize(
    ("setting", "names"), [("{}/infra1", ("infra1", "infra2")), ("{0}/a,{0}/b", "ab")]
)
def test_a_pair_may_have_any_two_names(ros, robot, setting, names):
    def send(step):
        for side, name in enumerate(f"{robot.name}/{name}" for name in names):
            robot.send_info(name, -FOCAL_PX * BASELINE_M * side)
            leaf = "image_rect_raw" if "infra" in name else "image_raw"
            robot.send(f"{name}/{leaf}", robot.image(step, view(step, side), name))

    robot.stereo = setting.format(robot.name)
    robot.mount(f"{robot.name}/{names[0]}")
    start(robot)
    robot.drive(lambda: robot.track, send)
    assert_tracks(robot, send)


def start_depth(robot, name="depth", **more):
    robot.mount(robot.camera)
    settings = robot.settings(ros__depth=f"{robot.name}/{name}", ros__base_frame=robot.base, **more)
    assert robot.ros.reconfigure(NODE, settings)


def send_depth(robot, step, value=1000 * WALL_M, form="16UC1", lens=LENS, frame=None, late_ns=0):
    """With no `frame`, the depth is registered, and has no CameraInfo."""
    name = f"{robot.name}/depth"
    header = convert.header(stamp_ns(step) + late_ns, frame or robot.camera)
    values = np.full((lens.height, lens.width), value, "f4" if form == "32FC1" else "u2")
    robot.send_info()
    robot.send_image(step)
    if frame:
        robot.send_info(name, lens=lens)
    if form == "png":
        data = bytes(12) + cv2.imencode(".png", values)[1].tobytes()
        message = CompressedImage(header=header, format="16UC1; compressedDepth png", data=data)
        robot.send(f"{name}/image_raw/compressedDepth", message)
        return
    message = Image(header=header, height=lens.height, width=lens.width, encoding=form)
    message.step, message.data = values[0].nbytes, values.tobytes()
    if form == "zstd":
        message.encoding = "16UC1"
        message = CompressedImage(header=header, format=form, data=zstd_data(message))
    robot.send(f"{name}/image_raw" + "/zstd" * (form == "zstd"), message)


@pytest.mark.parametrize(
    "how",
    [
        {"late_ns": -STEP_NS * 4 // 10},
        {"form": "32FC1", "value": WALL_M, "lens": LENS.scaled(120, 80)},
        {"form": "png"},
        {"form": "zstd"},
    ],
    ids=["16UC1 and early", "32FC1 and smaller", "compressedDepth", "zstd"],
)
def test_registered_depth_gives_metres(ros, robot, how):
    start_depth(robot)
    send = partial(send_depth, robot, **how)
    robot.drive(lambda: len(robot.track) > 3, send)
    assert_tracks(robot, send)


@pytest.mark.parametrize("named", ["depth", "aligned_depth_to_color/image_raw"])
def test_depth_from_a_frame_and_a_lens_of_its_own(ros, robot, named):
    """It also stands in for aligned depth that the driver was not asked for."""
    lens, frame = replace(LENS.scaled(100, 100), focal_px=(60.0, 60.0)), f"{robot.name}/depth"
    robot.mount(frame, (0, 0, 0.4, 0, 0, 0, 1), robot.camera)
    start_depth(robot, named)
    send = partial(send_depth, robot, value=1000 * (WALL_M - 0.4), lens=lens, frame=frame)
    robot.drive(lambda: len(robot.track) > 3, send)
    assert_tracks(robot, send)


@pytest.mark.parametrize(
    ("has_depth", "lead", "size", "crop_px"),
    [(False, -1, (160, 107), 0), (False, 1, (360, 180), 20), (True, -2, (400, 200), 20)],
)
def test_a_change_of_size_loses_no_frame(ros, robot, has_depth, lead, size, crop_px):
    """The new CameraInfo comes `lead` frames before the new images."""
    cropped = replace(LENS, height=LENS.height - 2 * crop_px, centre_px=(119.5, 79.5 - crop_px))
    new_lens, change = cropped.scaled(*size), np.inf
    names = [robot.camera] if has_depth else [f"{robot.stereo}/{s}" for s in ("left", "right")]

    def send(step):
        lens = new_lens if step + lead >= change else LENS
        for side, name in enumerate(names):
            robot.send_info(name, -side * lens.focal_px[0] * BASELINE_M, lens)
            pixels = view(step, side)
            if step >= change:
                pixels = cv2.resize(pixels[crop_px : LENS.height - crop_px], size)
            robot.send(topics.image(name), robot.image(step, pixels, name))
        if has_depth:
            depth = robot.image(step, pixels)
            depth.encoding, depth.step = "32FC1", 4 * depth.width
            depth.data = np.full(pixels.shape, WALL_M, "f4").tobytes()
            robot.send(f"{robot.name}/depth/image_raw", depth)

    (start_depth if has_depth else start)(robot)
    robot.drive(lambda: len(robot.track) > 3, send)
    assert_tracks(robot, send)
    before, change = len(robot.track) - 1, robot.step + 1
    for step in range(robot.step, change + 15):
        send(step)
        if not change <= step < change - lead:  # Those images await their CameraInfo.
            ros.wait_for(lambda step=step: robot.track[-1][0] == step)
        ros.spin(0.03)
    steps, ys_m = np.transpose(robot.track[before:])
    assert np.diff(steps) == pytest.approx(1)
    assert ys_m - ys_m[0] == pytest.approx(-STEP_M * (steps - steps[0]), abs=0.02)
    assert ros.log(NODE).count(f"changed to {size[0]}x{size[1]}") == 1
    assert "is now in use" not in ros.log(NODE)


@pytest.mark.parametrize(
    ("how", "causes"),
    [
        ({"form": "32FC1"}, ("its unit seems wrong", "set depth_unit_m", "0.001")),
        ({"value": 0}, ("is all zero", "the scale is only assumed")),
        ({"lens": LENS.scaled(100, 100)}, ("100x100, which does not fit", "register it")),
    ],
    ids=["unit", "zero", "size"],
)
def test_unusable_depth_names_the_fix(ros, robot, how, causes):
    start_depth(robot)
    robot.drive(lambda: ros.named(NODE, *causes), partial(send_depth, robot, **how), most=200)


def test_the_image_and_the_wheels_go_on_when_depth_falls_silent(ros, robot):
    def send(step):
        robot.send_odometry(step)
        send_depth(robot, step)

    start_depth(robot, ros__wheels=True)
    robot.drive(lambda: len(robot.track) > 3, send)
    silent_from = robot.step
    robot.drive(lambda: robot.track[-1][0] > silent_from + 10)
    assert_tracks(robot, robot.send_all)
    assert_tracks(robot, send)
