"""The beam of paths, on made-up cosines."""

from itertools import product

import numpy as np
import pytest

from catslam_ros.recognition import patch_paths as beam
from catslam_ros.recognition.patch_paths import SAME_PLACE, PatchPaths


def leads(cosines):
    """For each view, where the best path ends and its lead."""
    paths, found = PatchPaths(), []
    for view in cosines:
        slots = paths.window(np.argsort(-view)[:12].tolist(), len(view))
        paths.advance(slots, view[slots])
        (slot,) = paths.best(1)
        found.append((slot, paths.lead(np.array([slot]), slot + SAME_PLACE)))
    return np.array(found)


def noise(seed, views, slots):
    return np.random.default_rng(seed).normal(0, 0.1, (views, slots))


@pytest.mark.parametrize("seed", range(5))
def test_the_best_score_is_that_of_trying_every_path(seed):
    """Four views of nine slots, where no path is long enough to be dropped."""
    gains = np.random.default_rng(seed).normal(0.5, 2, (4, 9)).clip(-2, 3)
    steps = {"wait": 0, "half": 1, "equal": 1, "double": 2}
    costs = {("wait", "half"): 0, ("half", "wait"): 0, ("equal", "equal"): 0}
    costs["double", "double"] = 0
    switches = ("equal", "wait"), ("half", "equal"), ("equal", "double"), ("double", "equal")
    costs |= dict.fromkeys(switches, beam.SWITCH_SIGMAS)

    def best_from(view, slot, gait, way, score):
        score += gains[view, slot] * (gait != "wait")
        if view == len(gains) - 1:
            return score
        onward = [
            (slot + way * steps[then] + slip, then, cost + beam.SLIP_SIGMAS * abs(slip))
            for ((now, then), cost), slip in product(costs.items(), (-1, 0, 1))
            if now == gait
        ]
        onward = [each for each in onward if 0 <= each[0] < 9]
        scores = (best_from(view + 1, s, g, way, beam.MEMORY * score - c) for s, g, c in onward)
        return max(scores, default=0)

    starts = product(range(4), range(9), steps, (-1, 1))
    slots, paths = np.arange(9), np.zeros((9, 8, 4))
    for view in gains:
        paths = beam._advance(slots, paths, slots, view, 0.0)
    assert paths[..., 0].max() == pytest.approx(max(best_from(*each, 0.0) for each in starts))


@pytest.mark.parametrize("slots", [100, 1000, 20_000])
def test_chance_leads_by_little_in_a_map_of_any_size(slots):
    assert leads(noise(slots, 300, slots))[:, 1].max() < 8


def test_unrelated_scenery_does_not_raise_a_look_alike_s_lead():
    own = noise(0, 8, 200)
    own[np.arange(8), 50 + np.arange(8)] += 0.25
    alone, joined = leads(own)[-1], leads(np.hstack([own, 0.2 * noise(1, 8, 3000)]))[-1]
    assert alone[0] == joined[0] == 57
    assert joined[1] <= alone[1] + 1


def test_a_faint_path_is_found_in_a_large_map_and_soon_given_up_when_it_is_left():
    cosines = noise(0, 100, 5000)
    cosines[np.arange(80), 3000 - np.arange(80)] += 0.22
    found = leads(cosines)
    assert np.abs(found[60:80, 0] - (3000 - np.arange(60, 80))).max() <= 1
    assert found[60:80, 1].max() > 20
    assert found[95:, 1].max() < 8
