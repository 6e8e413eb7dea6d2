import numpy as np
import pytest
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

from catslam_ros.geometry import poses
from catslam_ros.simulation.light import Daylight
from catslam_ros.simulation.raycast import RANGE_M
from catslam_ros.simulation.solids import BALL, BOX, ROOF, SHEET, Finish, Material, Site
from catslam_ros.simulation.world import World

GREY = Finish(Material.PLAIN, 1.0)


def literal_range(solid, origin, rays):
    """Clip each ray by the planes of the solid's convex hull, as Qhull finds them."""
    centre = np.array([solid["x"], solid["y"], solid["z"]])
    if solid["shape"] == BALL:
        b = rays @ (centre - origin)
        square = b**2 - np.sum((centre - origin) ** 2) + solid["half_x"] ** 2
        enter = np.where(square > 0, b - np.sqrt(np.abs(square)), -1)
        return np.where(enter > 0, enter, np.inf)
    top = 0 if solid["shape"] == ROOF else 1
    corners = [(x, y * (top if z > 0 else 1), z) for x in (-1, 1) for y in (-1, 1) for z in (-1, 1)]
    corners = np.array(corners) * [solid["half_x"], solid["half_y"], max(solid["half_z"], 1e-8)]
    turn = Rotation.from_euler("z", np.arctan2(solid["sin"], solid["cos"]))
    planes = ConvexHull(corners).equations
    normals = turn.apply(planes[:, :3])
    rates = rays @ normals.T
    crossings = -(normals @ (origin - centre) + planes[:, 3]) / rates
    enter = np.where(rates < 0, crossings, -np.inf).max(axis=1)
    leave = np.where(rates > 0, crossings, np.inf).min(axis=1)
    return np.where((enter > 0) & (enter <= leave), enter, np.inf)


@pytest.mark.parametrize("seed", range(4))
def test_ranges_match_testing_every_solid(seed):
    rng, site = np.random.default_rng(seed), Site()
    site.add(SHEET, (0, 0, 0), (1, 1, 0), GREY)
    site.add(SHEET, (0, 0, 9), (8, 6, 0), GREY)
    for shape in [BOX, ROOF, BALL, SHEET] * 30:
        size = rng.uniform(0.1, 7, 3) * [1, 1, shape != SHEET]
        size = (size[0],) * 3 if shape == BALL else tuple(size)
        place = site.at(*rng.normal(0, 15, 2), rng.uniform(0, 7))
        place.add(shape, (0, 0, rng.uniform(0, 6)), size, GREY)
    world = World(site.solids(), Daylight(0, 100, 0.5))
    sensor = poses.from_motion([*rng.normal(0, 1, 2), 2, *rng.normal(0, 1, 3)])
    rays = rng.normal(size=(6000, 3))
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)

    turned = rays @ sensor[:3, :3].T
    ground = np.where(turned[:, 2] < 0, -2 / turned[:, 2], np.inf)
    each = [literal_range(solid, sensor[:3, 3], turned) for solid in world.solids[1:]]
    expected = np.min([ground, *each], axis=0)
    expected[expected > RANGE_M] = np.inf
    assert np.mean(expected < ground) > 0.15
    np.testing.assert_allclose(world.ranges_m(sensor, rays, 0.0), expected, rtol=1e-4)


def test_rays_along_the_axes_and_solids_that_come_and_go():
    site = Site()
    site.add(SHEET, (0, 0, 0), (1, 1, 0), GREY)
    site.add(SHEET, (0, 0, 3), (4, 4, 0), GREY)
    site.add(BOX, (6, 0, 0), (2, 2, 2), GREY)
    site.add(BOX, (0, -8, 0), (2, 2, 2), GREY)
    solids = site.solids()
    solids["until_s"][2] = solids["from_s"][3] = 10
    world, sensor = World(solids, Daylight(0, 100, 0.5)), poses.from_motion([0, 0, 1, 0, 0, 0])
    rays, inf = np.vstack([np.eye(3), -np.eye(3)]), np.inf
    assert world.ranges_m(sensor, rays, 0.0) == pytest.approx([5, inf, 2, inf, inf, 1])
    assert world.ranges_m(sensor, rays, 10.0) == pytest.approx([inf, inf, 2, inf, 7, 1])
