"""A robot that feeds the nodes. It slides to its right along a wall, which its cameras face."""

import itertools
from contextlib import contextmanager

import cv2
import numpy as np
from catslam_ros.msg import Packet
from nav_msgs.msg import Odometry
from sensor_msgs.msg import CameraInfo, Image
from tf2_msgs.msg import TFMessage

from catslam_ros.geometry.camera import LOOKING_FORWARD, Camera
from catslam_ros.nodes.base import convert, packets, topics

WIDTH, HEIGHT, FOCAL_PX, WALL_M, BASELINE_M = 240, 160, 200.0, 2.0, 0.1
STEP_PX, STEP_NS = 5, 100_000_000
STEP_M = STEP_PX * WALL_M / FOCAL_PX
START_NS = 1_000_000_000 * 10**9  # 2001, and there is no /clock.
MOUNT = (0.2, 0.0, 1.0, *LOOKING_FORWARD[3:])
LENS = Camera(WIDTH, HEIGHT, "pinhole", (FOCAL_PX, FOCAL_PX), (119.5, 79.5), mount=MOUNT)

_blocks = np.random.default_rng(0).integers(0, 256, (HEIGHT // 5, 2000), np.uint8)
_WALL = cv2.GaussianBlur(np.kron(_blocks, np.ones((5, 5), np.uint8)), (0, 0), 1.0)
_numbers = itertools.count()


def stamp_ns(step):
    return START_NS + round(step * STEP_NS)


def step_of(stamped):
    return (stamped.stamp_ns - START_NS) / STEP_NS


def pose(step):
    return (5.0, -STEP_M * step, 0.0, 0.0, 0.0, 0.0, 1.0)


def view(step, right=False):
    left_px = (STEP_PX * step + right * round(FOCAL_PX * BASELINE_M / WALL_M)) % 9000
    return _WALL[:, left_px : left_px + WIDTH].copy()


class Robot:
    """A test robot with its own topics and frames, so that no test receives another's."""

    def __init__(self, ros):
        self.ros, self.name = ros, f"r{next(_numbers)}"
        self.camera, self.stereo, self.odom = (f"{self.name}/{n}" for n in ("cam", "eyes", "odom"))
        self.base = f"{self.name}_base"
        self.step = 0
        self._publishers, self._subscriptions = {}, []
        self.described = self.record(Packet, topics.DESCRIBED, convert=packets.unpack)

    def close(self):
        for publisher in self._publishers.values():
            self.ros.node.destroy_publisher(publisher)
        for subscription in self._subscriptions:
            self.ros.node.destroy_subscription(subscription)

    @property
    def keyframes(self):
        return [step.keyframe for step in self.described]

    def settings(self, **more):
        """With these, every step is a keyframe."""
        return {
            "ros.cameras": [self.camera],
            "ros.odometry_topic": self.odom,
            "keyframes.spacing_m": 0.01,
            "words.features": 200,
        } | {name.replace("__", "."): value for name, value in more.items()}

    def record(self, kind, topic, qos=200, convert=lambda message: message):
        heard = []
        self._subscriptions.append(
            self.ros.node.create_subscription(kind, topic, lambda m: heard.append(convert(m)), qos)
        )
        return heard

    def publisher(self, kind, topic, qos=200):
        if topic not in self._publishers:
            self._publishers[topic] = self.ros.node.create_publisher(kind, topic, qos)
        return self._publishers[topic]

    def send(self, topic, message):
        self.publisher(type(message), topic).publish(message)

    def mount(self, frame, values=MOUNT, parent=None):
        item = convert.transform(0, parent or self.base, frame, values)
        self.publisher(TFMessage, topics.TF_STATIC, topics.latched(10))
        self.send(topics.TF_STATIC, TFMessage(transforms=[item]))

    def image(self, step, pixels=None, name=None, late_ns=0):
        header = convert.header(stamp_ns(step) + late_ns, name or self.camera)
        return convert.image(view(step) if pixels is None else pixels, header)

    def send_image(self, step, pixels=None):
        self.send(topics.image(self.camera), self.image(step, pixels))

    def send_info(self, name=None, tx=0.0, lens=LENS):
        info: CameraInfo = convert.camera_info(lens, 0, name or self.camera)
        info.p[3] = tx
        self.send(topics.camera_info(name or self.camera), info)

    def send_odometry(self, step, values=None, covariance=None):
        message: Odometry = convert.odometry(
            stamp_ns(step), "odom", self.base, values or pose(step)
        )
        if covariance is not None:
            message.pose.covariance = message.twist.covariance = np.ravel(covariance)
        self.send(self.odom, message)

    def send_all(self, step, pixels=None):
        self.send_info()
        self.send_odometry(step)
        self.send_image(step, pixels)

    def send_pair(self, step, late_ns=0, tx=(0.0, -FOCAL_PX * BASELINE_M), right=True, pixels=None):
        for number, side in enumerate(["left", "right"][: 1 + right]):
            name, seen = f"{self.stereo}/{side}", view(step, number) if pixels is None else pixels
            self.send_info(name, tx[number])
            image: Image = self.image(step, seen, name, late_ns * number)
            self.send(topics.image(name), image)

    def drive(self, until, send=None, most=1500):
        """Step on until something holds."""
        for _ in range(most):
            if until():
                return
            (send or self.send_all)(self.step)
            self.step += 1
            self.ros.spin(0.05)
        self.ros.wait_for(until, 0)

    def settle(self):
        """Drive until keyframes come, and wait for the last. None is lost after this."""
        self.drive(lambda: self.described)
        self.catch_up(self.step)

    def catch_up(self, step):
        self.send_all(step)
        self.ros.wait_for(lambda: step_of(self.described[-1]) == step)
        self.step = step + 1


@contextmanager
def fresh_robot(ros, node, kind=Robot):
    """For a node that tests share: it starts unconfigured, and must end with no traceback."""
    ros.unconfigure(node)
    ros.spin(0.05)
    robot = kind(ros)
    yield robot
    robot.close()
    assert "Traceback" not in ros.log(node)
