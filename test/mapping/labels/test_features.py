from dataclasses import replace

import numpy as np
import pytest
from support.made_streets import FOLIAGE, GRASS, PAVED, WALL, street

from catslam_ros.mapping.labels import segments
from catslam_ros.mapping.labels.features import CUES, cues_of, describe
from catslam_ros.mapping.labels.voxels import LocalShape, Voxels, moments_of


def test_a_slope_has_its_normal_tilt_and_roughness():
    rng, slope = np.random.default_rng(0), np.radians(30)
    flat = np.c_[rng.uniform(0, 5, (20_000, 2)), rng.normal(0, 0.01, 20_000)]
    cos, sin = np.cos(slope), np.sin(slope)
    points = flat @ [[cos, 0, sin], [0, 1, 0], [-sin, 0, cos]]
    surface = LocalShape.fit(Voxels.gather(moments_of(points), 0.2))
    assert np.median(np.abs(surface.normals), axis=0) == pytest.approx([sin, 0, cos], abs=0.01)
    assert np.median(surface.tilts) == pytest.approx(sin, abs=0.03)
    assert np.median(surface.spreads_m[:, 0]) == pytest.approx(0.01, rel=0.1)


def test_heights_follow_a_hill_and_ignore_a_reflection_beneath_it():
    x, y = np.mgrid[0:20:0.2, 0:20:0.2].reshape(2, -1)
    roof = (np.abs(x - 10) < 2) & (np.abs(y - 10) < 1)
    points = np.vstack([np.c_[x, y, 0.05 * x + 1.5 * roof], [4, 4, -2]])
    heights_m = segments.heights(points)[0][:-1]
    assert np.abs(heights_m[~roof]).max() < 0.25
    assert heights_m[roof] == pytest.approx(1.5, abs=0.25)


def test_floor_and_wall_are_two_planes_and_a_bush_is_none():
    cloud, labels = street(1)
    voxels = Voxels.gather(moments_of(cloud.points), 0.2)
    planes = segments.planes(voxels, LocalShape.fit(voxels))[voxels.of_point]
    grass, paved, wall, bush = (
        np.median(planes[labels == n]) for n in (GRASS, PAVED, WALL, FOLIAGE)
    )
    assert grass == paved
    assert len({paved, wall, bush}) == 3
    assert bush == 0


def test_colour_divides_a_plane():
    cloud, labels = street(1)
    cloud = replace(cloud, points=np.vstack([[0, 0, 0], cloud.points[1:] + np.array([0, 0.4, 0])]))

    def shared(cloud):
        seen = describe(cloud)
        patches = seen.superpixels[seen.voxel_of_point]
        return np.isin(patches[labels == GRASS], patches[labels == PAVED]).mean()

    assert shared(cloud) == 0
    assert shared(replace(cloud, colours=cloud.colours[:0])) > 0.05


def test_grey_images_and_unknown_reflectance_are_no_cues():
    cloud = street(1)[0]
    features = describe(cloud).features
    assert features.shape[1] == sum(CUES.values())
    assert set(cues_of(features)) == {0b111}
    bare = replace(
        cloud, colours=cloud.colours[:, [0, 0, 0, 3]], reflectance=np.nan * cloud.reflectance
    )
    assert set(cues_of(describe(bare).features)) == {0b001}
