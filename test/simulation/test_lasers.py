import numpy as np
import pytest

from catslam_ros.geometry import poses
from catslam_ros.simulation.range_sensors import SEGWAY_LASERS, scan
from catslam_ros.simulation.scenarios import simulate


@pytest.mark.parametrize(("laser", "side"), list(zip(SEGWAY_LASERS, (1, -1), strict=True)))
def test_a_side_laser_sweeps_a_vertical_plane_up_from_the_ground(laser, side):
    found = scan(simulate("town", laps=1).world, laser, poses.from_planar(12, 0, 0), 0.0, 7, 0)
    x, y, z = poses.transform(poses.from_xyz_quat(found.mount), found.points).T
    assert (found.stamp_ns, found.sensor) == (7, laser.name)
    np.testing.assert_allclose(x, -0.03, atol=1e-4)
    assert (side * y > 0.27).all()
    assert side * y[0] == pytest.approx(0.27 + 0.495, abs=0.04)
    assert 0.002 < np.abs(z[:30]).mean() < 0.02
