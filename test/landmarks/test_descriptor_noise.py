import numpy as np
from numpy.testing import assert_allclose
from support.made_landmarks import scattered, seen_from

from catslam_ros.geometry import poses
from catslam_ros.landmarks.observations import DescriptorNoise


def test_each_elements_variance_is_learnt_from_tracks():
    rng, noise = np.random.default_rng(0), DescriptorNoise()
    world, sigmas = scattered(rng, 300), np.linspace(5, 20, 128)
    pose, step = np.eye(4), poses.from_planar(0.2, 0, 0.1)
    for _ in range(50):
        pose = pose @ step
        noise.add(step, seen_from(rng, world, pose, rng.permutation(300)[:200], sigmas))
    assert_allclose(np.sqrt(noise.variances), sigmas, rtol=0.06)
