"""`catslam salvage` keeps all that is sound, invents nothing, and says what is missing."""

import shutil
import sqlite3
from contextlib import closing
from itertools import islice

import numpy as np
import pytest
from support.flips import PAGE, flips, outcome, rows_of, upgraded
from support.made_clouds import corridor, write_corridor
from support.paths import MAPS
from support.runs import contents, in_process, write_noise

from catslam_ros.config import Config
from catslam_ros.offline.merge import merge
from catslam_ros.offline.products import relaxed_summaries
from catslam_ros.records.keyframes import UnaryFactor
from catslam_ros.storage.map_reader import MapReader
from catslam_ros.storage.map_writer import MapWriter
from catslam_ros.storage.vocabulary_file import read_vocabulary


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return upgraded(MAPS[1], tmp_path / "bad")


def salvaged(path):
    """What it says, and the rows of the new map, which is `m`."""
    before, out = path.read_bytes(), path.with_name("m")
    out.unlink(missing_ok=True)
    done = in_process("salvage bad --out m")
    assert (done.status, path.read_bytes() == before) == (0, True), done.said
    with closing(MapReader(out)) as saved:
        saved.check_whole(read_vocabulary().identity)
    return done.said, rows_of(out)


def spoil(path, script):
    with closing(sqlite3.connect(path)) as connection:
        connection.executescript(script)


def zero(path, page):
    with path.open("r+b") as file:
        file.seek((page - 1) * PAGE)
        file.write(bytes(PAGE))


def root_of(path, table):
    with closing(MapReader(path)) as saved:
        return saved.db.rows("SELECT rootpage FROM sqlite_master WHERE name = ?", table)[0][0]


def test_after_any_flip_the_rest_is_kept_and_each_loss_is_named(path):
    whole, kept = rows_of(path), []
    for at, damaged in list(flips(path, seed=1, count=24)):
        path.write_bytes(damaged)
        said, rows = salvaged(path)
        for table in whole.keys() - {"meta", "rigs"}:
            if rows[table] != whole[table]:
                assert f"`{table}`" in said, at
        for table in "clouds", "patches", "closures", "revisits", "revisit_clouds":
            assert set(rows[table]) <= set(whole[table]), at
        kept.append(np.mean([row in rows[table] for table in whole for row in whole[table]]))
    assert np.median(kept) > 0.99


@pytest.mark.parametrize("table", [None, "keyframes", "views"])
def test_a_lost_header_or_root_page_loses_nothing(path, table):
    whole = rows_of(path)
    zero(path, root_of(path, table) if table else 1)
    assert "catslam salvage bad --out" in in_process("export bad --graph g").said
    assert salvaged(path) == ("Wrote m. Nothing is missing.\n", whole)


def test_rows_whose_checksums_are_lost_are_kept_with_a_warning(path):
    whole = rows_of(path)
    spoil(path, "DELETE FROM checksums WHERE key IN (7, 8)")
    said, rows = salvaged(path)
    assert rows == whole
    assert "10 rows had no checksum" in said


def test_a_renumbered_row_is_not_given_to_another_keyframe(path):
    spoil(path, "UPDATE patches SET keyframe = 20 WHERE keyframe = 4")
    said, rows = salvaged(path)
    assert "lost 1 of `patches`: 4" in said
    assert [row[0] for row in rows["patches"]] == [0, 1, 2, 3, *range(5, 12)]


@pytest.mark.parametrize("views", ["DELETE FROM views WHERE keyframe = 1", "DELETE FROM rigs"])
def test_a_map_with_holes_keeps_its_shape_and_can_be_used(path, views):
    with closing(MapReader(path)) as saved:
        before = {place.index: place.map_from_base for place in relaxed_summaries(saved)}
    spoil(path, "UPDATE keyframes SET stamp_ns = 0 WHERE id IN (9, 31); UPDATE meta SET value = ''")
    spoil(path, f"DELETE FROM poses WHERE keyframe = 2; {views}")
    said = salvaged(path)[0]
    for part in "2 of `keyframes`: 9, 31", "`revisits`: 9", "before keyframe 10, 32", "settings":
        assert part in said
    with closing(MapReader(path.with_name("m"))) as saved:
        for place in relaxed_summaries(saved):
            np.testing.assert_allclose(place.map_from_base, before[place.index], atol=0.15)
        assert saved.last_keyframe().index == 45
    write_noise(path.parent)
    assert outcome("export")
    assert outcome("continue")
    with closing(MapReader(MAPS[1])) as second:
        results = list(islice(merge(second, Config(), path.with_name("m")), 12))
    assert results[-1].anchored or "rigs" in views


def test_a_gap_that_the_stored_poses_contradict_is_not_bridged(path):
    path.unlink()
    write_corridor(path, (10,), corridor())
    with closing(MapWriter(path, Config(), read_vocabulary().identity)) as writer:
        writer.store_poses(np.array([6]), np.eye(4)[None])
    spoil(path, "DELETE FROM keyframes WHERE id = 5")
    said = salvaged(path)[0]
    assert "cut before keyframe 6" in said
    assert "4 of the 9 keyframes are not joined" in said


def test_a_file_that_is_cut_short_keeps_what_it_holds(path):
    path.unlink()
    write_corridor(path, (20,), corridor())
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2 + 99])
    said, rows = salvaged(path)
    assert 8 <= len(rows["clouds"]) <= 10
    assert "cut short" in said


def test_the_write_ahead_log_of_a_crashed_map_is_taken_in(path):
    live = path.rename("live")
    with closing(MapWriter(live, Config(), read_vocabulary().identity)) as writer:
        writer.add_stereo_cloud(3, corridor())
        for suffix in "", "-wal":
            shutil.copy(f"{live}{suffix}", f"{path}{suffix}")
    zero(path, root_of(live, "views"))
    assert salvaged(path)[1] == rows_of(live)


@pytest.mark.parametrize("source", MAPS[:2], ids=lambda path: path.name)
def test_an_old_format_loses_only_what_is_impossible(path, source):
    shutil.copy(source, path)
    spoil(path, "UPDATE clouds SET origins = x'' WHERE keyframe = 3")
    assert "`clouds` has impossible values at keyframe 3" in in_process("info bad").said
    said, rows = salvaged(path)
    assert "lost 1 of `clouds`: 3" in said
    assert "had no checksum" in said
    whole = rows_of(source)
    whole["clouds"] = [row for row in whole["clouds"] if row[0] != 3]
    assert whole.items() <= rows.items()
    zero(path, root_of(path, "closures"))
    assert "`closures` has pages that cannot be read" in salvaged(path)[0]


def test_refusals_write_nothing(path):
    (path.parent / "text").write_text("not a map" * 999)
    later = shutil.copy(path, path.parent / "later")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("catslam_ros.storage.map_schema.VERSION", 4)
        MapWriter(later, Config(), read_vocabulary().identity).close()
    before = contents(path.parent)
    for line, cause in [
        ("bad --out bad", "exists"),
        ("text --out m", "no sound keyframe"),
        ("absent --out m", "no file"),
        ("later --out m", "upgrade"),
    ]:
        assert cause in in_process(f"salvage {line}").said
    assert contents(path.parent) == before


def test_unary_factors_are_checked_and_salvaged(path):
    altimeter = UnaryFactor.position([0, 0, 5], np.diag([0, 0, 1e4]))
    with closing(MapWriter(path, Config(), read_vocabulary().identity)) as writer:
        for index in 3, 4, 9:
            writer.set_factors(index, [altimeter])
    spoil(path, "UPDATE factors SET in_map = zeroblob(24) WHERE keyframe = 3")
    assert "`factors` has a wrong checksum" in in_process("info bad").said
    spoil(path, "DELETE FROM keyframes WHERE id = 9; DELETE FROM checksums WHERE key = '[4,0]'")
    spoil(path, "DELETE FROM checksums WHERE key = '[9,0]'")
    assert "lost 2 of `factors`: 3-0, 9-0" in salvaged(path)[0]
    with closing(MapReader(path.with_name("m"))) as saved:
        assert relaxed_summaries(saved)[0].map_from_base[2, 3] == pytest.approx(5, abs=0.01)
