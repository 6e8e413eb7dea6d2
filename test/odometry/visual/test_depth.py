"""A depth camera's odometry, on rendered rooms."""

import numpy as np
import pytest
from scipy.stats import chi2
from support import depth_room as made
from support.visual_odometry import Tracked

from catslam_ros.geometry import poses
from catslam_ros.odometry.visual import direct


class Walk:
    """The odometry of a path, beside the truth. Both start at the identity."""

    def __init__(self, scene, motion_at, steps, *, exposure=0.0, lag=0.0, **faults):
        """`faults` are `wheels`, and the steps with `no_depth` or `no_image`."""
        odometry, self.estimates = Tracked(made.CAMERA), []
        truth = poses.from_motion([motion_at(step) for step in range(steps)])
        self.truth = poses.invert(truth[0]) @ truth
        for step in range(steps):
            image = made.image(scene, motion_at, step, exposure)
            depths_m = made.depth(scene, motion_at, step + lag)
            image *= step not in faults.get("no_image", ())
            depths_m *= step not in faults.get("no_depth", ())
            wheels = self.truth[step] if faults.get("wheels") else None
            when_ns, lag_ns = step * made.PERIOD_NS, round(lag * made.PERIOD_NS)
            self.estimates.append(odometry.update(when_ns, image, depths_m, wheels, lag_ns))
        self.states = "".join(estimate.state[0] for estimate in self.estimates)
        path = np.array([estimate.odom_from_base for estimate in self.estimates])
        self.errors = poses.to_motion(poses.invert(path) @ self.truth)
        self.worst_m = np.linalg.norm(self.errors[:, :3], axis=1).max()
        self.worst_deg = np.degrees(np.linalg.norm(self.errors[:, 3:], axis=1).max())
        steps = zip(map(poses.adjoint, poses.invert(path[-1]) @ path), self.estimates, strict=True)
        self.covariance = sum(a @ e.covariance @ a.T for a, e in list(steps)[1:])
        """Of the last pose."""

    @property
    def is_honest(self):
        error = self.errors[-1]
        return error @ np.linalg.solve(self.covariance, error) < chi2.ppf(0.999, 6)


def swaying(step):
    """At 0.3 m/s, towards a corner of the room."""
    sway = np.sin(step * np.array([0, 0.3, 0.4, 0.5, 0.35, 0.25])) * (0, 0.1, 0.05, 0.05, 0.05, 0.1)
    return sway + np.array([0.03 * step - 0.6, -0.3, 0, 0, 0.2, 0.6])


def sliding(step):
    """Along a wall, which fills the view."""
    return np.array([1.2, 0.03 * step - 0.3, 0, 0, 0, 0])


@pytest.mark.parametrize("is_bare", [False, True])
def test_direct_alignment_finds_a_rendered_motion(is_bare):
    scene, surfaces = made.room(is_bare), []
    for step in 0, 2:
        pair = made.CAMERA.rectify(
            made.image(scene, swaying, step), made.depth(scene, swaying, step)
        )
        surfaces.append(direct.DenseFrame(made.LENS, *pair, None))
    found = direct.align(*surfaces, np.eye(4))
    before, after = poses.from_motion([swaying(0), swaying(2)]) @ made.LENS.base_from_camera
    error = poses.invert(found.before_from_after) @ poses.invert(before) @ after
    assert found.is_sure
    assert poses.distance_m(error) < 0.005
    assert poses.angle_rad(error) < 0.003


@pytest.mark.parametrize("is_bare", [False, True])
def test_a_walk_is_tracked_with_or_without_texture(is_bare):
    walk = Walk(made.room(is_bare), swaying, 20)
    assert walk.states == "t" * 20
    assert walk.worst_m < 0.02
    assert walk.is_honest
    assert np.sqrt(np.trace(walk.covariance[:3, :3])) < 0.1


def test_a_sudden_fast_turn_is_tracked_through_its_blur():
    def whipping(step):
        """From rest to 150 degrees a second, which smears the image over 12 pixels."""
        return np.array([0.02 * step, 0, 0, 0, 0, 0.26 * np.clip(step - 3, 0, 7)])

    walk = Walk(made.room(), whipping, 13, exposure=0.3)
    assert walk.states == "t" * 13
    assert walk.worst_m < 0.05
    assert walk.worst_deg < 2


def test_depth_that_is_half_a_frame_late_is_carried_to_the_image():
    walk = Walk(made.room(), swaying, 20, lag=0.5)
    assert walk.states == "t" * 20
    assert walk.worst_m < 0.02


def test_along_a_bare_wall_only_what_is_unseen_is_unsure():
    walk = Walk(made.room(is_bare=True), sliding, 15)
    sigmas = np.sqrt(np.diag(walk.covariance))
    assert walk.is_honest
    assert abs(walk.errors[-1, 0]) < 0.01
    assert sigmas[1] > 0.42 > 5 * sigmas[0]  # It slid 0.42 m.


def test_wheels_carry_it_along_a_bare_wall():
    walk = Walk(made.room(is_bare=True), sliding, 15, wheels=True)
    assert walk.worst_m < 0.02
    assert walk.is_honest
    # The camera claims the distance to the wall, and none of what the wheels gave it.
    last = walk.estimates[-1]
    shares = np.diag(last.information @ last.covariance)
    assert shares[0] > 0.8 > 0.1 > shares[1]


def test_the_image_tracks_alone_while_there_is_no_depth():
    walk = Walk(made.room(), swaying, 24, no_depth=range(6, 18))
    assert walk.states == "t" * 6 + "u" * 12 + "t" * 6
    assert walk.worst_m < 0.05
    assert walk.is_honest


def test_wheels_bridge_a_camera_that_is_covered():
    covered = range(5, 12)
    walk = Walk(made.room(), swaying, 16, wheels=True, no_depth=covered, no_image=covered)
    assert walk.states[5:12] == "b" * 7
    assert walk.states[-3:] == "ttt"
    assert walk.worst_m < 0.02
