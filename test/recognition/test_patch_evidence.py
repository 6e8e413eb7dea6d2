"""Patches in the filter, on made-up drives: 150 new places, and then 30 keyframes more."""

from dataclasses import replace

import numpy as np
import pytest
from support.made_patches import patches, with_patches
from support.made_places import WORDS, drive, keyframes

from catslam_ros.config import Config
from catslam_ros.pipeline.loop_detector import make_detector
from catslam_ros.recognition import patch_map
from catslam_ros.recognition.patch_map import PatchIndex

FIRST, BACK, ELSEWHERE = [*range(150)], [*range(40, 70)], [*range(400, 430)]


def last_guess(words_of, patches_of, lights, **settings):
    """The odometry starts afresh for the last stretch, so that only appearance speaks."""
    made = keyframes(FIRST + words_of)
    made = [replace(keyframe, session=keyframe.index // 150, motion="steps") for keyframe in made]
    made = [
        replace(keyframe, odom_from_base=np.eye(4) + keyframe.index * np.eye(4, k=3))
        for keyframe in with_patches(made, FIRST + patches_of, lights)
    ]
    config = Config().updated({"detector": settings})
    detector = make_detector(config, WORDS, lambda wanted: [made[i].patches for i in wanted])
    return drive(made, detector=detector)[179]


def test_in_another_light_patches_find_the_place_that_words_miss(monkeypatch):
    monkeypatch.setattr(patch_map, "CACHED", 20)  # So that they must be read from the map.
    guess = last_guess(ELSEWHERE, BACK, [0] * 150 + [1] * 30)
    assert (guess.match, guess.found_by, guess.patch_match.is_relit) == (69, "patches", True)
    assert guess.log_odds > 2


def test_in_the_same_light_patches_alone_are_a_look_alike():
    assert last_guess(ELSEWHERE, BACK, [0] * 180).log_odds < -3
    guess = last_guess(BACK, BACK, [0] * 180)
    assert (guess.match, guess.found_by, guess.patch_match.is_relit) == (69, "both", False)
    assert guess.log_odds > 2


def test_a_new_place_in_another_light_is_new():
    assert last_guess(ELSEWHERE, ELSEWHERE, [0] * 150 + [1] * 30).log_odds < -3


@pytest.mark.parametrize("lights", [[0] * 150 + [None, 1] * 15, [0, None] * 75 + [1] * 30])
def test_it_works_when_every_second_keyframe_was_shed(lights):
    guess = last_guess(ELSEWHERE, BACK, lights)
    assert abs(guess.position - 69) < 1.5
    assert guess.log_odds > 1


@pytest.mark.parametrize(
    "setting", [{"method": "fabmap"}, {"as_published": True}, {"model": "off"}]
)
def test_the_baselines_and_words_alone_ignore_patches(setting):
    with_them = last_guess(ELSEWHERE, BACK, [0] * 150 + [1] * 30, **setting)
    assert with_them == last_guess(ELSEWHERE, BACK, [None] * 180, **setting)


def test_the_index_finds_a_place_among_thousands_that_share_the_query_s_light():
    index, night = PatchIndex(), np.random.default_rng(0).normal(0, 25, 512).astype(np.int8)
    for row in range(2000):
        index.append(2 * row, patches(row).summary // 2 + night // 2 * (row >= 1000))
    found = [index.ranked(patches(p, 1).summary // 2 + night // 2, 3998)[0] for p in range(100)]
    assert found[50:] == list(range(100, 200, 2))
    assert index.ranked(patches(600, 1).summary // 2, 1000).max() <= 1000
