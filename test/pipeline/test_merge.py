"""Merging made-up maps. test/recordings has merges of real ones."""

from contextlib import closing

import numpy as np
import pytest
from support.made_clouds import corridor, write_corridor

from catslam_ros.config import Config
from catslam_ros.pipeline.merge import merge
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


def test_an_unanchored_part_of_a_session_gets_no_edge(second):
    second.set_edge(5, None)  # As after a kidnap.
    with merged(second) as both:
        roots = [place.index for place in both.places() if place.odometry_edge is None]
    assert roots == [0, 4, 4 + 5]
