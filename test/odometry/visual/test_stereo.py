from dataclasses import replace
from functools import cache

import cv2
import numpy as np
import pytest
from support.visual_odometry import Tracked

from catslam_ros.config import Config
from catslam_ros.errors import CatslamError
from catslam_ros.geometry import poses
from catslam_ros.geometry.alignment import align
from catslam_ros.geometry.camera import LOOKING_FORWARD, Camera
from catslam_ros.geometry.stereo import StereoCamera
from catslam_ros.odometry.protocol import Motion
from catslam_ros.odometry.visual.source import VisualOdometry
from catslam_ros.records.events import Sensors, StereoFrame
from catslam_ros.simulation.scenarios import simulate

PERIOD_NS = 100_000_000
MOUNT = (0.3, 0.1, 1.2, *LOOKING_FORWARD[3:])
LEFT = Camera(320, 240, "pinhole", (250.0, 250.0), (159.5, 119.5), mount=MOUNT)
BLACK = np.zeros((240, 320), np.uint8)


def beside(left, *motion):
    mount = poses.to_xyz_quat(left.base_from_camera @ poses.from_motion(motion))
    return replace(left, mount=tuple(mount))


CAMERA = StereoCamera(LEFT, beside(LEFT, 0.2, 0, 0, 0, 0, 0))


@cache
def town():
    return simulate("town", laps=1)


def render(truth, camera=CAMERA):
    return [
        [
            town().world.image(eye, town().truth[10] @ pose, 0.0, seed)
            for seed, eye in enumerate((camera.left, camera.right), 2 * index)
        ]
        for index, pose in enumerate(truth)
    ]


def run(pairs, camera=CAMERA, wheels=None, **options):
    odometry = Tracked(camera, **options)
    return [
        odometry.update(index * PERIOD_NS, *pair, None if wheels is None else wheels[index])
        for index, pair in enumerate(pairs)
    ]


def states(estimates):
    return "".join(estimate.state[0] for estimate in estimates)


def path(estimates):
    return np.array([estimate.odom_from_base for estimate in estimates])


def errors_m(estimates, truth):
    return np.linalg.norm((path(estimates) - truth)[:, :3, 3], axis=1)


def mean_nees(estimates, truth, span):
    found, values = path(estimates), []
    for first in range(len(truth) - span):
        back = poses.invert(found[first + span])
        covariance = sum(
            poses.adjoint(back @ e.odom_from_base)
            @ e.covariance
            @ poses.adjoint(back @ e.odom_from_base).T
            for e in estimates[first + 1 : first + span + 1]
        )
        true = poses.invert(truth[first]) @ truth[first + span]
        error = poses.to_motion(back @ found[first] @ true)
        values.append(error @ np.linalg.solve(covariance, error))
    return np.mean(values)


@pytest.fixture(scope="module")
def walk():
    """Nine metres, swaying about and along every axis."""
    time = np.arange(60)[:, None]
    motions = np.sin(time * [0, 0.1, 0.2, 0.3, 0.25, 0.12]) * [0, 0.3, 0.1, 0.05, 0.05, 0.3]
    truth = poses.from_motion(motions + time * [0.15, 0, 0, 0, 0, 0])
    return truth, render(truth)


def test_the_window_beats_frame_to_frame(walk):
    truth, pairs = walk
    estimates = run(pairs)
    assert states(estimates) == "t" * 60
    assert np.array_equal(estimates[0].odom_from_base, np.eye(4))
    assert errors_m(estimates, truth).max() < 0.02
    assert errors_m(estimates, truth).mean() < errors_m(run(pairs, window=1), truth).mean()


def test_the_covariance_is_consistent_alone_and_compounded(walk):
    truth, pairs = walk
    estimates = run(pairs)
    assert 3 < mean_nees(estimates, truth, 1) < 12
    assert 3 < mean_nees(estimates, truth, 10) < 12


def test_runs_repeat_even_if_the_driver_reuses_its_buffers(walk):
    pairs, buffer = walk[1][:8], np.empty((2, 240, 330), np.uint8)[:, :, :320]

    def refilled():
        for pair in pairs:
            buffer[:] = pair
            yield buffer

    assert np.array_equal(path(run(pairs)), path(run(refilled())))


def test_a_still_camera_does_not_drift_but_a_creeping_one_moves():
    still = np.tile(np.eye(4), (60, 1, 1))
    estimates = run(render(still))
    assert states(estimates) == "t" * 60
    assert errors_m(estimates, still).max() < 0.002
    creep = poses.from_motion(np.arange(40)[:, None] * [0.0005, 0, 0, 0, 0, 0])
    assert errors_m(run(render(creep)), creep).max() < 0.006


@pytest.mark.parametrize("turn", [(0, 0, 0.45), (0, -0.3, 0), (0.6, 0, 0)])
def test_a_sudden_turn_is_tracked(turn):
    truth = poses.from_motion([(0.1 * n, 0, 0, *np.multiply(turn, n == 3)) for n in range(6)])
    estimates = run(render(truth))
    assert states(estimates) == "t" * 6
    assert errors_m(estimates, truth).max() < 0.02


@pytest.mark.parametrize("fault", ["black", "saturated", "frozen", "right frozen", "noise"])
def test_a_short_loss_is_reported_and_made_good(walk, fault):
    truth, pairs = walk[0][:16], walk[1][:16]
    for index in (8, 9):
        pairs[index] = {
            "black": (BLACK, BLACK),
            "saturated": (BLACK + 255, BLACK + 255),
            "frozen": pairs[7],
            "right frozen": (pairs[index][0], pairs[7][1]),
            "noise": np.random.default_rng(index).integers(0, 40, (2, 240, 320), np.uint8),
        }[fault]
    estimates = run(pairs)
    assert states(estimates) == "t" * 8 + "ll" + "t" * 6
    assert estimates[8].inliers == 0
    assert estimates[8].covariance[0, 0] > 100 * estimates[7].covariance[0, 0]
    assert errors_m(estimates, truth)[8:10].max() < 0.1
    assert errors_m(estimates, truth)[10:].max() < 0.02


def test_a_long_loss_coasts_or_is_bridged_by_wheels(walk):
    truth, pairs = walk[0][:30], walk[1][:30]
    pairs[8:20] = [(BLACK, BLACK)] * 12
    coasted = run(pairs)
    assert states(coasted) == "t" * 8 + "l" * 13 + "t" * 9
    assert np.linalg.norm(np.diff(path(coasted)[:, :3, 3], axis=0), axis=1).max() < 0.17
    assert mean_nees(coasted, truth, 29) < 12
    bridged = run(pairs, wheels=poses.from_planar(40, -7, 2) @ truth)
    assert states(bridged) == "t" * 8 + "b" * 12 + "t" * 10
    assert errors_m(bridged, truth).max() < 0.02
    assert [e.information.any() for e in bridged[7:22]] == [True] + [False] * 13 + [True]


@pytest.mark.parametrize(("sigma_m", "is_found"), [(0.008, True), (0.05, False)])
def test_the_old_corners_are_found_after_a_blackout_if_the_guess_stayed_sure(
    walk, sigma_m, is_found
):
    """The guess has six degrees of freedom, as an IMU's has, and drifts by 4 cm in the dark."""
    truth, pairs = walk[0][:22], walk[1][:22]
    pairs[8:18] = [(BLACK, BLACK)] * 10
    odometry = VisualOdometry(Config(), Sensors((), CAMERA))
    covariance = np.diag([sigma_m] * 3 + [1e-4] * 3) ** 2
    drift, estimates = poses.from_planar(0, 0.004, 0), []
    for index, pair in enumerate(pairs):
        step = poses.invert(truth[index - 1]) @ truth[index] @ drift
        guess = Motion(index * PERIOD_NS, truth[index], step, np.linalg.inv(covariance), covariance)
        estimates.append(odometry.add(StereoFrame(guess.stamp_ns, *pair), guess))
    assert np.array_equal(estimates[12].covariance, covariance)
    assert (estimates[18].state == "tracking") == is_found
    assert (errors_m(estimates, truth)[-1] < 0.015) == is_found


def test_wheels_that_reset_or_fail_bridge_nothing(walk):
    truth, pairs = walk[0][:12], [*walk[1][:5], *[(BLACK, BLACK)] * 7]
    wheels = poses.from_planar(40, -7, 2) @ truth
    wheels[7:] = poses.invert(truth[7]) @ truth[7:]
    wheels[9] = np.nan
    estimates = run(pairs, wheels=wheels)
    assert states(estimates) == "tttttbblbllb"
    assert errors_m(estimates, truth).max() < 0.1


def test_it_starts_in_the_dark(walk):
    assert states(run([(BLACK, BLACK)] * 2 + walk[1][:3])) == "llltt"


def test_a_distorted_unrectified_pair(walk):
    left = replace(LEFT, distortion=(-0.28, 0.07, 2e-4, 1e-4))
    camera = StereoCamera(left, beside(left, 0.2, 0.004, -0.006, 0.015, -0.02, 0.01))
    truth = walk[0][:15]
    assert errors_m(run(render(truth, camera), camera), truth).max() < 0.015


def test_a_poor_calibration_widens_the_covariance(walk):
    truth, pairs = walk[0][:10], walk[1][:10]
    sagged = StereoCamera(LEFT, beside(LEFT, 0.2, 0, 0, 0.002, 0.001, 0))
    good, poor = run(pairs), run(render(truth, sagged))
    assert np.trace(poor[-1].covariance) > 50 * np.trace(good[-1].covariance)
    assert errors_m(poor, truth).max() < 0.04


def test_bad_input_is_refused_and_does_no_harm(walk):
    odometry, pairs = Tracked(CAMERA), walk[1]
    odometry.update(5, *pairs[0])
    with pytest.raises(CatslamError, match="in order of time"):
        odometry.update(5, *pairs[1])
    with pytest.raises(CatslamError, match="8-bit grey"):
        odometry.update(PERIOD_NS, pairs[1][0].astype(np.uint16), pairs[1][1])
    with pytest.raises(CatslamError, match="calibration is for 320x240"):
        odometry.update(PERIOD_NS, BLACK[:100], BLACK[:100])
    with pytest.raises(CatslamError, match="1 or more"):
        Tracked(CAMERA, window=0)
    assert odometry.update(PERIOD_NS, *pairs[1]).state == "tracking"


def test_kitti_from_a_flying_start(data):
    folder = data / "kitti-06-stereo"
    left, right = (
        [cv2.imread(str(file), cv2.IMREAD_GRAYSCALE) for file in sorted((folder / side).iterdir())]
        for side in ("image_0", "image_1")
    )
    row = (folder / "calib.txt").read_text().splitlines()[1]
    fx, _, cx, tx, _, fy, cy, *_ = map(float, row.split()[1:])
    lens = Camera(*left[0].shape[::-1], "pinhole", (fx, fy), (cx, cy))
    camera = StereoCamera(lens, beside(lens, -tx / fx, 0, 0, 0, 0, 0))
    estimates = run(zip(left, right, strict=True), camera)
    assert states(estimates) == "t" * 51
    ours, truth = path(estimates)[:, :3, 3], np.loadtxt(data / "truth/kitti-06-stereo.tum")[:, 1:4]
    errors = poses.transform(align(truth, ours), ours) - truth
    assert np.sqrt(np.square(errors).sum(axis=1).mean()) < 0.05
