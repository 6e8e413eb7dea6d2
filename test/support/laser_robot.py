"""A robot with no camera for the nodes, in a flat where no two places look alike to its laser."""

import array
import time

import numpy as np
from catslam_ros.msg import LoopClosure
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from sensor_msgs.msg import LaserScan
from std_msgs.msg import String
from tf2_msgs.msg import TFMessage

from catslam_ros.geometry import poses
from catslam_ros.nodes.base import convert, topics
from catslam_ros.sensors import messages
from support.made_robot import Robot
from support.ring_world import BEAMS, LASER_MOUNT, RingWorld, rectangle

LAP = [(6, 0), (6, 4), (0, 4), (0, 0)]
STEP_S, STEP_M, STEP_RAD = 0.1, 0.08, 0.1
VEER_RAD_M = np.radians(3.75)
EKF_FROM_WHEELS = poses.from_planar(0.7, -0.4, 0.5)
"""TF's odom -> base is not the odometry topic's, as where an EKF owns it."""


class Flat(RingWorld):
    """A way round a block, of uneven width and with cupboards."""

    def __init__(self):
        super().__init__()
        solids = [
            (-1.5, -1.0, 8.5, 5.2), (1.0, 1.2, 5.0, 2.7), (2.0, 2.7, 2.6, 3.2),
            (1.5, -1.0, 2.7, -0.6), (4.0, 0.7, 4.3, 1.2), (7.2, 1.0, 8.5, 1.8),
            (7.5, 3.6, 7.8, 3.9), (3.6, 4.7, 5.5, 5.2), (-1.5, 2.0, -0.7, 3.1),
        ]  # fmt: skip
        self._walls = np.vstack([rectangle(*solid) for solid in solids])


class LaserRobot(Robot):
    """Its wheels veer as a real Pioneer's do. `wheels` lists where it sends them: topic, tf."""

    def __init__(self, ros, wheels=("topic", "tf")):
        super().__init__(ros)
        self.world = Flat()
        self.wheels = wheels
        self.scans = [f"{self.name}/scan"]
        """The topics on which it sends."""
        self.reach_m = 20.0
        self.truth = self.odometry = np.eye(4)
        self.stamp_ns = 10**18
        self.mount(self.name, LASER_MOUNT)
        self.fused = self.record(Odometry, topics.FUSED_ODOMETRY)
        self.closures = self.record(LoopClosure, topics.LOOP_CLOSURE, topics.CLOSURES)
        self.states = self.record(String, "localization_state", topics.latched(), lambda m: m.data)
        self.links = []
        """What the nodes have sent on /tf."""
        self.record(TFMessage, topics.TF, convert=self._on_tf)

    def settings(self, **more):
        usual = {"ros.cameras": ["none"], "ros.scans": self.scans, "odometry.source": "laser"}
        more = {name.replace("__", "."): value for name, value in more.items()}
        return usual | {"ros.odometry_topic": self.odom} | more

    @property
    def state(self):
        return self.states[-1] if self.states else None

    def sent(self, parent):
        return [link for link in self.links if link.header.frame_id == parent]

    def error_m(self):
        """Of map -> base on TF, once it has stood for long enough to be sent anew."""
        stamp_ns = self.stamp_ns + 10**9
        self.wait(lambda: any(messages.stamp_ns(k) > stamp_ns for k in self.sent("map")[-1:]))
        on_tf = EKF_FROM_WHEELS @ self.odometry if self.wheels else _pose(self.sent("odom")[-1])
        gap = poses.invert(self.truth) @ _pose(self.sent("map")[-1]) @ on_tf
        return poses.distance_m(gap) + poses.angle_rad(gap)

    def wait(self, condition, seconds=60):
        """Stand still, with the sensors running, until something holds."""
        deadline = time.monotonic() + seconds
        while not condition() and time.monotonic() < deadline:
            self.move()
            self.ros.spin(0.04)
        self.ros.wait_for(condition, 0)

    def go(self, *goals):
        """As fast as the odometry node follows."""
        for goal in goals:
            while True:
                ahead_m, left_m = (poses.invert(self.truth) @ [*goal, 0, 1])[:2]
                if np.hypot(ahead_m, left_m) < STEP_M:
                    break
                turn_rad = np.clip(np.arctan2(left_m, ahead_m), -STEP_RAD, STEP_RAD)
                self.move(STEP_M * (abs(turn_rad) < STEP_RAD), turn_rad)
                self.ros.spin(0.01)
                self.catch_up(0.25)

    def catch_up(self, lag_s=0.0):
        due_ns = self.stamp_ns - round(1e9 * lag_s)
        self.ros.wait_for(lambda: messages.stamp_ns(self.fused[-1]) >= due_ns)

    def hint(self, x_m, y_m, yaw_rad):
        hint = PoseWithCovarianceStamped(header=convert.header(0, "map"))
        hint.pose.pose = convert.pose(poses.to_xyz_quat(poses.from_planar(x_m, y_m, yaw_rad)))
        self.wait(self.publisher(PoseWithCovarianceStamped, "initialpose").get_subscription_count)
        self.send("initialpose", hint)

    def move(self, ahead_m=0.0, turn_rad=0.0):
        self.truth = self.truth @ poses.from_planar(ahead_m, 0, turn_rad)
        felt = poses.from_planar(1.02 * ahead_m, 0, turn_rad + VEER_RAD_M * ahead_m)
        self.odometry = self.odometry @ felt
        self.stamp_ns += round(1e9 * STEP_S)
        if "tf" in self.wheels:
            on_tf = poses.to_xyz_quat(EKF_FROM_WHEELS @ self.odometry)
            link = convert.transform(self.stamp_ns, "/odom", self.base, on_tf)
            self.send(topics.TF, TFMessage(transforms=[link]))
        if "topic" in self.wheels:
            values = poses.to_xyz_quat(self.odometry)
            self.send(self.odom, convert.odometry(self.stamp_ns, "odom", self.base, values))
        for topic in self.scans:
            self.send(topic, self.scan())

    def scan(self):
        scan = LaserScan(header=convert.header(self.stamp_ns, self.name), range_max=self.reach_m)
        scan.angle_min = BEAMS[0]
        scan.angle_increment = BEAMS[1] - BEAMS[0]
        scan.ranges = array.array("f", self.world.ranges_m(*poses.to_planar(self.truth)))
        return scan

    def _on_tf(self, message):
        # The robot's own links are told apart by their leading slash.
        self.links += [link for link in message.transforms if link.header.frame_id != "/odom"]


def _pose(link):
    return poses.from_xyz_quat(messages.pose_of(link))
