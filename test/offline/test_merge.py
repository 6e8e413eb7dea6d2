"""Merging made-up maps. test/recordings has merges of real ones."""

import shutil
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from support.made_clouds import cloud_of, corridor, write_corridor
from support.paths import MAPS

from catslam_ros.config import Config
from catslam_ros.geometry import poses
from catslam_ros.offline.merge import merge
from catslam_ros.offline.products import keyframe_clouds, relaxed_summaries
from catslam_ros.records.keyframes import OdometryEdge, Revisit, UnaryFactor
from catslam_ros.storage.map_reader import MapReader
from catslam_ros.storage.map_writer import MapWriter
from catslam_ros.storage.vocabulary_file import read_vocabulary


@pytest.fixture
def second(tmp_path):
    path = write_corridor(tmp_path / "second.catslam", sessions=(8,))
    with closing(MapWriter(path, Config(), read_vocabulary().identity)) as writer:
        yield writer


def merged(second):
    path = write_corridor(second.path.with_name("first.catslam"), sessions=(4,))
    list(merge(second, Config(), path))
    return closing(MapReader(path))


def test_stereo_clouds_come_along_and_stay_out_of_verification(second):
    cloud = corridor()
    second.add_stereo_cloud(5, cloud)
    with merged(second) as both:
        assert both.cloud_indices() == [4 + 5]
        np.testing.assert_array_equal(both.cloud(9).points, second.cloud(5).points)
        assert both.keyframe(9).cloud is None


def test_revisits_come_along_in_their_order_among_the_keyframes(second):
    """Each cloud has as many points as its rank in time."""
    second.renumber(lambda index: index + 2 * (index > 3))
    for rank, index in (1, 3), (4, 6), (5, 9):
        second.add_stereo_cloud(index, cloud_of(np.ones((rank, 3))))
    for rank, index, parent in (2, 4, 2), (3, 5, 0), (6, 12, 7):
        edge = OdometryEdge(parent, poses.from_planar(0, rank, 0), np.eye(6))
        second.add_revisit(Revisit(index, edge, cloud_of(np.ones((rank, 3)))))
    with merged(second) as both:
        both.check_whole()
        places = relaxed_summaries(both)[4:]
        drawn = [(len(p.cloud), *p.map_from_base[:2, 3]) for p in keyframe_clouds(both, places)]
        assert both.last_keyframe().index == max(revisit.index for revisit in both.revisits())
    expected = [(1, 1.5, 0), (2, 1, 2), (3, 0, 3), (4, 2, 0), (5, 3.5, 0), (6, 2.5, 6)]
    np.testing.assert_allclose(drawn, expected, atol=1e-6)


def test_what_a_third_pass_saw_is_kept_as_revisits(tmp_path, monkeypatch):
    """The first map has this route already, so the second's keyframes are not all kept."""
    monkeypatch.setattr("catslam_ros.sessions.join.SURE_JOIN", 3)
    path = Path(shutil.copy(MAPS[1], tmp_path))
    with closing(MapReader(MAPS[1])) as second:
        results = list(merge(second, Config(), path))
        latest = list(second.revisits())
    assert not results[9].kept
    assert not results[10].kept
    with closing(MapReader(path)) as both:
        both.check_whole()
        last = list(both.revisits())[-2:]
        place_of = {place.index: place.map_from_base for place in both.summaries()}
    for ours, theirs in zip(last, latest, strict=True):
        assert ours.index > results[-1].keyframe
        np.testing.assert_array_equal(ours.cloud.points, theirs.cloud.points)
        now, was = (place_of[r.nearest.parent] @ r.nearest.parent_from_base for r in (ours, theirs))
        assert poses.distance_m(poses.invert(now) @ was) < 0.1


def test_an_unanchored_part_of_a_session_gets_no_edge(second):
    second.set_edge(5, None)  # As after a kidnap.
    with merged(second) as both:
        roots = [place.index for place in both.summaries() if place.odometry_edge is None]
    assert roots == [0, 4, 4 + 5]


def test_positions_are_moved_into_the_first_maps_frame_and_gravity_is_left_as_it_is(tmp_path):
    """The second map is the first one again, in a frame that its position factors have moved."""
    path, other = (Path(shutil.copy(MAPS[1], tmp_path / name)) for name in ("first", "second"))
    second_from_first, sure_of_x = poses.from_planar(40, -9, np.pi / 2), np.diag([400.0, 100, 100])
    with closing(MapWriter(other, Config(), read_vocabulary().identity)) as second:
        before = {place.stamp_ns: place.map_from_base for place in second.summaries(limit=12)}
        for index, pose in enumerate(before.values()):
            position = UnaryFactor.position((second_from_first @ pose)[:3, 3], sure_of_x)
            second.set_factors(index, [position, UnaryFactor.gravity([0, 0, 1], 0.01)])
        assert poses.distance_m(relaxed_summaries(second)[0].map_from_base) > 30
        list(merge(second, Config(), path))
    with closing(MapReader(path)) as both:
        both.check_whole()
        places = relaxed_summaries(both)
    np.testing.assert_allclose(places[0].map_from_base, next(iter(before.values())), atol=0.1)
    measured = [place for place in places if place.factors]
    assert len(measured) >= 5
    for place in measured:
        gravity, position = place.factors
        np.testing.assert_array_equal(gravity.in_map, [0, 0, 1])
        np.testing.assert_allclose(position.in_map, before[place.stamp_ns][:3, 3], atol=0.1)
        np.testing.assert_allclose(position.information, np.diag([100, 400, 100]), atol=10)


def test_the_positions_of_a_map_that_does_not_join_are_left_out(second, caplog):
    second.set_factors(2, [UnaryFactor.position([1, 2, 3], np.eye(3))])
    with merged(second) as both:
        assert not any(place.factors for place in both.summaries())
    assert "left out 1 position factors" in caplog.text
