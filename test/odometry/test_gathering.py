import numpy as np

from catslam_ros.geometry import poses
from catslam_ros.geometry.clouds import Scan
from catslam_ros.odometry.gathering import gather

RAISED = (0, 0, 1, 0, 0, 0, 1)


def driving_north(stamp_ns):
    return poses.from_planar(0, stamp_ns, np.pi / 2) if stamp_ns >= 0 else None


def test_each_scan_is_placed_at_its_own_pose_with_its_origin():
    left = np.array([[0, 2, 0], [np.nan] * 3, [0, 0, 0]], np.float32)
    scans = [Scan(stamp, "a", RAISED, left, np.float32([stamp, 8, 9])) for stamp in (-1, 0, 1)]
    cloud = gather([*scans, Scan(2, "b", RAISED, left)], driving_north, driving_north(3))
    np.testing.assert_allclose(cloud.points, [[-1, 2, 1], [-2, 2, 1], [-3, 2, 1]], atol=1e-6)
    np.testing.assert_allclose(
        cloud.points - cloud.origins[cloud.origin_rows], [[0, 2, 0]] * 3, atol=1e-6
    )
    np.testing.assert_array_equal(cloud.reflectance, [np.nan, 1, 0])


def test_no_returns_make_an_empty_cloud():
    assert len(gather([Scan(0, "a", RAISED, np.zeros((0, 3)))], driving_north, np.eye(4))) == 0


def test_a_cloud_stays_under_340_kb():
    rng = np.random.default_rng(0)
    scans = [
        Scan(stamp, "a", RAISED, rng.normal(0, 9, (100, 3)), rng.random(100))
        for stamp in range(600)
    ]
    cloud = gather(scans, driving_north, np.eye(4))
    assert 170_000 < sum(array.nbytes for array in vars(cloud).values()) + 4 * len(cloud) < 340_000
    assert cloud.origin_rows.max() == len(cloud.origins) - 1
