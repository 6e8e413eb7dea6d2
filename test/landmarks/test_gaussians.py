import numpy as np
from numpy.testing import assert_allclose, assert_array_equal
from support.made_landmarks import scattered

from catslam_ros.geometry import poses
from catslam_ros.landmarks import gaussians


def placed(seed):
    rng = np.random.default_rng(seed)
    world, particles = scattered(rng, 5), poses.from_motion(rng.normal(size=(3, 6)))
    return world, particles, gaussians.place(particles, world.points, world.covariances)


def test_each_particle_carries_the_gaussians_into_its_own_map():
    world, particles, result = placed(0)
    for pose, own in zip(particles, result.swapaxes(0, 1), strict=True):
        assert_allclose(own[:, :3], poses.transform(pose, world.points))
        assert_allclose(
            gaussians.covariances(own), pose[:3, :3] @ world.covariances @ pose[:3, :3].T
        )


def test_fusing_is_the_papers_equation_12_and_touches_only_the_match():
    mapped, seen = placed(1)[2], placed(2)[2]
    expected, matches = mapped.copy(), np.full((5, 3), -1)
    matches[4, 1] = 2
    old, new = (np.linalg.inv(gaussians.covariances(g)) for g in (mapped[2, 1], seen[4, 1]))
    covariance = np.linalg.inv(old + new)
    expected[2, 1, :3] = covariance @ (old @ mapped[2, 1, :3] + new @ seen[4, 1, :3])
    expected[2, 1, 3:] = covariance[np.triu_indices(3)]
    gaussians.fuse(mapped, seen, matches)
    assert_allclose(mapped, expected)


def test_particles_inherit_maps_that_are_themselves_overwritten():
    mapped, parents = placed(3)[2], np.array([1, 0, 0])
    expected = mapped[:, parents]
    gaussians.inherit(mapped, parents)
    assert_array_equal(mapped, expected)
