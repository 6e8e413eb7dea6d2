from dataclasses import replace

import numpy as np
import pytest
from support.ablations import WITHOUT, WithoutCrossing
from support.made_places import WORDS, drive, keyframes

from catslam_ros.config import DetectorConfig
from catslam_ros.geometry.camera import Camera
from catslam_ros.recognition.baselines import SHOWN, FabMap
from catslam_ros.recognition.catslam import CatSlam

ROUTE = [*range(120), *range(30, 70)]
VARIANTS = {
    "ours": {},
    "vision": {"weighting": "vision"},
    "published": {"as_published": True, "new_place": "mean_field"},
    "fabmap": {"method": "fabmap"},
    "fabmap mean field": {"method": "fabmap", "new_place": "mean_field"},
}


@pytest.mark.parametrize("settings", VARIANTS.values(), ids=VARIANTS)
def test_a_revisit_is_found_and_new_ground_is_not(settings):
    found = drive(keyframes(ROUTE), **settings)
    sure = np.log(99) if "as_published" in settings else 0  # It starts out sure of some place.
    assert max(guess.log_odds for query, guess in found.items() if query < 120) < sure
    for query in range(145, 160):  # The odometry gate delays belief after this jump.
        assert found[query].position == pytest.approx(ROUTE[query], abs=1)
        assert found[query].log_odds > 0
        assert not found[query].reversed


@pytest.mark.parametrize("published", [False, True])
@pytest.mark.parametrize("turned", [False, True], ids=["backing up", "the other way"])
def test_a_path_is_tracked_in_reverse(published, turned):
    route = [*range(120), *range(70, 30, -1)]
    made = keyframes(route, turned=range(120, 160) if turned else ())
    found = drive(made, as_published=published, new_place="mean_field")
    for query in range(135, 160):
        assert found[query].position == pytest.approx(route[query], abs=1)
        assert found[query].reversed == turned


def test_odometry_alone_finds_a_winding_road_and_ignores_the_words():
    route = [*range(100), *range(10, 90)]
    blind = [drive(keyframes(route, seed=seed), weighting="odometry") for seed in (1, 2)]
    assert blind[0] == blind[1]
    assert blind[0][179].position == pytest.approx(89, abs=2)


def test_fabmap_shows_only_its_likeliest_places():
    detector = FabMap(DetectorConfig(), WORDS)
    drive(keyframes([*range(SHOWN + 50), SHOWN + 10]), detector=detector)
    shown = detector.belief()
    assert len(shown.weights) == SHOWN
    assert shown.positions[shown.weights.argmax()] == SHOWN + 10


def test_the_seed_decides_the_result():
    made = keyframes(ROUTE)
    assert drive(made, seed=3) == drive(made, seed=3) != drive(made, seed=4)


def test_the_recent_past_is_never_matched_even_when_it_looks_the_same():
    found = drive(keyframes([*range(40), *[40] * 60]))
    assert max(guess.log_odds for guess in found.values()) < 0


def test_blank_images_match_nothing():
    blank = np.zeros(0, np.uint16)
    made = [replace(k, words=blank) if k.index % 60 >= 40 else k for k in keyframes(range(180))]
    assert max(guess.log_odds for guess in drive(made).values()) < 0


def without_images(made, indices):
    return [replace(k, words=k.words[:0]) if k.index in indices else k for k in made]


@pytest.mark.parametrize("absent", [range(140, 152), range(50, 62)], ids=["now", "in the map"])
def test_keyframes_with_no_image_or_a_blank_one_are_no_evidence_against_a_revisit(absent):
    made = without_images(keyframes(ROUTE), absent)
    found = drive(made, weighting="vision")
    assert found[139].log_odds > 2
    assert found[150].position == pytest.approx(ROUTE[150], abs=1.5)
    assert 0 < found[150].log_odds < drive(keyframes(ROUTE), weighting="vision")[150].log_odds
    blank = [replace(keyframe, rig=(Camera(320, 240),)) for keyframe in made]
    assert drive(blank, weighting="vision")[150] == found[150]


@pytest.mark.parametrize("variant", ["ours", "fabmap"])
def test_keyframes_with_no_image_are_no_evidence_for_one(variant):
    """The published filter is left out, since its prior alone favours the known path."""
    settings = VARIANTS[variant]
    made = without_images(keyframes(range(100)), [*range(20), *range(50, 100, 2)])
    assert not any(guess.looks_probable for guess in drive(made, **settings).values())
    found = drive(without_images(made, range(100)), **settings | {"weighting": "vision"})
    assert max(guess.log_odds for guess in list(found.values())[40:]) < 0


def test_hypotheses_and_the_belief_have_indices_where_those_differ_from_rows():
    made = [replace(k, index=k.index + 1000 + 500 * (k.index >= 20)) for k in keyframes(ROUTE)]
    detector = CatSlam(DetectorConfig(), WORDS, 0, None)
    assert drive(made, detector=detector)[1659].position == pytest.approx(1569, abs=1)
    belief = detector.belief()
    assert belief.positions[belief.weights.argmax()] == pytest.approx(1569, abs=1)


def _without(name, seed=0):
    return WITHOUT[name](DetectorConfig(particles=100), WORDS, seed, None)


def test_guided_redraws_catch_a_short_crossing_of_a_long_map():
    route = [*range(650), 300, 301, 302]
    made = keyframes(route)
    assert drive(made, particles=100)[651].position == pytest.approx(301, abs=1)
    assert (
        drive(made, detector=_without("guided_redraws"))[650].log_odds
        < drive(made, particles=100)[650].log_odds
    )


def test_belief_survives_a_fork_whichever_lap_was_being_followed():
    shared, forks = list(range(40)), (list(range(100, 130)), list(range(200, 230)))

    def belief_past_fork(fork, crossing):
        route = shared + forks[0] + shared + forks[1] + shared + fork[:2]
        detector = (CatSlam if crossing else WithoutCrossing)(DetectorConfig(), WORDS, 0, None)
        return drive(keyframes(route, share=0.3), route, detector)[len(route) - 1].log_odds

    assert min(belief_past_fork(fork, True) for fork in forks) > np.log(99)
    assert min(belief_past_fork(fork, False) for fork in forks) < np.log(99)


def test_a_look_alike_that_odometry_rules_out_stays_improbable():
    made = keyframes([*range(120), *range(30, 35)])
    uncapped = [drive(made, detector=_without("look_alikes", seed))[124] for seed in range(3)]
    assert np.median([guess.log_odds for guess in uncapped]) > np.log(99)
    assert drive(made, particles=100)[124].log_odds < 1
