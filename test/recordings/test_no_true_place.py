"""Real images against maps that lack their place, so that every closure would be false."""

import cv2
import numpy as np
import pytest
from support.runs import catslam, link_images, loops, times

pytestmark = pytest.mark.usefixtures("with_model")


def files(data, name):
    return sorted((data / name).iterdir())


@pytest.mark.parametrize("setting", ["auto", "off"])
def test_a_repeated_facade_is_verified_and_refused(data, tmp_path, setting):
    catslam("run", data / "two-walks", "--out", tmp_path, "--set", f"detector.model={setting}")
    assert not loops(tmp_path)
    verified = [row for row in loops(tmp_path, accepted=False) if row["method"] == "two_view"]
    assert len(verified) >= 5
    assert {row["reason"] for row in verified} == {"too little evidence"}


def test_nor_does_it_close_after_every_other_image_set_and_none_joins_another(data, tmp_path):
    folders = [
        "corridor", "nordland", "gardens-point/day_left", "gardens-point/day_right",
        "gardens-point/night_right", "kitti-00-loop/image_0", "kitti-03-stereo/image_0",
        "kitti-06-stereo/image_0", "euroc-v101-keyframes/mav0/cam0/data",
        "euroc-mh01-imu/mav0/cam0/data", "tum-fr1-desk/rgb", "arkit-room/rgb", "michigan-months",
        "office-walk", "two-walks",
    ]  # fmt: skip
    (tmp_path / "in").mkdir()
    sets = []
    for name in folders:
        for file in files(data, name):
            image = cv2.resize(cv2.imread(str(file), 0), (400, 240), interpolation=cv2.INTER_AREA)
            cv2.imwrite(str(tmp_path / "in" / f"{len(sets):04d}.pgm"), image)
            sets.append(name.split("/")[0])
    catslam("run", tmp_path / "in", "--out", tmp_path / "out")
    queries, matches = np.array(sets)[times(loops(tmp_path / "out")).astype(int)]
    assert {"corridor", "nordland", "gardens-point", "kitti-00-loop"} <= set(queries)
    assert "two-walks" not in queries
    assert queries.tolist() == matches.tolist()


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    ("names", "lap"),
    [
        (["corridor"], 111),
        (["nordland"], 300),
        (["gardens-point/day_left", "gardens-point/day_right"], 200),
    ],
)
def test_one_half_of_a_route_does_not_close_with_the_other(data, tmp_path, names, lap, order):
    """One half is from the first lap, and the other from the second. Their ends are left out."""
    images = [file for name in names for file in files(data, name)]
    mapped, driven = [range(5, lap // 2 - 5), range(lap // 2 + 5, lap - 5)][::order]
    chosen = [images[n] for n in mapped] + [images[lap + n] for n in driven]
    catslam("run", link_images(tmp_path / "in", chosen), "--out", tmp_path)
    assert not loops(tmp_path)


def test_closures_stop_where_winter_leaves_the_mapped_stretch(data, tmp_path):
    frames = np.r_[:80, 130:220, 300:500]
    images = files(data, "nordland")
    catslam("run", link_images(tmp_path / "in", [images[n] for n in frames]), "--out", tmp_path)
    queries, matches = frames[times(loops(tmp_path)).astype(int)]
    assert len(queries) > 75
    assert np.abs(queries - matches - 300).max() <= 10


@pytest.mark.parametrize(("share", "setting"), [(0.09, "auto"), (0.19, "auto"), (0.19, "off")])
def test_the_same_film_on_two_screens_joins_nothing(data, tmp_path, share, setting):
    film = files(data, "tum-fr1-desk/rgb")[::4]
    (tmp_path / "in").mkdir()
    for number, file in enumerate(files(data, "gardens-point/day_right")[:130]):
        image = cv2.imread(str(file), 0)
        if 0 <= (shot := number % 70 - 25) < 30:
            height, width = (round(side * share**0.5) for side in image.shape)
            top, left = 30 + shot, 60 + 3 * number // 2
            screen = cv2.resize(
                cv2.imread(str(film[shot]), 0), (width, height), None, 0, 0, cv2.INTER_AREA
            )
            image[top : top + height, left : left + width] = screen
        cv2.imwrite(str(tmp_path / f"in/{number:03d}.pgm"), image)
    catslam("run", tmp_path / "in", "--out", tmp_path / "out", "--set", f"detector.model={setting}")
    assert not loops(tmp_path / "out")
    assert sum(bool(row["method"]) for row in loops(tmp_path / "out", accepted=False)) >= 20
