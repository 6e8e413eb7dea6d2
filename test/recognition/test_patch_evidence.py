"""Patches in the filter, on made-up drives: 150 new places, and then 30 keyframes more."""

from dataclasses import replace

import numpy as np
import pytest
from support.made_patches import patches, with_patches
from support.made_places import WORDS, drive, keyframes

from catslam_ros.config import Config
from catslam_ros.graph.consistency.evidence import ENOUGH_NATS
from catslam_ros.pipeline.loop_detector import make_detector
from catslam_ros.recognition import patch_index, patch_map
from catslam_ros.recognition.patch_index import PatchIndex

FIRST, BACK, ELSEWHERE = [*range(150)], [*range(40, 70)], [*range(400, 430)]


def last_guess(words_of, patches_of, first=FIRST, **settings):
    """The odometry starts afresh for the last stretch, so that only appearance speaks."""
    made = keyframes(FIRST + words_of)
    made = [replace(keyframe, session=keyframe.index // 150, motion="steps") for keyframe in made]
    made = [
        replace(keyframe, odom_from_base=np.eye(4) + keyframe.index * np.eye(4, k=3))
        for keyframe in with_patches(made, first + patches_of)
    ]
    config = Config().updated({"detector": settings})
    detector = make_detector(config, WORDS, lambda wanted: [made[i].patches for i in wanted])
    return drive(made, detector=detector)[179]


def every_second(places):
    return [place if number % 2 else None for number, place in enumerate(places)]


@pytest.mark.parametrize(
    "path", [BACK, BACK[::-1], [*range(40, 100, 2)], [40 + n // 2 for n in range(30)]]
)
def test_patches_follow_a_path_that_words_miss_at_any_pace(monkeypatch, path):
    monkeypatch.setattr(patch_map, "CACHED", 20)  # So that they must be read from the map.
    guess = last_guess(ELSEWHERE, path)
    assert (guess.patch_match.keyframe, guess.found_by) == (path[-1], "patches")
    assert min(guess.log_odds, guess.lead) > ENOUGH_NATS


def test_words_and_patches_together():
    guess = last_guess(BACK, BACK)
    assert (guess.match, guess.found_by) == (69, "both")
    assert guess.log_odds > 2


def test_a_path_with_a_twin_in_the_map_has_no_lead_until_words_choose():
    twice = FIRST[:100] + BACK + FIRST[130:]
    assert last_guess(ELSEWHERE, BACK, twice).lead <= 0
    guess = last_guess(BACK, BACK, twice)
    assert guess.match == 69
    assert 0 < guess.lead < ENOUGH_NATS


def test_a_short_look_alike_does_not_lead_by_enough():
    assert last_guess(ELSEWHERE, ELSEWHERE[:-5] + BACK[:5]).lead < ENOUGH_NATS / 2


@pytest.mark.parametrize("path", [ELSEWHERE, BACK[:12] + ELSEWHERE[:18]])
def test_a_new_place_is_new_even_after_a_known_stretch(path):
    assert last_guess(ELSEWHERE, path).log_odds < -3


@pytest.mark.parametrize(
    ("first", "back"), [(FIRST, every_second(BACK)), (every_second(FIRST), BACK)]
)
def test_it_works_when_every_second_keyframe_was_shed(first, back):
    guess = last_guess(ELSEWHERE, back, first)
    assert abs(guess.position - 69) < 1.5
    assert guess.log_odds > 1


@pytest.mark.parametrize(
    "setting", [{"method": "fabmap"}, {"as_published": True}, {"model": "off"}]
)
def test_the_baselines_and_words_alone_ignore_patches(setting):
    with_them = last_guess(ELSEWHERE, BACK, **setting)
    assert with_them == last_guess(ELSEWHERE, [None] * 30, [None] * 150, **setting)


def test_a_map_too_large_to_search_at_once_is_still_followed(monkeypatch):
    monkeypatch.setattr(patch_index, "MAX_SEARCHED", 50)
    guess = last_guess(ELSEWHERE, BACK)
    assert guess.match == 69
    assert guess.lead > ENOUGH_NATS


def test_the_index_finds_a_place_among_thousands_that_share_the_query_s_light():
    index, night = PatchIndex(), np.random.default_rng(0).normal(0, 25, 512).astype(np.int8)
    for row in range(2000):
        index.append(2 * row, patches(row).summary // 2 + night // 2 * (row >= 1000))
    found = [index.ranked(patches(p, 1).summary // 2 + night // 2, 3998)[0] for p in range(100)]
    assert found[50:] == list(range(100, 200, 2))
    assert index.ranked(patches(600, 1).summary // 2, 1000).max() <= 1000
