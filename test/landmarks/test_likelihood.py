from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp
from scipy.stats import multivariate_normal
from support.made_landmarks import scattered, seen_from

from catslam_ros.geometry import poses
from catslam_ros.landmarks import gaussians
from catslam_ros.landmarks.likelihood import NULL_NATS, explain
from catslam_ros.runtime.resources import use_one_thread

use_one_thread()


def literal_terms(seen, pose, own_map, descriptors, variances):
    """Eq. 27 for every pair, as one Gaussian in 131 dimensions. The last column is the null."""
    rotation, terms = pose[:3, :3], np.empty((len(seen), len(own_map) + 1))
    normaliser = -np.log(2 * np.pi * 2 * variances).sum() / 2
    for i, point in enumerate(poses.transform(pose, seen.points)):
        spread = rotation @ seen.covariances[i] @ rotation.T
        for j, landmark in enumerate(own_map):
            gap = np.r_[point - landmark[:3], seen.descriptors[i] - descriptors[j]]
            joint = np.diag(np.r_[0, 0, 0, 2 * variances])
            joint[:3, :3] = spread + gaussians.covariances(landmark)
            exponent = gap @ np.linalg.solve(joint, gap)
            terms[i, j] = -(exponent + np.linalg.slogdet(2 * np.pi * joint)[1]) / 2 - normaliser
        terms[i, -1] = multivariate_normal.logpdf(np.zeros(3), cov=2 * spread) - NULL_NATS
    return terms


@pytest.mark.parametrize(("sigma_m", "kinds"), [(0.02, 30), (0.6, 3)], ids=["clear", "ambiguous"])
def test_the_fast_likelihood_matches_the_literal_one(sigma_m, kinds):
    rng = np.random.default_rng(0)
    world, truth = scattered(rng, 30, sigma_m), poses.from_motion(rng.normal(size=6))
    world = replace(world, descriptors=world.descriptors[np.arange(30) % kinds])
    seen, among = seen_from(rng, world, truth, np.arange(12)), np.arange(2, 30)
    particles = truth @ poses.from_motion(rng.normal(0, 0.02, (4, 6)))
    frames = poses.from_motion(rng.normal(0, 0.01, (4, 6)))
    mapped = gaussians.place(frames, world.points, world.covariances)
    variances = rng.uniform(500, 1500, 128)

    weights = (0.25 / variances).astype(np.float32)
    found = explain(seen, particles, mapped, world.descriptors, among, weights)

    for k, pose in enumerate(particles):
        terms = literal_terms(seen, pose, mapped[among, k], world.descriptors[among], variances)
        sums = logsumexp(terms, axis=1)
        assert found.log_likelihoods[k] == pytest.approx(sums.sum(), abs=1e-3)
        assert_array_equal(found.matches[:, k], np.r_[among, -1][terms.argmax(axis=1)])
        assert_allclose(found.shares[:, k], np.exp(terms.max(axis=1) - sums), atol=1e-3)
    assert (found.matches >= 0).mean() > 0.5
    assert (found.shares.min() < 0.6) if kinds == 3 else (found.matches[:2] == -1).all()
