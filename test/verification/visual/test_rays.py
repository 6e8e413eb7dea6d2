import numpy as np
import pytest
from support.made_rays import unit

from catslam_ros.geometry import poses
from catslam_ros.geometry.camera import Camera
from catslam_ros.records.keyframes import Features
from catslam_ros.verification.visual.rays import SECTOR_HALF_WIDTH_RAD, Rays, project, sectors


def test_each_ray_leaves_its_own_camera():
    ahead = Camera(200, 200, "pinhole", (100, 100), (100, 100))
    mount = poses.to_xyz_quat(poses.from_planar(-1, 0, np.pi) @ ahead.base_from_camera)
    behind = Camera(200, 200, "pinhole", (100, 100), (100, 100), mount=tuple(mount))
    rays = Rays.of(Features(np.array([[100, 100], [200, 100]]), np.array([1, 0])), (ahead, behind))
    np.testing.assert_allclose(rays.origins, [[-1, 0, 0], [0, 0, 0]], atol=1e-12)
    np.testing.assert_allclose(rays.directions, unit([[-1, 0, 0], [1, -1, 0]]), atol=1e-12)
    assert rays.pixel_rad == pytest.approx(0.01)
    assert Rays.of(Features(), (ahead,)).directions.shape == (0, 3)


def test_sectors_cover_a_sphere_without_overlap():
    directions = unit(np.random.default_rng(0).normal(size=(500, 3)))
    found = sectors(directions, 8)
    covered = np.concatenate([rows for rows, _ in found])
    assert len(set(covered)) == len(covered) > 470
    for rows, rotation in found:
        np.testing.assert_allclose(rotation @ rotation.T, np.eye(3), atol=1e-12)
        assert np.linalg.det(rotation) == pytest.approx(1)
        flat = project(directions[rows], rotation)
        assert np.linalg.norm(flat, axis=1).max() < np.tan(SECTOR_HALF_WIDTH_RAD)
        np.testing.assert_allclose(
            unit(np.c_[flat, np.ones(len(flat))]) @ rotation, directions[rows]
        )
