"""`catslam train`, called in this process so that it is quick."""

import os
import shlex

import cv2
import numpy as np
import pytest

from catslam_ros.cli.train import train
from catslam_ros.errors import CatslamError
from catslam_ros.storage.vocabulary_file import read_vocabulary


def images(folder, count):
    folder.mkdir()
    for number, image in enumerate(np.random.default_rng(0).integers(0, 255, (count, 60, 80))):
        # Noise alone is a blind camera's, so the scene is coarse.
        coarse = cv2.resize(image[:12, :16].astype(np.uint8), (80, 60))
        cv2.imwrite(str(folder / f"{number}.png"), coarse)
    return folder


def test_the_setting_can_be_pasted_and_an_odometry_reset_is_no_motion(tmp_path, capsys):
    odometry, out = tmp_path / "wheels.tum", tmp_path / "my words/own.catwords"
    along_m = [*range(500, 510), *range(10)]
    odometry.write_text("".join(f"{t} {x} 0 0 0 0 0 1\n" for t, x in enumerate(along_m)))
    train(images(tmp_path / "images", 20), out, words=50, odometry=odometry)
    assert shlex.split(capsys.readouterr().out)[-2:] == ["--set", f"words.vocabulary={out}"]
    vocabulary = read_vocabulary(str(out))
    assert 16 < len(vocabulary) <= 50
    np.testing.assert_allclose(vocabulary.average_motion, [1, 0, 0], atol=1e-9)


def test_a_refusal_leaves_nothing_and_a_bad_destination_comes_first(tmp_path, monkeypatch):
    few = images(tmp_path / "images", 3)
    with pytest.raises(CatslamError, match="only 3 keyframes"):
        train(few, tmp_path / "new/own.catwords")
    with pytest.raises(CatslamError, match="exists"):
        train(few, few / "0.png")
    with pytest.raises(CatslamError, match=r"cannot write in .*0\.png"):
        train(few, few / "0.png/deeper/own.catwords")
    monkeypatch.setattr(os, "access", lambda *_: False)  # The superuser may write anywhere.
    with pytest.raises(CatslamError, match="cannot write in"):
        train(few, tmp_path / "own.catwords")
    assert list(tmp_path.iterdir()) == [few]
