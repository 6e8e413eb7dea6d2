import numpy as np
import pytest

from catslam_ros.config import Config
from catslam_ros.geometry import poses
from catslam_ros.localisation.state import LocalisationState
from catslam_ros.records.closures import ClosureUpdate
from catslam_ros.records.events import OdometrySample
from catslam_ros.records.stages import KeyframeResult

START_NS, PERIOD_NS = 10**18, 10**8


def result(sigma_m=0.05, sigma_rad=0.01, kept=False, **fields):
    covariance = np.diag([sigma_m] * 3 + [sigma_rad] * 3) ** 2
    return KeyframeResult(0, ClosureUpdate(), np.eye(4), covariance, False, kept, **fields)


class Robot:
    """Drives straight on, with odometry at 10 Hz."""

    def __init__(self, found, **settings):
        self.rule = LocalisationState(Config().updated({"localize": True, **settings}))
        self.stamp_ns, self.x_m = START_NS, 1.0
        self.drive(0.5)
        self.place(found)

    def place(self, found):
        self.rule.update(self.stamp_ns, poses.from_planar(self.x_m, 0, 0), found)

    def drive(self, length_m):
        for _ in range(round(10 * length_m)):
            self.stamp_ns, self.x_m = self.stamp_ns + PERIOD_NS, self.x_m + 0.1
            self.rule.add_odometry(OdometrySample(self.stamp_ns, (self.x_m, 0, 0, 0, 0, 0, 1)))
        return self.rule.state


@pytest.mark.parametrize(
    ("sigma_m", "state", "is_advised"),
    [(0.3, "localised", False), (1.5, "localised", True), (3.5, "lost", True)],
)
def test_an_uncertain_pose_is_warned_of_and_then_withheld(sigma_m, state, is_advised):
    rule = Robot(result(sigma_m)).rule
    assert (rule.state, "unsure" in rule.advice) == (state, is_advised)
    assert (rule.fix is None) == (state == "lost")


def test_a_kept_keyframe_is_known_however_far_the_map_has_drifted():
    rule = Robot(result(30, kept=True)).rule
    assert (rule.state, rule.advice) == ("localised", "")


def test_dead_reckoning_with_no_keyframes_ends_where_the_noise_model_says():
    """Heading that walks at random puts a robot sigma * sqrt(d³ / 3) to the side after d metres."""
    robot = Robot(result(0, 0), **{"odometry.translation_noise_m": 1e-3})
    limit_m = (3 * 2.0**2 / np.radians(Config().odometry.rotation_noise_deg) ** 2) ** (1 / 3)
    assert robot.drive(0.95 * limit_m) == "localised"
    assert robot.drive(0.1 * limit_m) == "lost"
    robot.place(result())
    assert robot.drive(1) == "localised"


def test_a_suggested_pose_that_nothing_confirms_is_named_and_lapses():
    robot = Robot(result(1.0, np.radians(20), is_unconfirmed=True))
    assert (robot.drive(2), "initialpose" in robot.rule.advice) == ("localised", True)
    assert robot.drive(4) == "lost"


@pytest.mark.parametrize(("silent_s", "is_gap"), [(0.8, False), (1.5, True), (600, True)])
def test_after_a_gap_in_the_odometry_only_a_later_keyframe_gives_a_pose(silent_s, is_gap):
    robot = Robot(result())
    before_ns = robot.stamp_ns
    robot.stamp_ns += round(1e9 * silent_s)
    assert robot.drive(3) == ("searching" if is_gap else "localised")
    robot.rule.update(before_ns, np.eye(4), result())
    assert (robot.rule.fix is None) == is_gap
    robot.place(result())
    assert robot.rule.state == "localised"


@pytest.mark.parametrize(
    ("clock_ahead_s", "lossless", "state"),
    [(0, False, "searching"), (1e6, False, "localised"), (0, True, "localised")],
    ids=["live", "a bag with no clock", "a replay"],
)
def test_odometry_that_stops_withholds_the_pose(clock_ahead_s, lossless, state):
    robot = Robot(result(), **{"ros.lossless": lossless})
    for late_s in 0.1, 3:
        assert robot.rule.state == "localised"
        robot.rule.see_clock(robot.stamp_ns + round(1e9 * (clock_ahead_s + late_s)))
    assert robot.rule.state == state
    assert robot.drive(0.1) == "localised"  # It was only held up on its way.
