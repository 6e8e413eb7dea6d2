from functools import cache

import cv2
import numpy as np
import pytest
from scipy.spatial import cKDTree

from catslam_ros.errors import CatslamError
from catslam_ros.geometry import poses
from catslam_ros.simulation.scenarios import SCENARIOS, simulate
from catslam_ros.simulation.solids import SHEET

drive_of = cache(simulate)


def steps(trajectory):
    return poses.to_motion(poses.invert(trajectory[:-1]) @ trajectory[1:])


def revisits(drive, radius_m):
    """Each pair of frames at one place but far apart in time, and the cosine between headings."""
    pairs = cKDTree(drive.truth[:, :2, 3]).query_pairs(radius_m, output_type="ndarray")
    first, second = pairs[pairs[:, 1] - pairs[:, 0] > 60].T
    return first, second, np.sum(drive.truth[first, :2, 0] * drive.truth[second, :2, 0], axis=1)


@pytest.mark.parametrize(
    ("name", "length_m", "frames", "cameras"),
    [
        ("demo", 230, 330, 5),
        ("segway", 62, 120, 5),
        ("town", 250, 600, 1),
        ("indoor", 500, 1550, 1),
        ("campus", 2500, 2100, 5),
        ("suburb", 15000, 5000, 1),
    ],
)
def test_a_drive_is_as_described(name, length_m, frames, cameras):
    drive = drive_of(name)
    assert np.linalg.norm(steps(drive.truth)[:, :3], axis=1).sum() == pytest.approx(length_m, 0.05)
    assert len(drive) == len(drive.truth) == len(drive.odometry) == pytest.approx(frames, 0.06)
    assert drive.stamps_ns.dtype == np.int64
    assert np.all(np.diff(drive.stamps_ns) > 0)
    frame = drive.frame(40)
    assert frame.stamp_ns == drive.stamps_ns[40]
    assert np.array_equal(frame.odom_from_base, drive.odometry[40])
    assert len(drive.rig) == cameras
    for camera, image in zip(drive.rig, frame.images, strict=True):
        assert (image.shape, image.dtype) == ((camera.height, camera.width), np.uint8)
    assert len(cv2.FastFeatureDetector_create(20).detect(np.hstack(frame.images))) > 300


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", SCENARIOS)
def test_routes_are_smooth_and_clear_of_every_solid(name, seed):
    drive = simulate(name, seed, laps=None if seed else 11)
    assert np.abs(steps(drive.truth)[:, 5]).max() < np.radians(40)
    corners = drive.truth[:, :2, 3]
    path = np.linspace(corners[:-1], corners[1:], 6, endpoint=False).reshape(-1, 2)
    tree, solids = cKDTree(path), drive.world.solids
    room_m = {"indoor": 0.2, "turtlebot": 0.2, "suburb": 0.9}.get(name, 0.4)
    for solid in solids[(solids["shape"] != SHEET) & (solids["z"] - solids["half_z"] < 2)]:
        centre, half = (solid["x"], solid["y"]), (solid["half_x"], solid["half_y"])
        near = path[tree.query_ball_point(centre, np.hypot(*half) + room_m)] - centre
        local = near @ [[solid["cos"], -solid["sin"]], [solid["sin"], solid["cos"]]]
        assert np.all(np.linalg.norm((np.abs(local) - half).clip(0), axis=1) > room_m)


@pytest.mark.parametrize("name", ["town", "indoor", "campus", "suburb"])
def test_odometry_is_planar_and_good_locally_but_slips_and_drifts(name):
    drive = drive_of(name)
    assert np.array_equal(drive.odometry[0], np.eye(4))
    assert np.all(drive.odometry[:, 2] == [0, 0, 1, 0])
    true, measured = steps(drive.truth), steps(drive.odometry)
    assert 0.002 < true[:, 3:5].std() < 0.01
    ratios = measured[:, 0] / true[:, 0]
    assert 0.005 < abs(np.median(ratios) - 1) < 0.025
    assert 0 < np.mean(ratios > 1.2) < 0.02
    drift = poses.invert(drive.truth) @ drive.truth[0] @ drive.odometry
    assert np.linalg.norm(drift[:, :3, 3], axis=1).max() > 2


def test_places_are_revisited_in_the_promised_directions():
    first, second, cosines = revisits(drive_of("campus"), 2.0)
    assert 0.3 < len(set(second[cosines < -0.9])) / len(set(second)) < 0.8
    first, second, cosines = revisits(drive_of("suburb"), 2.0)
    assert len(set(second)) > 1500
    assert np.mean(cosines < -0.9) < 0.002  # opposite turns brush past each other at a junction
    assert len(set(range(len(drive_of("suburb")))) - set(first) - set(second)) > 800


def test_the_indoor_robot_backs_up_twice():
    backward = steps(drive_of("indoor").truth)[:, 0] < 0
    assert np.sum(np.diff(backward.astype(int)) == 1) == 2
    assert backward.sum() > 25


def test_look_alike_streets_share_features_that_other_streets_do_not():
    drive, orb = drive_of("town"), cv2.ORB_create(800)

    def descriptors(x_m, y_m, yaw_rad):
        image = drive.world.image(drive.rig[0], poses.from_planar(x_m, y_m, yaw_rad), 0.0, 0)
        return orb.detectAndCompute(image, None)[1]

    def shared(place):
        matches = cv2.BFMatcher(cv2.NORM_HAMMING, True).match(here, descriptors(*place))
        return sum(match.distance < 25 for match in matches)

    here = descriptors(25, 4, np.pi / 2)
    others = max(map(shared, [(4, 0, 0), (0, 22, -np.pi / 2), (21, 26, np.pi)]))
    assert 3 * others < shared((50, 4, np.pi / 2)) < 0.8 * len(here)


def test_the_seed_decides_everything():
    drive, again, other = drive_of("town"), simulate("town"), simulate("town", 1)
    frames = map(again.frame, range(len(again)))
    next(frames)
    assert np.array_equal(next(frames).images[0], drive.frame(1).images[0])
    assert np.array_equal(drive.odometry, again.odometry)
    assert not np.allclose(drive.truth[:100], other.truth[:100], atol=0.1)
    assert set(drive.world.solids["seed"]) != set(other.world.solids["seed"])


def test_laps_cut_or_extend_the_route():
    lengths = [len(simulate("town", laps=laps)) for laps in (1, 2, 3)]
    assert lengths[1] == len(drive_of("town"))
    assert lengths[2] == pytest.approx(lengths[0] + lengths[1], rel=0.1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("moon",), "demo, segway, town, indoor, campus, suburb"),
        (("town", -1), "seed"),
        (("town", 0, 0), "laps"),
    ],
)
def test_bad_requests_are_refused(arguments, message):
    with pytest.raises(CatslamError, match=message):
        simulate(*arguments)
