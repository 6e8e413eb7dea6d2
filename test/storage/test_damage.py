"""No flipped bit in a stored file changes a result in silence, or gives a traceback."""

import shutil
import sqlite3
from collections import Counter
from contextlib import closing, suppress
from functools import cache

import numpy as np
import pytest
from support.flips import COMMANDS, flips, outcome, rows_of, upgraded
from support.made_clouds import write_corridor
from support.paths import FORMATS, MAPS
from support.runs import write_noise

from catslam_ros.errors import CatslamError
from catslam_ros.storage.archive import read_archive


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_noise(tmp_path)
    write_corridor(tmp_path / "small", (2,))
    return tmp_path / "m"


@pytest.mark.parametrize("source", MAPS[:2], ids=["stereo", "laser, patches and revisits"])
def test_100_flips_are_each_refused_or_harmless(path, source):
    whole, rows, fates = upgraded(source, path).read_bytes(), rows_of(path), Counter()

    @cache
    def expected(command):
        path.write_bytes(whole)
        return outcome(command)

    for at, damaged in list(flips(path, seed=0, count=100)):
        path.write_bytes(damaged)
        if outcome("info") is None:
            assert outcome(list(COMMANDS)[1 + fates["refused"] % 5]) is None, at
            assert path.read_bytes() == damaged
            fates["refused"] += 1
        else:
            assert rows_of(path) == rows, at
            if fates["harmless"] < len(COMMANDS):  # Each takes seconds.
                command = list(COMMANDS)[fates["harmless"]]
                assert outcome(command) == expected(command), at
            fates["harmless"] += 1
    assert fates["refused"] > 70
    assert fates["harmless"] >= 1


@pytest.mark.parametrize("source", MAPS[:2], ids=lambda path: path.name)
def test_flips_in_a_format_without_checksums_give_no_traceback(path, source):
    refused = 0
    for _, damaged in flips(source, seed=0, count=16):
        path.write_bytes(damaged)
        refused += outcome("export") is None
    assert refused


@pytest.mark.parametrize(
    "change",
    [
        "views SET cameras = CAST(x'21' || substr(cameras, 2) AS BLOB)",
        "views SET rig = 9",
        "keyframes SET parent = 99",
        "closures SET covariance = CAST(substr(covariance, 1, 15) || x'7f' || "
        "substr(covariance, 17) AS BLOB)",
        "keyframes SET motion = 'metrik'",
        "keyframes SET parent_from_base = zeroblob(128)",
        "closures SET match_from_query = zeroblob(128)",
    ],
)
def test_impossible_values_in_a_format_without_checksums_are_refused(path, change):
    with closing(sqlite3.connect(shutil.copy(MAPS[0], path))) as file:
        file.executescript(f"UPDATE {change} WHERE rowid = 3")
    assert outcome("info") is None


def test_no_flip_changes_a_vocabulary_or_a_label_model(tmp_path):
    """Both are read by `read_archive`. Every byte of the list of members is tried."""

    def read(content):
        (path := tmp_path / "words").write_bytes(content)
        arrays = read_archive(path, "vocabulary", ("catwords_version", 1), dict, "")
        return {name: (array.dtype, array.shape, array.tobytes()) for name, array in arrays.items()}

    whole, rng = (FORMATS / "vocabulary-1.catwords").read_bytes(), np.random.default_rng(0)
    expected, members = read(whole), whole.index(b"PK\x01\x02")
    for at in *range(members, len(whole)), *rng.integers(members, size=200):
        damaged = bytearray(whole)
        damaged[at] ^= 1 << rng.integers(8)
        with suppress(CatslamError):
            assert read(damaged) == expected, at
