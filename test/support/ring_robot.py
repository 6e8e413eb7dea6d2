"""A closed-loop robot for the nodes: it steers by map -> base from TF, as Nav2 would."""

import array
import time

import numpy as np
from catslam_ros.msg import Packet
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import OccupancyGrid
from sensor_msgs.msg import LaserScan
from std_msgs.msg import String
from tf2_msgs.msg import TFMessage

from catslam_ros.geometry import poses
from catslam_ros.nodes.base import convert, packets, topics
from catslam_ros.records.grids import OCCUPIED, Grid
from catslam_ros.sensors import messages
from support.made_clouds import cell_at
from support.made_robot import Robot
from support.ring_world import BEAMS, LASER_MOUNT, LENS, RingWorld, Wheeled

EKF_FROM_WHEELS = poses.from_planar(0.7, -0.4, 0.5)
"""TF's odom -> base is not the odometry topic's, as where an EKF owns it."""
PARKED_S = 0.2


class RingRobot(Robot):
    """A test robot in the ring. It checks every map -> odom against the truth."""

    def __init__(self, ros):
        super().__init__(ros)
        self.world = RingWorld()
        self.body, self.has_laser = Wheeled(self.world), True
        self.mount(self.camera, LENS.mount)
        self.mount(self.name, LASER_MOUNT)
        self.acks = self.record(Packet, topics.ACKS, topics.CHAIN, packets.unpack)
        self.states = self.record(String, "localization_state", topics.latched(), lambda m: m.data)
        self.grids = self.record(OccupancyGrid, "map", topics.latched())
        self.transforms, self.errors = [], []
        self.record(TFMessage, topics.TF, convert=self._on_tf)
        self._hints = self.publisher(PoseWithCovarianceStamped, "initialpose")

    def settings(self, **more):
        """With these, every whole move is a keyframe."""
        usual = {"keyframes__spacing_m": 0.3, "words__features": 400}
        return super().settings(ros__scans=[f"{self.name}/scan"], **usual, **more)

    @property
    def state(self):
        return self.states[-1] if self.states else None

    def occupancy(self, x_m, y_m):
        """The highest value within 0.3 m."""
        info, origin = self.grids[-1].info, self.grids[-1].info.origin.position
        cells = np.reshape(self.grids[-1].data, (info.height, info.width))
        grid, around = Grid(cells, info.resolution, (origin.x, origin.y)), np.linspace(-0.3, 0.3, 7)
        return max(cell_at(grid, x_m + dx, y_m + dy) for dx in around for dy in around)

    def walls_m(self):
        """The position of each occupied cell."""
        info, origin = self.grids[-1].info, self.grids[-1].info.origin.position
        cells = np.argwhere(np.reshape(self.grids[-1].data, (info.height, info.width)) == OCCUPIED)
        return cells[:, ::-1] * info.resolution + (origin.x, origin.y)

    def wait(self, condition, seconds=60):
        """Stand still, with the sensors running, until something holds."""
        deadline = time.monotonic() + seconds
        while not condition() and time.monotonic() < deadline:
            self.body.move(seconds=PARKED_S)
            self._sense()
            end = time.monotonic() + PARKED_S
            self.ros.wait_for(lambda end=end: condition() or time.monotonic() > end)
        self.ros.wait_for(condition, 0)

    def wait_for_pose(self):
        count = len(self.transforms)
        self.wait(lambda: self.state in ("mapping", "localised") and len(self.transforms) > count)

    def go(self, *goals):
        for goal in goals:
            while self.body.steer(self._believed(), goal):
                self._finish_move()
            assert np.linalg.norm(self.body.truth[:2, 3] - goal) < 0.4

    def forward(self):
        self.body.move(0.3)
        self._finish_move()

    def turn(self):
        self.body.move(turn_rad=0.3)
        self._finish_move()

    def carry_to(self, x_m, y_m, yaw_rad):
        """As when it is switched off and on elsewhere: its odometry starts again."""
        self.body = Wheeled(self.world, (x_m, y_m, yaw_rad), self.body.stamp_ns)

    def hint(self, x_m, y_m, yaw_rad):
        hint = PoseWithCovarianceStamped(header=convert.header(0, "map"))
        hint.pose.pose = convert.pose(poses.to_xyz_quat(poses.from_planar(x_m, y_m, yaw_rad)))
        self.wait(self._hints.get_subscription_count)
        self._hints.publish(hint)

    def _believed(self):
        map_from_odom = poses.from_xyz_quat(messages.pose_of(self.transforms[-1]))
        return map_from_odom @ EKF_FROM_WHEELS @ self.body.odometry

    def _on_tf(self, message):
        if message.transforms[0].header.frame_id == "map":
            self.transforms.append(message.transforms[0])
            self.errors.append(self.body.error(self._believed()))

    def _finish_move(self):
        self._sense()
        step = poses.invert(self.described[-1].odom_from_base) @ self.body.odometry
        stamp_ns = self.body.stamp_ns
        if poses.distance_m(step) > 0.3 or poses.angle_rad(step) > 0.25:
            self.ros.spin(0.04)
            self.wait(lambda: self.acks[-1].stamp_ns >= stamp_ns)

    def _sense(self):
        body, stamp_ns = self.body, self.body.stamp_ns
        place, on_tf = poses.to_planar(body.truth), EKF_FROM_WHEELS @ body.odometry
        link = convert.transform(stamp_ns, "/odom", self.base, poses.to_xyz_quat(on_tf))
        self.send(topics.TF, TFMessage(transforms=[link]))
        values = poses.to_xyz_quat(body.odometry)
        self.send(self.odom, convert.odometry(stamp_ns, "/odom", self.base, values))
        if self.has_laser:
            scan = LaserScan(header=convert.header(stamp_ns, self.name), range_max=20.0)
            scan.angle_min, scan.angle_increment = BEAMS[0], BEAMS[1] - BEAMS[0]
            scan.ranges = array.array("f", self.world.ranges_m(*place))
            self.send(f"{self.name}/scan", scan)
        self.send_info(lens=LENS)
        header = convert.header(stamp_ns, self.camera)
        self.send(topics.image(self.camera), convert.image(self.world.image(*place), header))
