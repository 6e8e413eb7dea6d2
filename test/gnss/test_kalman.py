"""The filter and the smoother against one dense least-squares problem."""

import numpy as np
import pytest
from scipy.linalg import block_diag

from catslam_ros.gnss import kalman as k


def linear_model(row, yaw, noise, jump):
    """The transition, its constant and its noise; the observation and its constant."""
    turn = np.array([[np.cos(yaw), -np.sin(yaw)], [np.sin(yaw), np.cos(yaw)]])
    step, lever = turn @ row[k.STEP : k.STEP + 2], turn @ row[k.LEVER : k.LEVER + 2]
    left, lever_left = np.array([-step[1], step[0]]), np.array([-lever[1], lever[0]])
    veering, moving, observing = np.eye(k.STATES), np.eye(k.STATES), np.zeros((2, k.STATES))
    veering[k.YAW, [k.VEER, k.RATE, k.TURN_SCALE]] = row[[k.TRAVEL, k.TIME, k.TURN]]
    decay = np.exp(-row[k.TIME] / noise.correlation_s)
    moving[:2, k.SCALE], moving[:2, k.YAW] = step, left
    moving[k.BIAS :, k.BIAS :] = np.diag([decay, decay, not jump, not jump])
    walks = np.zeros(k.STATES)
    walks[k.YAW] = noise.turn**2 * row[k.TURN_RAD2]
    walks[k.SCALE] = k.SCALE_WALK**2 * row[k.TRAVEL]
    shift = noise.along**2 * np.outer(step, step) + noise.across**2 * np.outer(left, left)
    shift = shift * row[k.SHIFT_M2] / row[k.TRAVEL] ** 2 + bool(jump) * k.SLIP_M**2 * np.eye(2)
    errors = np.diag(np.repeat([noise.bias_m**2 * (1 - decay**2), jump], 2))
    added = moving @ np.diag(walks) @ moving.T + block_diag(shift, np.zeros((5, 5)), errors)
    observing[:, :2] = observing[:, k.OFFSET :] = np.eye(2)
    observing[:, k.BIAS : k.OFFSET] = row[k.GAIN] * np.eye(2)
    observing[:, k.YAW] = lever_left
    constant = np.r_[step - left * yaw, np.zeros(k.STATES - 2)]
    return moving @ veering, constant, added, observing, lever - lever_left * yaw


@pytest.mark.parametrize("seed", range(5))
def test_it_is_the_gaussian_posterior(seed):
    rng, count, size = np.random.default_rng(seed), 12, k.STATES
    rows = rng.uniform(0.2, 1.5, (count, k.COLUMNS))
    rows[:, k.TRAVEL], rows[:, k.OUTAGE] = np.hypot(*rows[:, :2].T), 0
    rows[[3, 4], k.FIX : k.FIX + 2] = np.nan
    yaws, noise = rng.normal(size=count), k.Noise(*rng.uniform(0.3, 2, 6))
    jumps = np.zeros((count, 2))
    jumps[[6, 9], 0] = 4.0, 0.5
    start, prior = rng.normal(size=size), np.diag(rng.uniform(0.1, 1, size))

    means, joint = [start], prior
    observing, fixes, whites = [], [], []
    for row, yaw, jump in zip(rows, yaws, jumps[:, 0], strict=True):
        transition, constant, added, seen, lever = linear_model(row, yaw, noise, jump)
        means.append(transition @ means[-1] + constant)
        cross = transition @ joint[-size:]
        joint = np.block([[joint, cross.T], [cross, cross[:, -size:] @ transition.T + added]])
        if np.isfinite(row[k.FIX]):
            observing.append(
                np.pad(seen, ((0, 0), (len(joint) - size, (count + 1) * size - len(joint))))
            )
            fixes += list(row[k.FIX : k.FIX + 2] - lever)
            whites += [(row[k.GAIN] * noise.white_m) ** 2 + row[k.STRAY_M2]] * 2
    observing, mean = np.vstack(observing), np.concatenate(means)
    spread, errors = observing @ joint @ observing.T + np.diag(whites), fixes - observing @ mean
    gain = joint @ observing.T @ np.linalg.inv(spread)
    variances = np.diag(joint - gain @ observing @ joint).reshape(-1, size)[1:, :3]
    nats = (np.linalg.slogdet(spread)[1] + errors @ np.linalg.solve(spread, errors)) / 2

    model = rows, yaws, np.array(noise)
    cost, *filtered = k.forward(*model, start, prior, jumps, False)
    states, ours = k.backward(*model, jumps, *filtered)
    assert states == pytest.approx((mean + gain @ errors).reshape(-1, size)[1:], abs=1e-8)
    assert ours == pytest.approx(variances, abs=1e-8)
    assert cost == pytest.approx(nats + 2 * k.JUMP_NATS)
