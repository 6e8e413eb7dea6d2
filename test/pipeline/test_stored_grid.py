"""A map keeps its last grid, which the mapper shows until it has drawn its own."""

from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from support.made_clouds import corridor, write_corridor

from catslam_ros.config import Config, MappingConfig
from catslam_ros.geometry import poses
from catslam_ros.live.map_server import MapServer
from catslam_ros.offline.products import store_grid
from catslam_ros.pipeline.mapper import Mapper
from catslam_ros.pipeline.pose_graph import PoseGraph
from catslam_ros.records.closures import ClosureUpdate
from catslam_ros.records.stages import GraphPoses, KeyframeResult
from catslam_ros.storage.keyframe_rows import put_last_keyframe
from catslam_ros.storage.map_writer import MapWriter
from catslam_ros.storage.stored_grid import read_stored_grid, write_stored_grid
from catslam_ros.storage.vocabulary_file import read_vocabulary

CONFIG = MappingConfig()


@pytest.fixture
def path(tmp_path):
    path = write_corridor(tmp_path / "m.catslam", (3,), corridor())
    PoseGraph(Config(), read_vocabulary().identity, path).close()  # It stores the relaxed poses.
    store_grid(path, Config())
    return path


def writer_of(path):
    return closing(MapWriter(path, Config(), read_vocabulary().identity))


def mapper_of(server):
    mapper = Mapper(CONFIG, server)
    mapper.add_poses(GraphPoses(server.generation, *server.poses(), server.anchored()))
    return mapper


def test_it_comes_before_any_cloud_and_is_what_the_mapper_then_draws(path):
    with closing(MapServer(Config().updated({"ros.map_file": str(path)}))) as server:
        mapper = mapper_of(server)
        stored = mapper.take_stored_grid()
        while mapper.follow() or mapper.fetch() or mapper.draw_grid():
            pass
        np.testing.assert_array_equal(mapper.take_grid().cells, stored.cells)
        assert mapper.take_stored_grid() is None


def test_one_of_several_floors_waits_until_the_robot_is_known_to_be_on_it(path):
    with writer_of(path) as writer:
        upstairs = replace(read_stored_grid(writer, CONFIG), floor_m=(1.5, np.inf))
        write_stored_grid(writer, upstairs, CONFIG)
    with closing(MapServer(Config().updated({"ros.map_file": str(path)}))) as server:
        mapper = mapper_of(server)
        for z_m in 0, 3:
            assert mapper.take_stored_grid() is None
            pose = poses.compose(np.eye(3), [0, 0, z_m])
            result = KeyframeResult(9, ClosureUpdate(), pose, np.eye(6), False)
            mapper.add_result(server.generation, result)
        assert mapper.take_stored_grid().floor_m == (1.5, np.inf)


def test_it_is_not_used_with_other_settings_or_once_the_map_has_gone_on(path):
    with writer_of(path) as writer:
        assert read_stored_grid(writer, CONFIG)
        assert read_stored_grid(writer, MappingConfig(step_m=0.02)) is None
        with writer.db.transaction():
            put_last_keyframe(writer.db, replace(writer.last_keyframe(), index=60))
        assert read_stored_grid(writer, CONFIG) is None


def test_it_is_not_used_once_a_closure_has_moved_the_map(path):
    with writer_of(path) as writer:
        writer.store_poses(np.array([2]), poses.from_planar(1, 0.5, 0)[None])
        assert read_stored_grid(writer, CONFIG) is None


def test_a_late_result_of_an_earlier_map_does_not_lose_the_poses(path):
    with closing(MapServer(Config().updated({"ros.map_file": str(path)}))) as server:
        result = KeyframeResult(9, ClosureUpdate(), np.eye(4), np.eye(6), False)
        mapper = Mapper(CONFIG, server)
        mapper.add_result(1, result)
        mapper.add_poses(GraphPoses(server.generation, *server.poses(), server.anchored()))
        for generation in 1, server.generation:
            mapper.add_result(generation, result)
        while mapper.follow() or mapper.fetch() or mapper.draw_grid():
            pass
        assert mapper.take_grid().cells.size > 100
