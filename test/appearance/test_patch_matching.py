from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from support.made_patches import COUNT, GRID, patches

from catslam_ros.appearance.patch_matching import PatchStatistics, compare, light_difference


def literal(first, first_grids, second, second_grids):
    """The definition, a patch at a time."""
    ours, theirs = (
        [(n, r, c) for n, grid in enumerate(grids) for r, c in product(*map(range, grid))]
        for grids in (first_grids, second_grids)
    )
    cosines, pairs = first @ second.T, []
    chosen = cosines.argmax(axis=1)
    shifts = np.array(theirs)[chosen] - ours
    for patch, cell in enumerate(ours):
        agreeing = sum(
            other[0] == cell[0]
            and np.abs(np.subtract(other, cell)).max() == 1
            and shifts[n, 0] == shifts[patch, 0]
            and np.abs(shifts[n] - shifts[patch]).max() <= 1
            for n, other in enumerate(ours)
        )
        if agreeing >= 3 and cosines[:, chosen[patch]].argmax() == patch:
            pairs.append([patch, chosen[patch]])
    return pairs, sum(cosines[tuple(pair)] for pair in pairs) / len(ours)


@pytest.mark.parametrize("seed", range(4))
def test_a_comparison_follows_its_definition_for_a_rig_that_has_turned(seed):
    rng, grids = np.random.default_rng(seed), ((4, 6),) * 3
    first = rng.normal(size=(3, 4, 6, 16))
    second = np.roll(first, (1, 2), (0, 2)) + rng.normal(0, 1.0, first.shape)
    first, second = (
        (t / np.linalg.norm(t, axis=3, keepdims=True)).reshape(-1, 16).astype(np.float32)
        for t in (first, second)
    )
    found, (pairs, similarity) = (
        compare(first, grids, second, grids),
        literal(first, grids, second, grids),
    )
    assert 10 < len(pairs) < 60
    assert found.pairs.tolist() == pairs
    assert found.similarity == pytest.approx(similarity, rel=1e-5)


def test_what_is_fixed_in_the_image_makes_no_two_places_alike():
    def with_deck(place, visit=0):
        seen = patches(place, visit)
        seen.tokens[-36:] = patches(999, place).tokens[-36:]
        return seen

    def similarity(statistics, first, second):
        first, second = statistics.centred(first), statistics.centred(second)
        return compare(first, (GRID,), second, (GRID,)).similarity

    learnt = PatchStatistics()
    for place in range(40):
        learnt.add(with_deck(place))
    assert similarity(PatchStatistics(), with_deck(1), with_deck(2)) > 0.2
    assert similarity(learnt, with_deck(1), with_deck(2)) < 0.03
    assert similarity(learnt, with_deck(1), with_deck(1, visit=1)) > 0.35


def test_the_light_differs_if_its_pattern_or_its_level_does():
    day, same = patches(1), np.column_stack([np.arange(COUNT)] * 2)
    dimmed = replace(day, brightness=day.brightness // 5)
    assert light_difference(day, patches(1, visit=1), same) == 0
    assert light_difference(day, patches(1, light=1), same) == pytest.approx(1, abs=0.25)
    assert light_difference(day, dimmed, same) > 0.7
