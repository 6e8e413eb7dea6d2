from dataclasses import replace

import numpy as np

from catslam_ros.appearance.clustering import WordIndex
from catslam_ros.storage.vocabulary_file import read_vocabulary


def test_words_are_listed_once_and_ascending():
    vocabulary = read_vocabulary()
    last = len(vocabulary) - 1
    words = vocabulary.quantise(vocabulary.index.words[[last, 5, 0, 5]])
    assert (words.tolist(), words.dtype) == ([0, 5, last], np.uint16)
    assert len(vocabulary.quantise(np.zeros((0, 32), np.uint8))) == 0


def test_identity_follows_the_numbering_and_not_the_statistics():
    vocabulary = read_vocabulary()
    index = vocabulary.index
    renumbered = WordIndex(index.words[::-1], index.cell_centres, index.cell_starts)
    assert replace(vocabulary, weight=1).identity == vocabulary.identity
    assert replace(vocabulary, index=renumbered).identity != vocabulary.identity
