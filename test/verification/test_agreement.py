"""The evidence of one view, on made-up features."""

from dataclasses import replace

import numpy as np
import pytest
from support.factories import make_keyframe
from support.made_patches import patches

from catslam_ros.records.closures import FULL_VIEW_NATS
from catslam_ros.records.keyframes import Features
from catslam_ros.verification.visual.agreement import view_nats

PIXELS = np.random.default_rng(0).uniform(0, (640, 480), (800, 2))
EVERY = np.arange(800)


def view(index, shared=(), **fields):
    """Its features in the rows `shared` are those of keyframe 0."""
    first, own = (np.random.default_rng(n).integers(0, 256, (800, 32), "u1") for n in (0, index))
    own[list(shared)] = first[list(shared)]
    features = Features(PIXELS, np.zeros(800, np.uint8), own)
    return make_keyframe(index, features=features, **{"patches": patches(0)} | fields)


def nats(shared, overlap=200):
    return view_nats(view(50, shared, overlap=overlap), view(0), {}.get)


@pytest.mark.parametrize(("count", "share"), [(300, 1), (60, 1), (30, 0.5), (12, 0.2), (0, 0)])
def test_it_grows_with_the_share_that_matches(count, share):
    assert nats(EVERY[:count]) == pytest.approx(share * FULL_VIEW_NATS)


def test_a_break_before_the_view_does_not_flatter_it():
    assert nats(EVERY[:12], overlap=3) == pytest.approx(0.4 * FULL_VIEW_NATS)


def test_a_part_that_matches_well_is_contradicted_by_the_rest():
    screen = EVERY[(np.abs(PIXELS - (400, 200)) < (140, 105)).all(axis=1)]
    assert nats(screen, overlap=250) == 0
    assert nats([*screen, 1, 2, 3], overlap=100) < -FULL_VIEW_NATS / 2


def test_a_stored_keyframe_is_compared_with_the_one_before_it():
    query = view(50, EVERY[:30])
    before = replace(query, index=49)
    assert view_nats(query, view(0), {49: before}.get) == pytest.approx(FULL_VIEW_NATS / 8)


def test_by_words_alone_even_a_faint_view_counts_a_little():
    faint = view(50, EVERY[:5], overlap=200, patches=None)
    assert nats(EVERY[:5]) < view_nats(faint, view(0), {}.get) < FULL_VIEW_NATS / 4
