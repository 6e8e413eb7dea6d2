from pathlib import Path

import numpy as np
import pytest
from support.paths import FORMATS

from catslam_ros.errors import CatslamError
from catslam_ros.storage import vocabulary_file
from catslam_ros.storage.vocabulary_file import read_vocabulary, write_vocabulary

# Trained on simulated images. Every release must read it, so it is never written again.
VERSION_1 = FORMATS / "vocabulary-1.catwords"


def stored():
    with np.load(VERSION_1) as archive:
        return dict(archive)


def saved(folder, arrays):
    np.savez(folder / "words.npz", **arrays)
    return str(folder / "words.npz")


@pytest.mark.parametrize("rewritten", [False, True])
def test_version_1_opens_whole(tmp_path, rewritten):
    vocabulary, arrays = read_vocabulary(str(VERSION_1)), stored()
    if rewritten:
        write_vocabulary(tmp_path / "copy", vocabulary)
        vocabulary = read_vocabulary(str(tmp_path / "copy"))
    index = vocabulary.index
    found = {
        "catwords_version": 1,
        "words": index.words,
        "cell_centres": index.cell_centres,
        "cell_starts": index.cell_starts,
        "marginals": vocabulary.marginals,
        "weight": vocabulary.weight,
        "parents": vocabulary.tree.parents,
        "lifts": vocabulary.tree.lifts,
        "average_motion": vocabulary.average_motion,
        "sample_words": np.concatenate(vocabulary.samples),
        "sample_sizes": np.array([len(words) for words in vocabulary.samples]),
    }
    np.testing.assert_equal(found, arrays)
    assert (len(vocabulary), vocabulary.weight) == (256, 16)
    assert vocabulary.identity == "e482cd995d5acd30d3caa55a6da23d099fc36f6aacda6ae4f5f6cf335503fbdc"
    np.testing.assert_array_equal(index.nearest(index.words), np.arange(len(vocabulary)))


def test_the_shipped_words_are_small_and_can_be_rewritten(tmp_path):
    assert vocabulary_file.SHIPPED.stat().st_size <= 5e6
    write_vocabulary(tmp_path / "copy", read_vocabulary())
    assert read_vocabulary(str(tmp_path / "copy")).identity == read_vocabulary().identity


def test_a_write_that_fails_leaves_no_file(tmp_path, monkeypatch):
    def fill_the_disk(file, **_):
        file.write(b"PK")
        raise OSError("no space left")

    monkeypatch.setattr(np, "savez_compressed", fill_the_disk)
    with pytest.raises(CatslamError, match=r"own\.catwords: no space"):
        write_vocabulary(tmp_path / "own.catwords", read_vocabulary(str(VERSION_1)))
    assert not list(tmp_path.iterdir())


def test_a_newer_file_asks_for_an_upgrade(tmp_path):
    with pytest.raises(CatslamError, match="upgrade"):
        read_vocabulary(saved(tmp_path, {"catwords_version": vocabulary_file.VERSION + 1}))


def test_missing_foreign_and_cut_files_are_refused(tmp_path):
    for path in (tmp_path, tmp_path / "absent"):
        with pytest.raises(CatslamError, match="no vocabulary"):
            read_vocabulary(str(path))
    whole, foreign = VERSION_1.read_bytes(), Path(saved(tmp_path, {"other": 1})).read_bytes()
    holed = whole[:1000] + bytes(100) + whole[1100:]
    for content in (b"", b"%YAML:1.0\n", foreign, whole[:2000], whole[:-10], holed):
        (tmp_path / "bad").write_bytes(content)
        with pytest.raises(CatslamError, match="damaged or is not a vocabulary"):
            read_vocabulary(str(tmp_path / "bad"))


@pytest.mark.parametrize(
    ("name", "spoil"),
    [
        ("words", lambda values: values[:-1]),
        ("words", lambda values: values.astype(float)),
        ("words", lambda values: values.astype(object)),
        ("cell_starts", lambda values: values + 1),
        ("marginals", lambda values: values * np.nan),
        ("parents", lambda values: values + 1000),
        ("parents", lambda values: values - 1000),
        ("lifts", lambda values: -values),
        ("sample_words", lambda values: values + 1000),
        ("sample_words", lambda values: values // 2),
        ("sample_sizes", lambda values: values + 1),
        ("average_motion", lambda values: values[:2]),
        ("weight", lambda values: 0),
        ("weight", lambda values: np.inf),
    ],
)
def test_inconsistent_arrays_are_refused(tmp_path, name, spoil):
    arrays = stored()
    with pytest.raises(CatslamError, match="damaged"):
        read_vocabulary(saved(tmp_path, arrays | {name: spoil(arrays[name])}))


@pytest.mark.parametrize("name", ["", str(FORMATS / "vocabulary-1.catwords")])
def test_with_no_camera_the_words_are_blank_but_keep_their_identity(name):
    blank = vocabulary_file.vocabulary_for(name, has_camera=False)
    real = vocabulary_file.vocabulary_for(name, has_camera=True)
    assert (blank.is_blank, len(blank), real.is_blank) == (True, 1, False)
    assert blank.identity == real.identity
