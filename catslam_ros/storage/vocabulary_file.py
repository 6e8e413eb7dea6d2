"""The vocabulary file: a NumPy .npz archive of plain arrays, described in docs/maps.md."""

from functools import cache, partial
from pathlib import Path

import numpy as np

import catslam_ros.appearance
from catslam_ros.appearance.chow_liu import Tree
from catslam_ros.appearance.clustering import WordIndex
from catslam_ros.appearance.vocabulary import MAX_WORDS, Vocabulary
from catslam_ros.arrays import Array
from catslam_ros.formats.drafts import user_path
from catslam_ros.storage.archive import read_archive, take_array, write_archive

VERSION = 1
SHIPPED = Path(catslam_ros.appearance.__file__).with_name("words.catwords")
SHIPPED_IDENTITY = "38c5f1f3072dbc9c77b6e9c08371a6c9550944f802584381aaae0c29a69c5af4"


def write_vocabulary(path: Path, vocabulary: Vocabulary) -> None:
    samples = vocabulary.samples
    write_archive(
        path,
        catwords_version=np.int64(VERSION),
        words=vocabulary.index.words,
        cell_centres=vocabulary.index.cell_centres,
        cell_starts=vocabulary.index.cell_starts.astype(np.int64),
        marginals=vocabulary.marginals.astype(np.float32),
        weight=np.int64(vocabulary.weight),
        parents=vocabulary.tree.parents.astype(np.int32),
        lifts=vocabulary.tree.lifts.astype(np.float32),
        average_motion=vocabulary.average_motion.astype(np.float64),
        sample_words=np.concatenate([np.zeros(0, np.uint16), *samples]),
        sample_sizes=np.array([len(words) for words in samples], np.int64),
    )


def read_vocabulary(name: str = "") -> Vocabulary:
    """Read the named file, or with no name the shipped words."""
    return _read(user_path(name)) if name else _read_shipped()


def identity_of(name: str) -> str:
    return read_vocabulary(name).identity if name else SHIPPED_IDENTITY


def vocabulary_for(name: str, has_camera: bool) -> Vocabulary:
    """As `read_vocabulary`, but a robot with no camera gets a blank one."""
    return read_vocabulary(name) if has_camera else Vocabulary.blank(identity_of(name))


@cache
def _read_shipped() -> Vocabulary:
    return _read(SHIPPED)


def _read(path: Path) -> Vocabulary:
    fix = "make one with `catslam train`"
    return read_archive(path, "vocabulary", ("catwords_version", VERSION), _checked, fix)


def _checked(arrays: dict[str, Array]) -> Vocabulary:
    """The kernels do not check bounds, so every index in the file is checked here."""
    take = partial(take_array, arrays)
    words, centres = take("words", np.uint8, -1, 32), take("cell_centres", np.uint8, -1, 32)
    size = len(words)
    starts = take("cell_starts", np.int64, len(centres) + 1)
    marginals = take("marginals", np.float32, size).astype(float)
    tree = Tree(take("parents", np.int32, size), take("lifts", np.float32, 2, size))
    sampled, sizes = take("sample_words", np.uint16, -1), take("sample_sizes", np.int64, -1)
    motion = take("average_motion", np.float64, -1)
    weight = take("weight", np.int64, 1).item()
    samples = tuple(np.split(sampled, sizes.cumsum())[:-1])
    if not (
        0 < size <= MAX_WORDS
        and (starts[0], starts[-1]) == (0, size)
        and np.all(np.diff(starts) > 0)
        and np.all((marginals > 0) & (marginals < 1))
        and np.all((tree.parents >= 0) & (tree.parents < size))
        and np.all(tree.lifts > 0)
        and np.all(sampled.astype(int) < size)
        and sizes.sum() == len(sampled)
        and np.all(sizes >= 0)
        and all(np.all(sample[1:] > sample[:-1]) for sample in samples)
        and len(motion) in (0, 3)
        and weight > 0
        and int(arrays["catwords_version"]) > 0
    ):
        raise ValueError("inconsistent arrays")
    return Vocabulary(WordIndex(words, centres, starts), marginals, weight, tree, motion, samples)
