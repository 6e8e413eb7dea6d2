"""A robot with only a 3D lidar: under `catslam launch`, and replayed from a bag."""

import subprocess

import numpy as np
import pytest

pytest.importorskip("catslam_ros.msg", reason="needs ROS 2 and the built messages: use ./run")

from sensor_msgs.msg import PointCloud2, PointField
from support.laser_robot import LaserRobot
from support.made_lidar import Lidar, building, drive_along, events, sensors_of, straight
from support.made_scans import FLAT, ROOM
from support.ring_world import LASER_MOUNT
from support.ros_harness import shared_ros
from support.runs import COMMAND, catslam

from catslam_ros.geometry import poses
from catslam_ros.nodes.base import convert
from catslam_ros.sources.bag.writer import write_bag

WORLD = building(FLAT)
OUSTER = Lidar(
    mount=LASER_MOUNT, elevations_deg=tuple(range(-30, 31, 4)), columns=360, span_s=(0, 0)
)


class LidarRobot(LaserRobot):
    def scan(self):
        drive = drive_along(WORLD, [poses.to_motion(self.truth)] * 3, seed=self.stamp_ns)
        points = OUSTER.scan(drive, int(drive.stamps_ns[0])).points
        fields = [
            PointField(name=name, offset=4 * at, datatype=PointField.FLOAT32, count=1)
            for at, name in enumerate("xyz")
        ]
        return PointCloud2(
            header=convert.header(self.stamp_ns, self.name), height=1, width=len(points),
            fields=fields, point_step=12, row_step=points.nbytes, data=points.tobytes(),
        )  # fmt: skip


@pytest.mark.parametrize("wheels", [["topic", "tf"], []], ids=["wheels", "alone"])
def test_it_maps_and_sends_odom_only_if_the_robot_does_not(tmp_path, wheels):
    with shared_ros(tmp_path) as ros:
        robot = LidarRobot(ros, wheels)
        words = f"lidar:={robot.scans[0]}", "image:=none", f"map:={tmp_path}/map.catslam"
        words += (f"ros.odometry_topic:={robot.odom}",)
        words += () if wheels else (f"ros.base_frame:={robot.base}",)
        with (tmp_path / "launch.log").open("wb") as log:
            command = [*COMMAND, "launch", "generic", *words]
            ros.processes["launch"] = subprocess.Popen(command, stdout=log, stderr=log)
        robot.wait(lambda: robot.state == "mapping" and robot.fused, 240)
        robot.go((3, 0))
        assert robot.error_m() < 0.08
        assert bool(robot.sent("odom")) == (not wheels)
        assert ros.stop("launch") == 0
        assert "Traceback" not in ros.log("launch")


def test_the_nodes_make_the_same_of_a_bag_as_one_process_does(ros, tmp_path):
    stream = events(straight(building(ROOM), 1, 3), Lidar(), has_wheels=True)
    write_bag(tmp_path / "bag", sensors_of(Lidar()), stream)
    catslam("run", tmp_path / "bag", "--out", tmp_path / "one")
    catslam("run", tmp_path / "bag", "--out", tmp_path / "nodes", "--ros")
    one, nodes = (np.loadtxt(tmp_path / name / "trajectory.tum") for name in ("one", "nodes"))
    assert len(one) == 26
    assert nodes == pytest.approx(one, abs=1e-4)
