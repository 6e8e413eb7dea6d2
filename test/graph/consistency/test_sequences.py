import pytest
from support.factories import make_closure

from catslam_ros.graph.consistency.sequences import SequenceFilter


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
