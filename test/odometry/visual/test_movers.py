"""People and reflections do not carry the pose away, and wrong wheels do not either."""

from functools import cache

import numpy as np
import pytest
from support.busy_room import DEPTH, STEREO, BusyRoom
from support.depth_room import PERIOD_NS
from support.visual_odometry import Tracked

from catslam_ros.geometry import poses

either_camera = pytest.mark.parametrize("camera", [DEPTH, STEREO], ids=["depth", "stereo"])
DRIVING = 0.06 * np.arange(-2, 22).clip(0)
STANDING = np.zeros(24)


def crossing(gap_m, width_m, step_m):
    return [(gap_m, step_m * (step - 12), width_m) for step in range(24)]


def leading(lead_m, width_m):
    return [(lead_m + 0.06 * step, 0.03 * np.sin(step / 3), width_m) for step in range(24)]


SCENES = {
    "empty": (DRIVING, [None] * 24, 0),
    "passer": (STANDING, crossing(0.8, 0.3, 0.08), 0),
    "passer who fills the view": (STANDING, crossing(0.5, 1.0, 0.08), 0),
    "leader": (DRIVING, leading(0.8, 0.35), 0),
    "polished": (DRIVING, [None] * 24, 0.7),
}


@cache
def frames(camera, name):
    ahead_m, people, sheen = SCENES[name]
    room = BusyRoom(sheen)
    path = (poses.from_planar(x_m, 0, 0) for x_m in ahead_m)
    return [room.frame(camera, *view) for view in zip(path, people, strict=True)]


def track(camera, name, wheels_m):
    """The worst error in metres, and the estimates."""
    odometry, estimates = Tracked(camera), []
    for step, frame in enumerate(frames(camera, name)):
        wheels = None if wheels_m is None else poses.from_planar(wheels_m[step], 0, 0)
        estimates.append(odometry.update(step * PERIOD_NS, *frame, wheels))
    places = np.array([estimate.odom_from_base[:3, 3] for estimate in estimates])
    return np.linalg.norm(places - np.outer(SCENES[name][0], (1, 0, 0)), axis=1).max(), estimates


@either_camera
@pytest.mark.parametrize("name", ["passer", "leader", "polished"])
@pytest.mark.parametrize("scale", [0.92, None], ids=["wheels", "alone"])
def test_the_pose_follows_the_static_scene(camera, name, scale):
    worst_m, estimates = track(camera, name, scale and scale * SCENES[name][0])
    assert worst_m < 0.04
    assert estimates[-1].state == "tracking"


@either_camera
def test_the_wheels_bridge_a_person_who_fills_the_view(camera):
    worst_m, estimates = track(camera, "passer who fills the view", STANDING)
    assert worst_m < 0.03
    assert estimates[13].state == "bridged"
    assert not estimates[13].information.any()
    assert estimates[-1].state == "tracking"


@either_camera
@pytest.mark.parametrize(
    ("name", "wheels_m"),
    [("empty", STANDING), ("polished", STANDING), ("empty", 2 * DRIVING), ("passer", DRIVING)],
    ids=["pushed", "pushed over polish", "slipping", "spinning beside a passer"],
)
def test_wheels_that_are_wrong_do_not_choose_the_motion(camera, name, wheels_m):
    assert track(camera, name, wheels_m)[0] < 0.04
