"""The map file: whole after a crash or a full disk, and untouched when it is refused."""

import os
import resource
import shutil
import signal
import sqlite3
import subprocess
import tempfile
import time
from contextlib import closing
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
from support.block_world import Depth, Laser, drive, hall
from support.factories import make_keyframe
from support.made_clouds import corridor, write_corridor
from support.made_maps import assert_whole
from support.runs import COMMAND, catslam, link_images, refusal, summary

from catslam_ros.config import Config
from catslam_ros.errors import CatslamError
from catslam_ros.geometry.camera import Camera
from catslam_ros.geometry.clouds import Cloud
from catslam_ros.records.closures import ClosureUpdate, Kidnap
from catslam_ros.records.keyframes import Features, Landmarks, OdometryEdge, Revisit, UnaryFactor
from catslam_ros.records.stages import KeyframeResult, LastKeyframe, Serial
from catslam_ros.storage import map_schema
from catslam_ros.storage.map_reader import MapReader, SharedMap
from catslam_ros.storage.map_writer import MapWriter, start_afresh
from catslam_ros.storage.vocabulary_file import read_vocabulary

WORDS = read_vocabulary().identity
NOBODY = 65534


def keyframe(index):
    rng = np.random.default_rng(index)
    points, codes = rng.random((9, 3), np.float32), rng.integers(0, 256, (9, 32), np.uint8)
    return make_keyframe(
        index,
        rng.random((4, 4)),
        stamp_ns=10**18 + index,
        words=np.array([1, 60000], np.uint16),
        features=Features(points[:, :2], codes[:, 0] % 1, codes),
        session=2,
        thumbnail=b"jpeg",
        rig=(Camera(8, 6, "fisheye", (1.5, 2.5), (3.0, 2.0), (0.1, 0.0, 0.0, 0.0)),),
        motion_covariance=rng.random((6, 6)),
        landmarks=Landmarks(points, codes, rng.random((2, 3)), 0.01),
        cloud=Cloud(points, points[:, 0], points[:1], np.zeros(9, np.uint8)),
        factors=(UnaryFactor.position(*points[:1], np.eye(3)), UnaryFactor.gravity(points[1], 0.1)),
        rolls_deg=(-25.0,),
    )


def write(path, count=3):
    with closing(MapWriter(path, Config(), WORDS)) as writer:
        for made in map(keyframe, range(count)):
            edge = OdometryEdge(made.index - 1, np.eye(4), np.eye(6)) if made.index else None
            result = KeyframeResult(
                made.index,
                ClosureUpdate(),
                np.eye(4),
                np.eye(6),
                False,
                odometry_edge=edge,
            )
            writer.add(made, result, LastKeyframe.of(made, Serial()))
    return path


def assert_same(ours, theirs):
    for field in fields(ours):
        left, right = getattr(ours, field.name), getattr(theirs, field.name)
        if isinstance(left, Features | Landmarks | Cloud):
            assert_same(left, right)
        elif field.name == "factors":
            np.testing.assert_equal(list(map(vars, left)), list(map(vars, right)))
        else:
            np.testing.assert_equal(left, right)


def test_a_keyframe_comes_back_bit_for_bit(tmp_path):
    saved = MapReader(write(tmp_path / "é map.catslam"))
    assert_same(saved.keyframe(1), keyframe(1))
    assert saved.keyframe(7) is None
    assert [place.odometry_edge and place.odometry_edge.parent for place in saved.summaries()] == [
        None,
        0,
        1,
    ]
    assert [path.name for path in tmp_path.iterdir()] == ["é map.catslam"]


def _run_sql(statement):
    def spoil(path):
        with closing(sqlite3.connect(path)) as connection:
            connection.executescript(statement)

    return spoil


def _give_other_words(path):
    with closing(MapWriter(path, Config(), WORDS)) as writer, writer.db.transaction():
        writer.db.update("meta", "vocabulary", value='"other"')


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-5000]), "cut short"),
        (lambda path: path.write_bytes(path.read_bytes()[:-100]), "cut short"),
        (lambda path: path.write_text("not a map at all" * 99), "not a map"),
        (lambda path: path.write_bytes(b""), "not a map"),
        (_run_sql("PRAGMA application_id = 7"), "not a map"),
        (_run_sql("PRAGMA user_version = 99; CREATE TABLE later (a)"), "upgrade"),
        (_run_sql("PRAGMA user_version = 7"), "version in its header"),
        (_run_sql("PRAGMA user_version = 2"), "version in its header"),
        (_give_other_words, "different vocabulary"),
        (_run_sql("UPDATE meta SET value = '1' WHERE key = 'vocabulary'"), "wrong checksum"),
        (_run_sql("DELETE FROM clouds WHERE keyframe = 1"), "`clouds` has lost .* keyframe 1"),
        (_run_sql("DELETE FROM checksums WHERE key = 2"), "wrong checksum at id 2"),
        (_run_sql("UPDATE clouds SET keyframe = 9 WHERE keyframe = 1"), "at keyframe 9"),
        (_run_sql("DROP TABLE checksums"), "list of tables"),
        (_run_sql("ALTER TABLE patches RENAME TO qatches"), "list of tables"),
        (_run_sql("UPDATE keyframes SET odom_from_base = x'00'"), "damaged"),
        (
            _run_sql("CREATE TRIGGER t AFTER INSERT ON poses BEGIN DELETE FROM views; END"),
            "triggers",
        ),
    ],
)
def test_a_wrong_file_is_refused_and_left_untouched(tmp_path, spoil, cause):
    spoil(path := write(tmp_path / "map.catslam"))
    before = path.read_bytes()
    with pytest.raises(CatslamError, match=cause):
        start_afresh(tmp_path / "out/map.catslam", path, WORDS)
    with pytest.raises(CatslamError, match=cause):
        MapWriter(path, Config(), WORDS)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


def test_a_header_that_forbids_writing_is_called_damage(tmp_path):
    content = bytearray((path := write(tmp_path / "map.catslam")).read_bytes())
    content[18] ^= 4
    path.write_bytes(content)
    with pytest.raises(CatslamError, match="damaged"):
        MapWriter(path, Config(), WORDS)


def test_a_later_table_is_added_and_checked_with_no_code_of_its_own(tmp_path, monkeypatch):
    path, added = write(tmp_path / "map.catslam"), map_schema._ADDED[3]
    table = "CREATE TABLE named (name TEXT, floor INTEGER, x REAL, PRIMARY KEY (floor, name));"
    monkeypatch.setitem(map_schema._ADDED, 3, added + table)
    with closing(MapReader(path)) as saved:
        assert saved.db.get("named") == []
    with closing(MapWriter(path, Config(), WORDS)) as writer, writer.db.transaction():
        for name, x in ("dock", -0.0), ("café", 2), ("lift", np.float32(0.5)), ("bin", 1e300):
            writer.db.put("named", name, np.int64(1), x)
        writer.db.update("named", 1, "lift", x=None)
        writer.db.delete("named", 1, "bin")
    with closing(MapReader(path)) as saved:
        saved.check_whole()
        assert saved.db.get("named", "ORDER BY x") == [
            ("lift", 1, None),
            ("dock", 1, 0),
            ("café", 1, 2),
        ]
    _run_sql("UPDATE named SET x = 2.5 WHERE name = 'dock'")(path)
    with closing(MapReader(path)) as saved, pytest.raises(CatslamError, match="name 'dock'"):
        saved.check_whole()


def test_an_edge_can_be_cut_and_restored(tmp_path):
    with closing(MapWriter(write(tmp_path / "map.catslam"), Config(), WORDS)) as writer:
        before, edge = writer.db.get("keyframes"), writer.summaries(0)[0].odometry_edge
        writer.set_edge(1, None)
        writer.check_whole()
        assert writer.summaries(0)[0].odometry_edge is None
        writer.set_edge(1, edge)
        assert writer.db.get("keyframes") == before


def test_a_kidnap_splits_the_session_and_drops_the_revisits_since(tmp_path):
    with closing(MapWriter(write(tmp_path / "map.catslam"), Config(), WORDS)) as writer:
        for index, parent in (3, 0), (4, None), (5, 1), (6, None), (7, 2), (8, None):
            made, edge = keyframe(index), OdometryEdge(parent or 0, np.eye(4), np.eye(6))
            result = KeyframeResult(
                index, ClosureUpdate(), np.eye(4), np.eye(6), False, parent is None, edge,
                kidnap=Kidnap((6, 4), ()) if index == 8 else None, nearest=edge,
            )  # fmt: skip
            writer.add(made, result, LastKeyframe.of(made, Serial()))
        writer.check_whole()
        assert [(p.session, bool(p.odometry_edge)) for p in writer.summaries(1)] == [
            (2, True), (3, False), (4, False), (4, True),
        ]  # fmt: skip
        assert [revisit.index for revisit in writer.revisits()] == [3]
        assert len(writer.db.get("revisit_clouds")) == 1


def test_damage_in_an_open_map_is_neither_read_nor_blessed_nor_saved(tmp_path):
    with closing(MapWriter(path := write(tmp_path / "map.catslam"), Config(), WORDS)) as writer:
        _run_sql("UPDATE keyframes SET stamp_ns = 5 WHERE id = 1; DELETE FROM landmarks")(path)
        for use in (
            lambda: writer.keyframe(1),
            lambda: writer.keyframe(2),
            lambda: writer.set_edge(1, None),
            lambda: writer.db.copy_to(tmp_path / "copy.catslam"),
        ):
            with pytest.raises(CatslamError, match=r"map\.catslam is damaged"):
                use()
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("has_log", [True, False])
def test_a_crashed_map_opens_in_a_read_only_folder(tmp_path, has_log):
    with (
        tempfile.TemporaryDirectory() as name,  # Unlike `tmp_path`, any user can reach it.
        closing(MapWriter(path := write(tmp_path / "map.catslam"), Config(), WORDS)) as writer,
    ):
        writer.set_edge(2, None)
        folder, user = Path(name), os.geteuid()
        for suffix in ("", "-wal")[: 1 + has_log]:
            shutil.copy(f"{path}{suffix}", folder)
        before = {file: file.read_bytes() for file in folder.iterdir()}
        folder.chmod(0o555)
        os.seteuid(user or NOBODY)  # Root may write anywhere.
        try:
            with closing(SharedMap(folder / path.name, WORDS)) as saved:
                edges = [bool(place.odometry_edge) for place in saved.summaries()]
        finally:
            os.seteuid(user)
        assert edges == [False, True, not has_log]
        assert {file: file.read_bytes() for file in folder.iterdir()} == before


def test_only_one_process_may_write(tmp_path, monkeypatch):
    monkeypatch.setattr("catslam_ros.storage.database_files.LOCK_WAIT_S", 0)
    with closing(MapWriter(path := tmp_path / "map.catslam", Config(), WORDS)):
        with pytest.raises(CatslamError, match="another process"):
            MapWriter(path, Config(), WORDS)
        with pytest.raises(CatslamError, match="another process"):
            start_afresh(path, None, WORDS)


def test_a_killed_run_leaves_a_map_that_can_be_continued(data, tmp_path):
    walk, path = data / "gardens-point/day_left", tmp_path / "map.catslam"
    with subprocess.Popen([*COMMAND, "run", walk, "--out", tmp_path]) as run:
        written = 0
        while written < 30 and run.poll() is None:
            time.sleep(0.05)
            if path.exists():
                with closing(MapReader(path)) as saved:
                    written = len(saved.indices())
        run.kill()
    assert 200 > assert_whole(path) >= written >= 30
    few = link_images(tmp_path / "few", sorted(walk.iterdir())[:10])
    catslam("run", few, "--map", path, "--out", tmp_path / "on")
    assert summary(tmp_path / "on")["closures"] >= 8


def test_a_full_disk_gives_a_clear_error_and_a_whole_map(data, tmp_path):
    def limit_files():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (2_000_000,) * 2)

    said = refusal(
        "run", data / "gardens-point/day_left", "--out", tmp_path, preexec_fn=limit_files
    )
    assert "cannot write" in said
    assert "free space" in said
    assert assert_whole(tmp_path / "map.catslam") > 10


def test_a_revisit_holds_the_lasers_cloud_and_the_cameras_and_the_rays_that_met_nothing(tmp_path):
    (pose, laser), (_, depth) = (
        drive(hall((-20, 20), (-1.5, 20)), [sensor], to_m=0)[0]
        for sensor in (Laser(range_m=5), Depth())
    )
    path = write_corridor(tmp_path / "m.catslam", (2,), laser)
    edge = OdometryEdge(1, pose, np.eye(6))
    with closing(MapWriter(path, Config(), read_vocabulary().identity)) as writer:
        writer.add_stereo_cloud(1, depth)
        for index, cloud in (2, laser), (2, depth):
            writer.add_revisit(Revisit(index, edge, cloud))
        _, kept, revisit = writer.keyframe_clouds()
        for cloud in kept.cloud, revisit.cloud:
            for ends, rows in ("points", "origin_rows"), ("misses", "miss_origin_rows"):
                rays = [
                    getattr(c, ends) - c.origins[getattr(c, rows)] for c in (laser, depth, cloud)
                ]
                assert all(map(len, rays))
                np.testing.assert_array_equal(np.vstack(rays[:2]), rays[2])
        writer.add_revisit(Revisit(3, edge, corridor()))
        assert not len(next(writer.revisits()).cloud.misses)
        writer.check_whole()
