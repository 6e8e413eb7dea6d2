import numpy as np
import pytest

from catslam_ros.errors import CatslamError
from catslam_ros.geometry.clouds import Scan, thin

MOUNT = (0, 0, 0, 0, 0, 0, 1)


def test_only_returns_become_points_and_keep_their_angle_and_intensity():
    ranges = [2, np.nan, np.inf, -1, 0.05, 3, 30, 0]
    scan = Scan.from_ranges(1, "laser", MOUNT, 0, np.pi / 2, ranges, 0.1, 30, range(8))
    np.testing.assert_allclose(scan.points, [[2, 0, 0], [0, 3, 0]], atol=1e-6)
    assert scan.reflectance.tolist() == [0, 5]
    assert scan.points.dtype == scan.reflectance.dtype == np.float32


def test_malformed_scans_are_named():
    with pytest.raises(CatslamError, match="'front' has 1 intensities for 2"):
        Scan.from_ranges(1, "front", MOUNT, 0, 0.1, [1, 2], intensities=[7])
    with pytest.raises(CatslamError, match="range_max"):
        Scan.from_ranges(1, "front", MOUNT, 0, 0.1, [1, 2], 0, 0)
    with pytest.raises(CatslamError, match="rows of x, y, z"):
        Scan(1, "front", MOUNT, np.zeros((5, 4)))


@pytest.mark.parametrize("at_most", [5000, 300])
def test_thinning_keeps_the_first_point_of_each_voxel(at_most):
    points = np.random.default_rng(0).normal(0, 1, (5000, 3)).astype(np.float32)
    rows, voxel_m = thin(points, 0.25, at_most)
    _, firsts = np.unique(np.rint(points.astype(float) / voxel_m), axis=0, return_index=True)
    assert rows.tolist() == sorted(firsts)
    assert at_most / 3 < len(rows) <= at_most
