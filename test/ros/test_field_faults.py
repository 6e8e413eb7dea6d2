"""What cameras, odometry and people get wrong, as word_quantiser meets it over DDS."""

import array
import signal
import time
from dataclasses import replace

import cv2
import numpy as np
import pytest

pytest.importorskip("catslam_ros.msg", reason="needs ROS 2 and the built messages: use ./run")

from catslam_ros.msg import Packet
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from sensor_msgs.msg import CameraInfo, CompressedImage, Image, LaserScan
from std_srvs.srv import Trigger
from support.made_decks import rolled
from support.made_recordings import zstd_data
from support.made_robot import (
    LENS,
    MOUNT,
    STEP_M,
    WIDTH,
    fresh_robot,
    pose,
    stamp_ns,
    step_of,
    view,
)
from support.ros_harness import shared_ros
from tf2_msgs.msg import TFMessage

from catslam_ros.geometry import poses
from catslam_ros.geometry.camera import LOOKING_FORWARD
from catslam_ros.nodes.base import convert, packets, topics

NODE = "word_quantiser"
BEST_EFFORT = QoSProfile(depth=10, reliability=ReliabilityPolicy.BEST_EFFORT)


@pytest.fixture(scope="module")
def ros(tmp_path_factory):
    with shared_ros(tmp_path_factory.mktemp("faults")) as ros:
        ros.start(NODE, settings={"ros.autostart": False})
        yield ros


@pytest.fixture
def robot(ros):
    with fresh_robot(ros, NODE) as robot:
        yield robot


@pytest.fixture
def driving(ros, robot):
    """A robot with nothing wrong yet, whose keyframes are coming."""
    robot.mount(robot.camera)
    assert ros.reconfigure(NODE, robot.settings())
    robot.settle()
    return robot


def breaks(robot):
    return robot.described[-1].serial.breaks


@pytest.mark.parametrize("camera_first", [True, False])
@pytest.mark.parametrize("qos", [BEST_EFFORT, 10], ids=["best_effort", "reliable"])
def test_either_reliability_and_either_order(ros, robot, qos, camera_first):
    def start_camera():
        robot.publisher(Image, topics.image(robot.camera), qos)
        robot.publisher(CameraInfo, topics.camera_info(robot.camera), qos)
        robot.mount(robot.camera)

    if camera_first:
        start_camera()
    ros.reconfigure(NODE, robot.settings())
    start_camera()
    robot.drive(lambda: robot.keyframes and robot.keyframes[-1].rig == (LENS,))
    keyframe = robot.keyframes[-1]
    assert len(keyframe.words) > 50
    assert keyframe.stamp_ns in map(stamp_ns, range(robot.step))  # Old, and there is no /clock.
    assert robot.described[-1].base_frame == robot.base


def test_a_silent_topic_is_named_with_the_others_of_its_type(ros, robot):
    ros.reconfigure(NODE, robot.settings(ros__cameras=["wrong"]))
    robot.drive(lambda: ros.named(NODE, "/wrong/image_raw is silent", f"/{robot.camera}/image_raw"))
    ros.wait_for(lambda: ros.value(NODE, "waiting_for") == "/wrong/image_raw")


@pytest.mark.parametrize(
    ("name", "value", "reason"),
    [
        ("words.featurs", 500, "did you mean 'words.features'"),
        ("words.features", 5, "greater than or equal to 50"),
        ("ros.mounts", ["camera 1 2 3"], "six numbers"),
        ("qos_overrides./odom.subscriber.depth", 5, "'qos_overrides./odom.subscription.depth'"),
        ("qos_overrides./odom.subscription.reliability", "best", "reliable or best_effort"),
    ],
)
def test_a_bad_parameter_is_refused(ros, robot, name, value, reason):
    result = ros.set(NODE, {name: value})
    assert not result.successful
    assert reason in result.reason


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"ros.mounts": ["camra 0 0 0 0 0 0"]}, "did you mean 'camera'"),
        ({"ros.cameras": ["no spaces"]}, "no spaces"),
    ],
)
def test_a_node_that_cannot_start_says_why(ros, robot, settings, cause):
    assert not ros.reconfigure(NODE, settings)
    ros.wait_for(lambda: ros.named(NODE, cause))


def test_qos_overrides_reach_dds(ros, robot):
    images = f"/{robot.camera}/image_raw"
    overrides = {
        f"qos_overrides.{images}.subscription.reliability": "best_effort",
        "qos_overrides./_described.publisher.durability": "volatile",
        f"qos_overrides./{robot.odom}m.subscription.depth": 3,
    }
    robot.mount(robot.camera)
    ros.reconfigure(NODE, robot.settings() | overrides)
    robot.drive(lambda: robot.described and ros.named(NODE, f"did you mean /{robot.odom}?"))
    (reader,) = ros.node.get_subscriptions_info_by_topic(images)
    (writer,) = ros.node.get_publishers_info_by_topic("/_described")
    assert reader.qos_profile.reliability == ReliabilityPolicy.BEST_EFFORT
    assert writer.qos_profile.durability == DurabilityPolicy.VOLATILE


def test_late_odometry_is_waited_for_and_interpolated(ros, driving):
    first = driving.step
    for step in first, first + 1:
        driving.send_image(step)
    ros.spin(0.2)
    assert step_of(driving.described[-1]) == first - 1
    driving.send_odometry(first + 1.5)
    ros.wait_for(lambda: step_of(driving.described[-1]) == first + 1)
    found = [keyframe.odom_from_base[1, 3] for keyframe in driving.keyframes[-2:]]
    assert found == pytest.approx([-STEP_M * first, -STEP_M * (first + 1)])
    driving.step = first + 2
    driving.drive(lambda: ros.named(NODE, "waited too long for odometry"), driving.send_image)


def test_a_small_step_back_is_dropped_and_a_large_one_starts_a_session(ros, driving):
    driving.catch_up(driving.step + 100)
    count, last = len(driving.described), driving.step - 1
    driving.send_all(last - 3)
    ros.wait_for(lambda: ros.named(NODE, "frames that came out of order", "odometry that came"))
    driving.catch_up(last + 1)
    assert (len(driving.described), breaks(driving)) == (count + 1, 0)
    driving.step = 0
    driving.drive(lambda: breaks(driving) and ros.named(NODE, "the stamps jumped back"))
    driving.catch_up(driving.step)
    assert breaks(driving) == 1


def test_a_late_camera_info_and_transform_are_named_and_then_used(ros, robot):
    def without_info(step):
        robot.send_odometry(step)
        robot.send_image(step)

    ros.reconfigure(NODE, robot.settings())
    causes = f"no static transform from '{robot.base}' to '{robot.camera}'", "camera_info is silent"
    robot.drive(lambda: robot.described and ros.named(NODE, *causes), without_info)
    (lens,) = robot.keyframes[-1].rig
    assert (lens.calibrated, lens.mount) == (False, LOOKING_FORWARD)
    robot.publisher(CameraInfo, topics.camera_info(robot.camera), topics.latched())
    robot.send_info()
    robot.mount(robot.camera)
    robot.drive(lambda: robot.keyframes[-1].rig == (LENS,), without_info)


def test_a_mount_without_the_optical_rotation_is_named_and_a_parameter_mends_it(ros, robot):
    robot.mount(robot.camera, (0.2, 0, 1, 0, 0, 0, 1))
    ros.reconfigure(NODE, robot.settings())
    robot.drive(lambda: ros.named(NODE, f"'{robot.base}' to '{robot.camera}'", "optical rotation"))
    ros.reconfigure(NODE, robot.settings(ros__mounts=[f"{robot.camera} 0.2 0 1 0 30 90"]))
    robot.drive(lambda: robot.described and robot.keyframes[-1].rig[0].base_from_camera[2, 2] < 0.5)
    mount = robot.keyframes[-1].rig[0].base_from_camera
    assert mount[:3, 3] == pytest.approx([0.2, 0, 1])
    assert mount[:3, 2] == pytest.approx([0, np.sqrt(0.75), -0.5])  # To the left, and dipped.
    assert mount[:3, 0] == pytest.approx([1, 0, 0])
    assert "optical rotation" not in ros.log(NODE)


def test_every_encoding_gives_the_words_of_mono8(ros, driving):
    grey, pad = view(0), np.zeros((len(view(0)), 7), np.uint8)
    deep = grey.astype(np.uint16) * 257
    layouts = [
        ("mono8", grey),
        ("8UC1", grey),
        ("mono8", np.hstack([grey, pad])),
        ("mono16", deep.astype("<u2")),
        ("mono16", ((deep & 0xFF00) | 0x80).astype(">u2")),
        ("bgra8", np.dstack([grey] * 4)),
        ("yuv422", np.dstack([0 * grey + 128, grey])),
        ("bayer_rggb8", grey),
    ]
    words = []
    for encoding, pixels in layouts:
        message = driving.image(driving.step)
        message.encoding, message.step = encoding, pixels[0].nbytes
        message.is_bigendian = int(pixels.dtype.byteorder == ">")
        message.data = array.array("B", pixels.tobytes())
        driving.send(topics.image(driving.camera), message)
        driving.catch_up(driving.step + 1)
        words.append(set(driving.keyframes[-2].words.tolist()))
    assert len(words[0]) > 50
    assert all(found == words[0] for found in words[:-1])
    assert len(words[-1] & words[0]) > len(words[0]) / 4  # Demosaicing blurs.


@pytest.mark.parametrize(
    ("name", "topic"),
    [
        ("", "/image_raw/compressed"),
        ("", "/image_raw/zstd"),
        ("/image_color", "/image_color"),
        ("/rgb", "/rgb/compressed"),
    ],
)
def test_a_camera_is_found_by_namespace_or_topic_raw_or_compressed(ros, robot, name, topic):
    def send(step):
        message = robot.image(step)
        if topic.endswith("compressed"):
            data = array.array("B", cv2.imencode(".png", view(step))[1].tobytes())
            message = CompressedImage(header=message.header, format="png", data=data)
        elif topic.endswith("zstd"):
            message = CompressedImage(header=message.header, format="zstd", data=zstd_data(message))
        robot.send_info()
        robot.send_odometry(step)
        robot.send(robot.camera + topic, message)

    robot.mount(robot.camera)
    send(0)
    ros.reconfigure(NODE, robot.settings(ros__cameras=[robot.camera + name]))
    robot.drive(lambda: robot.described and robot.keyframes[-1].rig == (LENS,), send)
    assert len(robot.keyframes[-1].words) > 50


def test_12_bits_keep_their_scale_when_the_light_goes(ros, driving):
    def send(step, pixels):
        message = driving.image(step)
        message.encoding, message.step = "mono16", pixels[0].nbytes
        message.data = array.array("B", pixels.tobytes())
        driving.send_odometry(step)
        driving.send(topics.image(driving.camera), message)

    lit = view(driving.step).astype(np.uint16) << 4
    lit[80, 80] = 65535
    send(driving.step, lit)
    driving.catch_up(driving.step + 1)
    assert len(driving.keyframes[-2].words) > 50
    noise = np.random.default_rng(0).normal(100, 15, lit.shape).astype(np.uint16)
    driving.drive(lambda: ros.named(NODE, "are black"), lambda step: send(step, noise), most=200)


def test_a_camera_that_is_only_video_gets_the_command_that_unpacks_it(ros, robot):
    images = f"/{robot.camera}/image_raw"
    robot.publisher(CompressedImage, f"{images}/theora")  # Its own type is not installed.
    ros.reconfigure(NODE, robot.settings())
    ros.wait_for(lambda: ros.named(NODE, f"-r in/theora:={images}/theora -r out:={images}`"))


def test_odometry_comes_from_tf_and_is_carried_to_the_base(ros, robot):
    def send(step):
        theirs = convert.transform(stamp_ns(step), "other/odom", "other/base", pose(-step))
        ours = convert.transform(stamp_ns(step), "odom", "footprint", pose(step))
        robot.send(topics.TF, TFMessage(transforms=[theirs, ours]))
        robot.send_info()
        robot.send_image(step)

    robot.mount(robot.camera)
    robot.mount(robot.base, (0, 0, 0.3, 0, 0, 0, 1), parent="footprint")
    ros.reconfigure(NODE, robot.settings(ros__odometry_topic="/tf", ros__base_frame=robot.base))
    robot.drive(lambda: robot.described, send)
    last = robot.keyframes[-1]
    assert last.odom_from_base[:3, 3] == pytest.approx([5, -STEP_M * step_of(last), 0.3])


def test_with_no_odometry_the_base_is_base_link(ros, robot):
    robot.mount(robot.camera, parent="base_link")
    ros.reconfigure(NODE, robot.settings(odometry__source="steps"))
    robot.drive(lambda: robot.described and robot.keyframes[-1].rig[0].mount == MOUNT)
    assert robot.described[-1].base_frame == "base_link"


def test_the_odometrys_covariance_is_never_believed(driving):
    for covariance in np.zeros((6, 6)), 1e12 * np.eye(6), np.eye(6), -np.ones((6, 6)):
        driving.send_odometry(driving.step, covariance=covariance)
        driving.catch_up(driving.step + 1)
    assert all(keyframe.motion_covariance is None for keyframe in driving.keyframes)


def test_odometry_that_is_lost_or_reset_is_never_an_edge(ros, driving):
    driving.send_odometry(driving.step, (np.nan, 0, 0, 0, 0, 0, 1))
    driving.catch_up(driving.step + 1)
    assert breaks(driving) == 0
    lost = range(driving.step, driving.step + 8)
    for step in lost:
        driving.send_odometry(step, (0,) * 7)
    driving.send_image(lost[4])
    driving.catch_up(lost.stop)
    assert breaks(driving) == 1
    assert not any(step_of(step) in lost for step in driving.described)
    driving.send_odometry(driving.step, (0, 0, 0, 0, 0, 0, 1))
    driving.send_image(driving.step)
    ros.wait_for(lambda: breaks(driving) == 2)
    ros.wait_for(lambda: ros.named(NODE, "zero quaternion", "was lost", "was reset"))


def test_black_saturated_and_frozen_frames_give_no_words(ros, driving):
    noise = np.random.default_rng(0).integers(0, 3, view(0).shape, np.uint8)
    for fault, pixels in ("black", noise), ("saturated", 255 - noise), ("frozen", None):
        step = driving.step
        driving.send_all(step, view(step - 1) if pixels is None else pixels)
        driving.catch_up(step + 1)
        blind, after = driving.keyframes[-2:]
        assert (step_of(blind), len(blind.words)) == (step, 0)
        assert len(after.words) > 50
        ros.wait_for(lambda fault=fault: ros.named(NODE, f"image_raw are {fault}"))


def test_a_corrupt_image_is_skipped_counted_and_named(ros, driving):
    count, message = len(driving.described), driving.image(driving.step)
    message.data = message.data[:1000]
    driving.send(topics.image(driving.camera), message)
    driving.catch_up(driving.step + 1)
    assert len(driving.described) == count + 1
    ros.wait_for(lambda: ros.named(NODE, "dropped 1 so far: corrupt images", "of 1000 bytes"))


def test_images_that_outgrow_their_calibration_are_refused_until_they_fit(ros, driving):
    def halved(step):
        driving.send_all(step, view(step)[::2, ::2].copy())

    driving.drive(lambda: ros.named(NODE, f"is for images of {WIDTH}x160, not 120x80"), halved)
    driving.step += 1
    driving.drive(lambda: step_of(driving.described[-1]) >= driving.step - 3)


def test_scans_reach_keyframes_and_a_laser_that_stops_holds_nothing_up(ros, robot):
    def send(step):
        robot.send_all(step)
        header, ranges = convert.header(stamp_ns(step), "laser"), [2.0] * 50
        scan = LaserScan(header=header, angle_increment=0.02, range_max=9.0, ranges=ranges)
        robot.send(f"{robot.name}/scan", scan)

    robot.mount(robot.camera)
    ros.reconfigure(NODE, robot.settings(ros__scans=[f"{robot.name}/scan"]))
    robot.drive(lambda: ros.named(NODE, f"from '{robot.base}' to 'laser'"), send)
    robot.mount("laser", (0, 0, 0.4, 0, 0, 0, 1))
    robot.drive(lambda: robot.described and robot.keyframes[-1].cloud, send)
    assert robot.keyframes[-1].cloud.points[:, 2] == pytest.approx(0.4)
    robot.catch_up(robot.step)


def test_mounts_are_looked_up_at_each_stamp_though_tf_comes_after_the_data(ros, robot):
    def head(step):
        return poses.from_planar(0.2, 0, 0.3 * np.sin(step / 3))

    def send(step):
        robot.send_all(step)
        header, ranges = convert.header(stamp_ns(step), robot.name), [2.0]
        scan = LaserScan(header=header, angle_increment=0.02, range_max=9.0, ranges=ranges)
        robot.send(f"{robot.name}/scan", scan)
        late = stamp_ns(step - 1), robot.base, robot.name, poses.to_xyz_quat(head(step - 1))
        robot.send(topics.TF, TFMessage(transforms=[convert.transform(*late)]))

    robot.mount(robot.camera, parent=robot.name)
    ros.reconfigure(NODE, robot.settings(ros__scans=[f"{robot.name}/scan"]))
    robot.drive(lambda: sum(bool(keyframe.cloud) for keyframe in robot.keyframes) > 15, send)
    for keyframe in robot.keyframes[-5:]:
        joint = head(step_of(keyframe))
        assert keyframe.rig[0].base_from_camera == pytest.approx(joint @ LENS.base_from_camera)
        assert keyframe.cloud.points[0] == pytest.approx((joint @ [2, 0, 0, 1])[:3], abs=1e-5)


def test_a_k_for_a_smaller_image_is_named(ros, driving):
    def send(step):
        driving.send_info(lens=replace(LENS, focal_px=(100.0, 100.0), centre_px=(59.5, 39.5)))
        driving.send_odometry(step)
        driving.send_image(step)

    assert "K seems" not in ros.log(NODE)
    driving.drive(lambda: ros.named(NODE, "K seems to be for images 0.5 times that size"), send)


def test_images_that_are_stamped_zero_take_their_time_of_arrival(ros, robot):
    def send(step):
        robot.send_info()
        robot.send(robot.odom, convert.odometry(time.time_ns(), "odom", robot.base, pose(step)))
        robot.send(topics.image(robot.camera), robot.image(step, late_ns=-stamp_ns(step)))

    robot.mount(robot.camera)
    ros.reconfigure(NODE, robot.settings())
    started_ns = time.time_ns()
    robot.drive(lambda: len(robot.described) > 3 and ros.named(NODE, "stamped zero"), send)
    assert all(started_ns < keyframe.stamp_ns < time.time_ns() for keyframe in robot.keyframes)


def test_overload_sheds_the_oldest_frames_and_counts_them(ros, driving):
    count, first = len(driving.described), driving.step
    ros.wait_for(lambda: ros.value(NODE, "state") == "active")
    ros.processes[NODE].send_signal(signal.SIGSTOP)
    for step in range(first, first + 30):
        driving.send_odometry(step)
        driving.send_image(step)
    ros.processes[NODE].send_signal(signal.SIGCONT)
    ros.wait_for(lambda: step_of(driving.described[-1]) == first + 29)
    # A burst keeps the node busy, so whatever it has not done it must have shed.
    shed = 30 - (len(driving.described) - count)
    assert shed > 0
    ros.wait_for(lambda: ros.named(NODE, "shed because this node is overloaded"))
    ros.wait_for(lambda: int(ros.value(NODE, "dropped")) >= shed)


def test_pause_and_resume(ros, driving):
    def answer(name):
        response = ros.call(Trigger, name)
        return response.success, response.message

    assert answer("resume") == (False, "not paused")
    assert answer("pause") == (True, "paused")
    assert answer("pause") == (False, "already paused; call resume")
    first = driving.step
    driving.drive(lambda: driving.step > first + 3 and ros.named(NODE, "paused"))
    assert step_of(driving.described[-1]) == first - 1
    assert answer("resume") == (True, "resumed")
    driving.catch_up(driving.step)
    assert breaks(driving) == 0
    assert poses.distance_m(driving.keyframes[-1].odom_from_base) > 5
    ros.unconfigure(NODE)
    assert answer("pause") == (False, "word_quantiser is unconfigured; activate it first")


def test_new_session(ros, driving):
    assert ros.call(Trigger, "new_session").success
    driving.catch_up(driving.step)
    driving.catch_up(driving.step)
    assert [frame.serial.breaks for frame in driving.described[-3:]] == [0, 1, 1]
    ros.unconfigure(NODE)
    assert "activate it first" in ros.call(Trigger, "new_session").message


def test_cameras_that_are_not_triggered_together_are_each_placed_by_odometry(ros, robot):
    def send(step):
        robot.send_all(step)
        robot.send_info(other)
        robot.send(topics.image(other), robot.image(step, name=other, late_ns=-40 * 10**6))

    def is_placed():
        return robot.keyframes[2:] and robot.keyframes[-1].rig[1].calibrated

    other = f"{robot.name}/other"
    robot.mount(robot.camera)
    robot.mount(other)
    assert ros.reconfigure(NODE, robot.settings(ros__cameras=[robot.camera, other]))
    robot.drive(is_placed, send)
    first, second = robot.keyframes[-1].rig
    assert first.mount == pytest.approx(MOUNT)
    assert second.mount == pytest.approx((MOUNT[0], 0.4 * STEP_M, *MOUNT[2:]))


def test_a_rolled_camera_is_levelled_unless_the_map_was_left_rolled(ros, driving):
    def send(step):
        driving.send_all(step, rolled(view(step), 25, (LENS.width, LENS.height)))

    driving.drive(lambda: driving.keyframes and driving.keyframes[-1].rolls_deg, send)
    assert driving.keyframes[-1].rolls_deg == pytest.approx((25,), abs=3)
    driving.publisher(Packet, topics.LEVELS_IMAGES, topics.latched()).publish(packets.pack(False))
    driving.drive(lambda: not driving.keyframes[-1].rolls_deg, send)


def test_a_robot_with_a_laser_is_told_how_to_do_without_its_silent_camera(ros, robot):
    assert ros.reconfigure(NODE, robot.settings(ros__scans=["scan"], odometry__source="laser"))
    ros.wait_for(lambda: ros.named(NODE, "add image:=none", "waiting for odometry"))
