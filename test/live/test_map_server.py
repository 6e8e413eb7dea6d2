"""The map server with its real worker process, and no ROS."""

import resource
import shutil
import signal
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from support.factories import make_closure
from support.made_clouds import corridor, write_corridor
from support.made_frames import frame_at, verified, verified_at
from support.paths import MAPS

from catslam_ros.config import Config
from catslam_ros.errors import CatslamError
from catslam_ros.geometry import poses
from catslam_ros.live import restart_state
from catslam_ros.live.map_server import MapServer
from catslam_ros.pipeline.pose_graph import PoseGraph
from catslam_ros.sessions.numbering import numbers
from catslam_ros.storage.map_reader import MapReader
from catslam_ros.storage.map_writer import MapWriter
from catslam_ros.storage.vocabulary_file import read_vocabulary


def serving(path, **settings):
    return closing(MapServer(Config().updated({"ros.map_file": str(path), **settings})))


@pytest.fixture
def server(tmp_path):
    with serving(tmp_path / "map.catslam") as server:
        yield server


def drive(server, numbers):
    return [server.process(verified_at(number, generation=server.generation)) for number in numbers]


def stored(path):
    with closing(MapReader(path)) as saved:
        return saved.indices().tolist()


def test_each_keyframe_is_taken_once_across_a_restart(tmp_path):
    path = tmp_path / "map.catslam"
    with serving(path) as server:
        assert all(drive(server, range(5)))
        assert drive(server, [3, 4]) == [None, None]
        old_generation = server.generation
    with serving(path) as server:
        assert server.process(verified_at(5, generation=old_generation)) is None
        assert [bool(ack) for ack in drive(server, range(3, 7))] == [False, False, True, True]
        progress = server.progress()
        assert (progress.generation, progress.last_keyframe.index) == (server.generation, 6)
        assert [place.index for place in server.summaries_after(4)] == [5, 6]
    assert stored(path) == list(range(7))


def test_saving_loading_and_resetting_lose_no_map(server, tmp_path):
    with pytest.raises(CatslamError, match="the map is empty"):
        server.localise(True)
    drive(server, range(3))
    server.save(str(copy := tmp_path / "copy.catslam"), overwrite=False)
    for name, cause in (copy, "exists"), (server.path, "the map in use"), ("", "is empty"):
        with pytest.raises(CatslamError, match=cause):
            server.save(str(name), overwrite=False)
    drive(server, [3])
    generation = server.generation
    (tmp_path / "text").write_text("not a map")
    with pytest.raises(CatslamError, match="not a map"):
        server.load(str(tmp_path / "text"))
    assert server.generation == generation
    server.load(str(copy))
    assert (server.poses()[0].tolist(), server.generation != generation) == ([0, 1, 2], True)
    server.reset()
    assert not len(server.poses()[0])
    assert [stored(tmp_path / f"map.{n}.catslam") for n in (1, 2)] == [[0, 1, 2, 3], [0, 1, 2]]


@pytest.mark.parametrize("localising", [False, True])
def test_a_map_that_this_run_saved_is_loaded_as_any_other(server, tmp_path, localising):
    drive(server, range(5))
    server.save(str(tmp_path / "floor1"), overwrite=False)
    server.localise(localising)
    server.load(str(tmp_path / "floor1"))
    frame = frame_at(50)
    frame = frame.numbered(*numbers(frame.keyframe, frame.serial, server.progress().last_keyframe))
    assert not server.process(verified(frame, server.generation)).result.anchored


def test_a_name_that_is_too_long_is_a_plain_refusal(server):
    with pytest.raises(CatslamError, match="name too long"):
        server.load("x" * 300)


def test_a_map_that_a_write_fault_has_shortened_is_not_called_saved(tmp_path):
    copy = write_corridor(tmp_path / "copy.catslam")
    before, limits = copy.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2**21, limits[1]))  # The worker inherits it.
    try:
        server = MapServer(Config().updated({"ros.map_file": str(tmp_path / "map.catslam")}))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    with closing(server):
        frames = (
            verified_at(n, generation=server.generation, cloud=corridor()) for n in range(500)
        )
        assert any(server.process(frame).fault for frame in frames)
        with pytest.raises(CatslamError, match=r"not saved.*cannot write"):
            server.save(str(copy), overwrite=True)
    assert copy.read_bytes() == before


def test_a_slow_relocalisation_names_both_ends_of_every_closure(tmp_path):
    """The robot creeps along from keyframe 0, and is then seen, now and then, 50 m further on."""
    path = write_corridor(tmp_path / "map.catslam", sessions=(300,))
    with serving(path, localize=True) as server:
        for number in range(300, 3000):
            spot, pose = (number - 300) // 10, poses.from_planar((number - 300) / 20, 0, 0)
            frame = verified_at(
                number, generation=server.generation, session=1, odom_from_base=pose
            )
            if number % 10 == 0:
                closure = make_closure(
                    number, spot + 100 * (spot >= 10), covariance=1e-4 * np.eye(6)
                )
                frame = replace(frame, closure=closure)
            accepted = server.process(frame).result.closures.accepted
            if accepted and number >= 400:
                break
        assert number - accepted[0].query > 500
        for closure in accepted:
            query, match = server.keyframe_ids.ends(closure)
            assert query == (1, closure.query, frame_at(closure.query).stamp_ns)
            assert match == (0, closure.match, (closure.match + 1) * 10**9)


def test_robots_share_a_map_read_only_and_none_can_write_it_meanwhile(tmp_path, monkeypatch):
    monkeypatch.setattr("catslam_ros.storage.database_files.LOCK_WAIT_S", 0)
    path = Path(shutil.copy(MAPS[0], tmp_path))
    before, config = path.read_bytes(), Config().updated({"localize": True})
    robots = [PoseGraph(config, read_vocabulary().identity, path) for _ in range(2)]
    for robot in robots:
        assert not robot.process(verified_at(100, session=9, cloud=corridor())).fault
    with pytest.raises(CatslamError, match="another process is localising in"):
        robots[0].set_localising(False)
    assert not robots[0].process(verified_at(101, session=9)).result.kept
    robots[1].close()
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (before, [path])
    robots[0].set_localising(False)
    assert robots[0].process(verified_at(102, session=10)).result.kept
    robots[0].close()
    assert stored(path)[-1] == 102


def test_a_respawn_keeps_the_mode_and_the_pose_with_no_view_to_go_by(tmp_path):
    config = Config().updated({"ros.map_file": str(tmp_path / "map.catslam")})
    with closing(MapServer(config, tmp_path / "note.json")) as server:
        drive(server, range(3))
        server.localise(True)
        drive(server, range(3, 6))
    with closing(MapServer(config, tmp_path / "note.json")) as server:
        done, result = (ack and ack.result for ack in drive(server, [5, 6]))
        assert (server.localising, done, result.kept, result.anchored) == (True, None, False, True)
        assert result.map_from_base == pytest.approx(frame_at(6).odom_from_base)
    for damaged in "", "[]", "[true, 1]", "7":
        (tmp_path / "note.json").write_text(damaged)
        assert restart_state.read(tmp_path / "note.json") is None


@pytest.fixture
def floors(tmp_path):
    return [write_corridor(tmp_path / f"floor{n}.catslam", (4 + n,)) for n in (1, 2)]


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.suffix == ".catslam"}


@pytest.mark.parametrize("doing", ["writing", "localising in", "read-only"])
def test_saving_spares_a_map_that_is_in_use_or_read_only(tmp_path, floors, doing, monkeypatch):
    monkeypatch.setattr("catslam_ros.storage.database_files.LOCK_WAIT_S", 0)
    config = Config().updated({"localize": doing == "localising in"})
    with closing(PoseGraph(Config(), read_vocabulary().identity, tmp_path / "ours")) as ours:
        other = PoseGraph(config, read_vocabulary().identity, floors[0])
        if doing == "read-only":
            other.close()
            floors[0].chmod(0o444)
        with pytest.raises(CatslamError, match=doing):
            ours.save(floors[0])
        if doing != "read-only":
            other.close()
        assert stored(floors[0]) == list(range(5))
        ours.save(floors[1])
        assert stored(floors[1]) == []


def test_a_map_that_was_localised_in_keeps_its_name_and_a_loaded_one_its_content(floors, tmp_path):
    before = contents(tmp_path)
    with serving(floors[0], localize=True) as server:
        server.load(str(floors[1]))
        assert (server.path, server.localising, len(server.poses()[0])) == (floors[1], True, 6)
        assert contents(tmp_path) == before
        generation = server.generation
        assert "floor2.1.catslam" in server.localise(False)
        assert server.generation == generation
        assert drive(server, [6])[0].result.kept
        assert "floor1.1.catslam" in server.load(str(floors[0]))
        assert "floor1.2.catslam" in server.reset()
    with serving(floors[0], localize=True) as server:
        assert "floor1.3.catslam" in server.reset()
        assert not server.localising
    assert before.items() <= contents(tmp_path).items()
    assert stored(tmp_path / "floor2.1.catslam") == list(range(7))


def test_a_respawn_opens_the_map_that_was_loaded_and_still_spares_it(floors, tmp_path):
    config = Config().updated({"ros.map_file": str(floors[0]), "localize": True})
    with closing(MapServer(config, tmp_path / "note.json")) as server:
        server.load(str(floors[1]))
    with closing(MapServer(config, tmp_path / "note.json")) as server:
        assert server.path == floors[1]
        server.localise(False)
    with closing(MapServer(config, tmp_path / "note.json")) as server:
        assert (server.path.name, server.localising) == ("floor2.1.catslam", False)


@pytest.mark.parametrize("localising", [False, True])
def test_a_refused_call_or_loading_the_map_in_use_keeps_the_pose(server, floors, localising):
    drive(server, range(3))
    server.localise(localising)
    drive(server, [3])
    with closing(MapWriter(floors[0], Config(), read_vocabulary().identity)) as writer:
        writer.store_edges(np.array([2]), np.full((1, 4, 4), np.nan))
    generation, names = server.generation, sorted(server.path.parent.iterdir())
    assert "already the map in use" in server.load(str(server.path))
    with pytest.raises(CatslamError, match=r"floor1.*not finite"):
        server.load(str(floors[0]))
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (5000, limits[1]))
    try:
        with pytest.raises(CatslamError, match="cannot write"):
            server.reset()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (server.generation, server.localising) == (generation, localising)
    assert sorted(server.path.parent.iterdir()) == names
    assert drive(server, [4])[0].result.anchored
