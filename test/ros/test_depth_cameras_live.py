"""Further depth cameras on live topics."""

import subprocess

import cv2
import numpy as np
import pytest

pytest.importorskip("catslam_ros.msg", reason="needs ROS 2 and the built messages: use ./run")

from catslam_ros.msg import Packet
from sensor_msgs.msg import CompressedImage, Image, PointCloud2
from support import crate_room as room
from support import made_robot as made
from support.laser_robot import LaserRobot
from support.ros_harness import shared_ros
from support.runs import COMMAND, catslam
from tf2_msgs.msg import TFMessage

from catslam_ros.geometry import poses
from catslam_ros.nodes.base import convert, packets, topics
from catslam_ros.sensors.depth_units import in_millimetres
from catslam_ros.sources.bag.writer import write_bag

NODE = "word_quantiser"


def depth_message(depth_m, stamp_ns, frame):
    height, width = depth_m.shape
    shape = {"height": height, "width": width, "step": 2 * width, "encoding": "16UC1"}
    data = in_millimetres(depth_m).tobytes()
    return Image(header=convert.header(stamp_ns, frame), data=data, **shape)


def packed(depth_m, stamp_ns, frame):
    data = bytes(12) + cv2.imencode(".png", in_millimetres(depth_m))[1].tobytes()
    header = convert.header(stamp_ns, frame)
    return CompressedImage(header=header, format="16UC1; compressedDepth", data=data)


def test_a_bag_gives_the_same_clouds_through_the_nodes(ros, tmp_path):
    write_bag(tmp_path / "bag", room.sensors("depth"), room.events("depth"))
    found = []
    for name, flags in {"alone": [], "nodes": ["--ros"]}.items():
        out = tmp_path / name
        catslam("run", tmp_path / "bag", "--out", out, "--set", "detector.model=off", *flags)
        found.append(room.dense_points(out / "map.catslam"))
    assert len(room.off_crate_m(found[0])) > 100
    np.testing.assert_allclose(found[1], found[0], atol=1e-4)


class CrateRobot(LaserRobot):
    """It has no colour camera. Its rear depth is stamped half a step before its scans."""

    def __init__(self, ros):
        super().__init__(ros)
        self.lenses = {f"{self.name}/front": room.FRONT, f"{self.name}/rear": room.REAR}
        mounts = {name: lens.mount for name, lens in self.lenses.items()}
        mounts[self.name] = room.LASER.mount
        links = [convert.transform(0, self.base, *each) for each in mounts.items()]
        self.send(topics.TF_STATIC, TFMessage(transforms=links))
        self.clouds = self.record(PointCloud2, "cloud_map", topics.latched())

    def scan(self):
        scan = super().scan()
        angles_rad = scan.angle_min + scan.angle_increment * np.arange(len(scan.ranges))
        scan.ranges = room.ranges_m(angles_rad, self.truth).tolist()
        return scan

    def move(self, ahead_m=0.0, turn_rad=0.0):
        halfway = self.truth @ poses.from_planar(ahead_m / 2, 0, turn_rad / 2)
        before_ns = self.stamp_ns
        super().move(ahead_m, turn_rad)
        moments = (self.truth, self.stamp_ns), (halfway, (before_ns + self.stamp_ns) // 2)
        for (name, lens), (pose, stamp_ns) in zip(self.lenses.items(), moments, strict=True):
            self.send_info(name, lens=lens)
            self.send(topics.image(name), depth_message(room.depths_m(lens, pose), stamp_ns, name))

    def mapped_points(self):
        rows = np.frombuffer(self.clouds[-1].data if self.clouds else b"", "<f4").reshape(-1, 5)
        return rows[:, :3]


def test_a_launched_laser_robot_with_no_camera_maps_what_its_depth_cameras_see(ros, tmp_path):
    robot = CrateRobot(ros)
    words = f"scan:={robot.scans[0]}", "image:=none", f"depth:={','.join(robot.lenses)}"
    words += f"odom:={robot.odom}", f"map:={tmp_path}/map.catslam"
    with (tmp_path / "launch.log").open("wb") as log:
        command = [*COMMAND, "launch", "generic", *words]
        ros.processes["launch"] = subprocess.Popen(command, stdout=log, stderr=log)
    robot.wait(lambda: robot.fused and len(room.off_crate_m(robot.mapped_points())) > 50, 240)
    made_before = len(robot.keyframes)
    for turn_rad in [0.1] * 7 + [-0.1] * 14 + [0.1] * 7:
        robot.move(0.0, turn_rad)
        ros.spin(0.1)
        robot.catch_up(0.25)
    robot.wait(lambda: len(robot.keyframes) > made_before + 1)
    last_ns = robot.keyframes[-1].stamp_ns
    robot.wait(lambda: convert.time(last_ns) == robot.clouds[-1].header.stamp)
    assert room.off_crate_m(robot.mapped_points()).max() < 0.04
    assert ros.stop("launch") == 0
    assert "Traceback" not in ros.log("launch")


@pytest.fixture(scope="module")
def quantiser(tmp_path_factory):
    with shared_ros(tmp_path_factory.mktemp("ros")) as ros:
        ros.start(NODE, settings={"detector.model": "off"})
        yield ros


FAULTS = {
    "silent": "is silent",
    "corrupt": "corrupt images on",
    "uncalibrated": "has no calibration",
    "unknown to TF": "there is no static transform",
    "in metres": "its unit seems wrong",
    "an hour late": "put all on one clock",
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_one_is_named_and_holds_up_nothing_and_is_used_once_mended(quantiser, fault):
    ros = quantiser
    with made.fresh_robot(ros, NODE) as robot:
        good, bad = (f"{robot.name}/{name}_optical" for name in ("good", "bad"))
        links = [convert.transform(0, robot.base, n, made.MOUNT) for n in (robot.camera, good, bad)]
        robot.publisher(TFMessage, topics.TF_STATIC, topics.latched(10))
        robot.send(topics.TF_STATIC, TFMessage(transforms=links))
        pairs = robot.record(Packet, topics.RECTIFIED_PAIRS, 30, lambda m: packets.unpack(m)[1])
        wall_m = np.full((made.HEIGHT, made.WIDTH), made.WALL_M)

        def send(step, fault=fault):
            stamp_ns = made.stamp_ns(step - 0.5)
            robot.send_info(good)
            robot.send(f"{topics.image(good)}/compressedDepth", packed(wall_m, stamp_ns, good))
            if fault != "uncalibrated":
                robot.send_info(bad)
            message = depth_message(
                wall_m / (1000 if fault == "in metres" else 1),
                stamp_ns - 3600 * 10**9 * (fault == "an hour late"),
                "nowhere" if fault == "unknown to TF" else bad,
            )
            message.data = message.data[: 99 if fault == "corrupt" else None]
            if fault != "silent":
                robot.send(topics.image(bad), message)
            robot.send_all(step)

        settings = robot.settings(ros__depth=f"none,{good},{bad}", detector__model="off")
        assert ros.reconfigure(NODE, settings)
        robot.drive(lambda: ros.named(NODE, bad, FAULTS[fault]) and any(pairs), send)
        assert max(map(len, pairs)) == 1
        robot.drive(lambda: len(pairs[-1]) == 2, lambda step: send(step, None))
        # With no more depth, a frame still becomes a keyframe, and in the same session.
        robot.catch_up(robot.step)
        assert {frame.serial.breaks for frame in robot.described} == {0}
