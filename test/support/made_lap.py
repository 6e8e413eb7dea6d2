"""A robot that drives round and round one simulated block, with a small forward camera."""

from functools import cache

import numpy as np

from catslam_ros.geometry import poses
from catslam_ros.geometry.camera import Camera
from catslam_ros.nodes.base import convert, topics
from catslam_ros.sensors import messages
from catslam_ros.simulation.scenarios import simulate
from support.made_robot import MOUNT, START_NS, Robot

LENS = Camera(288, 192, "pinhole", (190.0, 190.0), (143.5, 95.5), mount=MOUNT)
STEP_NS = 500_000_000
_DRIVE = simulate("segway")
LAP = len(_DRIVE) - 1


def step_at(stamp_ns):
    return (stamp_ns - START_NS) // STEP_NS


def ends(closure):
    """The steps of a LoopClosure's query and match."""
    return tuple(
        step_at(k.stamp.sec * 10**9 + k.stamp.nanosec) for k in (closure.query, closure.match)
    )


def is_true(closure):
    """Whether it says where the query truly lies from the match, which is within 5 m.

    The verifier can only hold its own measurement to that, so a true distance may be just over.
    """
    query, match = (_DRIVE.truth[step % LAP] for step in ends(closure))
    truth, pose = poses.invert(match) @ query, closure.relative_pose.pose
    if not closure.metric:
        return poses.distance_m(truth) < 5
    said = poses.from_xyz_quat(messages.xyz_quat(pose.position, pose.orientation))
    error = poses.invert(said) @ truth
    is_right = poses.distance_m(error) < 1 and poses.angle_rad(error) < 0.05
    return is_right and poses.distance_m(said) <= 5


def steps_of(transforms):
    """Each is dated ahead by less than a step."""
    return [step_at(messages.stamp_ns(message.transforms[0])) for message in transforms]


def odometry(step):
    laps, spot = divmod(step, LAP)
    return np.linalg.matrix_power(_DRIVE.odometry[LAP], laps) @ _DRIVE.odometry[spot]


@cache
def view(spot):
    return _DRIVE.world.image(LENS, _DRIVE.truth[spot], 0.0, spot)


class Lapper(Robot):
    """A test robot that drives laps."""

    def __init__(self, ros):
        super().__init__(ros)
        self.mount(self.camera)

    def settings(self, **more):
        return super().settings(words__features=400, **more)

    def send_all(self, step, pixels=None):
        spot, stamp_ns, pose = step % LAP, START_NS + step * STEP_NS, odometry(step)
        if pixels is None:
            # Seeded by the step, since a slow start sends the first image more often.
            noise = np.random.default_rng(step).integers(0, 2, view(spot).shape, np.uint8)
            pixels = view(spot) ^ noise
        self.send_info(lens=LENS)
        self.send(self.odom, convert.odometry(stamp_ns, "odom", self.base, poses.to_xyz_quat(pose)))
        self.send(
            topics.image(self.camera), convert.image(pixels, convert.header(stamp_ns, self.camera))
        )

    def start(self):
        """Stand at the start until word_quantiser has received everything."""
        self.send_all(0)
        inputs = self.odom, topics.image(self.camera), topics.camera_info(self.camera)
        self.ros.wait_for(lambda: all(self._publishers[t].get_subscription_count() for t in inputs))
        self.drive(lambda: self.described, lambda _: self.send_all(0))
        self.step = 1

    def go(self, steps, show=lambda step: None):
        """Each image waits for word_quantiser to finish the last."""
        for step in range(self.step, self.step + steps):
            self.send_all(step, show(step))
            self.step = step + 1
            self.ros.wait_for(lambda: step_at(self.described[-1].stamp_ns) == self.step - 1)
