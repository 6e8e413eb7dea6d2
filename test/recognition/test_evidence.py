import numpy as np
import pytest
from support.made_words import words_of

from catslam_ros.appearance.chow_liu import Tree
from catslam_ros.appearance.likelihood import WordModel
from catslam_ros.recognition.appearance_map import AppearanceMap, Evidence

SIZE = 5000


def sigmas(places, image, marginal=0.04):
    appearance = AppearanceMap()
    for words in words_of(places):
        appearance.append(words)
    model = WordModel(np.full(SIZE, marginal), Tree.independent(SIZE), 0.9)
    evidence = Evidence(appearance, model.observe(words_of([image])[0]), len(places) - 1)
    return evidence.sigmas(np.arange(len(places), dtype=float))


@pytest.mark.parametrize("marginal", [0.04, 0.002], ids=["true statistics", "foreign statistics"])
def test_only_a_revisit_stands_out(marginal):
    rng = np.random.default_rng(0)
    places, new = rng.random((150, SIZE)) < 0.04, rng.random(SIZE) < 0.04
    places[20] = False
    assert sigmas(places, new, marginal).max() < 1
    found = sigmas(places, np.where(rng.random(SIZE) < 0.4, places[60], new), marginal)
    assert found[60] > 3
    assert np.delete(found, 60).max() < 1


def test_blank_images_and_uniform_maps_prove_nothing():
    places = np.random.default_rng(1).random((50, SIZE)) < 0.04
    blank = np.zeros_like(places)
    assert sigmas(places, blank[0]).max() < 1
    assert sigmas(blank, blank[0]).max() < 0
    assert sigmas(blank, places[0]).max() < 0
    assert sigmas(places[[0] * 50], places[0]).max() < 0
    assert sigmas(places[:1], places[0]).max() < 0
