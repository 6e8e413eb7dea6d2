import pytest
from support.factories import make_closure

from catslam_ros.graph.consistency.sequences import SequenceFilter
from catslam_ros.records.closures import Appearance


def published(rows):
    """For each (query, match, log odds), the queries that it releases."""
    sequences = SequenceFilter()
    closures = (
        make_closure(query, match, log_odds=odds, method="two_view", inliers=100, metric=False)
        for query, match, odds in rows
    )
    return [[c.query for c in sequences.add_closure(closure)] for closure in closures]


@pytest.mark.parametrize("direction", [1, -1])
def test_a_cluster_waits_for_its_evidence_and_is_then_published_whole(direction):
    odds = [-5, -2, 1, 1, 1, 1, -5]
    found = published((100 + n, 50 + direction * n, odds[n]) for n in range(7))
    assert found == [[]] * 5 + [[*range(100, 106)], [106]]


def test_an_improbable_cluster_is_never_published_however_long():
    assert not any(published((100 + n, n, -0.1) for n in range(90)))


def test_closures_onto_one_keyframe_count_once():
    assert not any(published((100 + n, 7, 9.0) for n in range(30)))


@pytest.mark.parametrize(("query", "match"), [(111, 40), (118, 2), (140, 40)])
def test_an_accepted_cluster_vouches_only_for_what_continues_it(query, match):
    found = published([*((100 + n, n, 9.0) for n in range(10)), (query, match, -3.0)])
    assert found[-2:] == [[109], []]


def by_patches(rows):
    """For each (query, match, lead, clarity) of a closure with no corners, what it releases."""
    sequences = SequenceFilter()
    closures = (
        make_closure(query, match, method="patches", measured=Appearance(lead, 0.0, clarity))
        for query, match, lead, clarity in rows
    )
    return [[c.query for c in sequences.add_closure(closure)] for closure in closures]


@pytest.mark.parametrize("pace", [0.5, 1, 2, -2])
def test_a_lead_is_enough_by_itself_at_any_pace(pace):
    found = by_patches((100 + n, 50 + round(pace * n), n / 4, 3.0) for n in range(10))
    assert found == [[]] * 8 + [[*range(100, 109)], [109]]


def test_a_faint_view_waits_for_clear_ones_after_it():
    clarities = [1.4, 0.2, -0.5, 1.4, 0.7, 0.3, -0.2]
    found = by_patches((100 + n, n, 3.0, clarity) for n, clarity in enumerate(clarities))
    assert found == [[], [100], [], [], [101, 102, 103], [], []]


def test_a_look_alike_beyond_the_end_of_a_clear_stretch_is_not_taken_for_more_of_it():
    clarities = [2.5] * 10 + [0.8, 1.2, 0.9, 1.0, 0.7, 1.1]
    found = by_patches((100 + n, n, 3.0, clarity) for n, clarity in enumerate(clarities))
    assert found == [[100 + n] for n in range(10)] + [[]] * 6


def test_a_chance_match_that_lines_up_with_a_later_path_is_left_out():
    found = by_patches([(90, 40, -3.0, 1.2), *((100 + n, 50 + n, n, 3.0) for n in range(3))])
    assert found[-1] == [100, 101, 102]
