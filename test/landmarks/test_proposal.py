import numpy as np
from support.made_landmarks import scattered, seen_from

from catslam_ros.geometry import poses
from catslam_ros.landmarks import gaussians
from catslam_ros.landmarks.likelihood import explain
from catslam_ros.landmarks.proposal import propose


def test_draws_follow_the_posterior_so_their_weights_are_equal():
    rng, count = np.random.default_rng(0), 200
    world, truth = scattered(rng, 60), poses.from_motion(rng.normal(size=6))
    seen = seen_from(rng, world, truth, np.arange(60))
    mapped = gaussians.place(np.tile(np.eye(4), (count, 1, 1)), world.points, world.covariances)
    maps = mapped, world.descriptors, np.arange(60), np.full(128, 1e-4, np.float32)
    predicted = np.tile(truth @ poses.from_motion([0.015, 0, -0.01, 0, 0.002, 0]), (count, 1, 1))
    covariance, noise = np.diag([0.01] * 3 + [0.002] * 3) ** 2, rng.standard_normal((count, 6))

    found = explain(seen, predicted, *maps)
    motions, log_ratios = propose(predicted, covariance, found, mapped, noise)

    drawn = predicted @ poses.from_motion(motions)
    log_likelihoods = explain(seen, drawn, *maps).log_likelihoods
    assert log_likelihoods.std() > 1
    assert (log_likelihoods + log_ratios).std() < 0.15
    assert np.linalg.norm(drawn[:, :3, 3].mean(axis=0) - truth[:3, 3]) < 0.005
