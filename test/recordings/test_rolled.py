"""A camera that is rolled on the second of two real walks, or on both."""

import cv2
import numpy as np
import pytest
from support.made_decks import rolled
from support.runs import in_process, loops, times

from catslam_ros.appearance import quantiser

COUNT = 70


def walk(folder, source, roll_deg, first=0):
    folder.mkdir(exist_ok=True)
    for number, file in enumerate(sorted(source.iterdir())[:COUNT], first):
        image = rolled(cv2.imread(str(file), cv2.IMREAD_GRAYSCALE), roll_deg)
        cv2.imwrite(str(folder / f"{number:03d}.png"), image)


def recall(run, lap):
    queries, matches = times(loops(run))
    off = np.abs(queries - matches - lap)
    assert (off <= 10).all()
    return len(set(queries[off <= 3])) / COUNT


@pytest.mark.usefixtures("with_model")
def test_a_rolled_walk_is_recognised_by_night(data, tmp_path):
    walk(tmp_path / "in", data / "gardens-point/day_right", 0)
    walk(tmp_path / "in", data / "gardens-point/night_right", 35, COUNT)
    assert in_process(f"run {tmp_path}/in --out {tmp_path}/out").status == 0
    assert recall(tmp_path / "out", COUNT) >= 0.7


@pytest.mark.parametrize(
    ("is_old", "rolls_deg"), [(False, (-45, 20)), (True, (30, 30)), (True, (0, 30))]
)
def test_a_saved_map_is_recognised_even_if_an_earlier_release_left_it_rolled(
    data, tmp_path, monkeypatch, is_old, rolls_deg
):
    for name, roll_deg in zip(("day_left", "day_right"), rolls_deg, strict=True):
        walk(tmp_path / name, data / "gardens-point" / name, roll_deg)
    run = f"run --set detector.model=off {tmp_path}"
    with monkeypatch.context() as earlier:
        if is_old:
            earlier.setattr(quantiser, "has_horizon", lambda _: False)
        assert in_process(f"{run}/day_left --out {tmp_path}/first").status == 0
    saved = f"--map {tmp_path}/first/map.catslam"
    assert in_process(f"{run}/day_right {saved} --out {tmp_path}/second").status == 0
    assert recall(tmp_path / "second", 0) >= 0.7
