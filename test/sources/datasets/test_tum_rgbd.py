import re
import shutil

import cv2
import numpy as np
import pytest

from catslam_ros.config import Config
from catslam_ros.errors import CatslamError
from catslam_ros.records.events import DepthFrame
from catslam_ros.sources.recording import open_recording

HEADER = "# images\n# file: 'rgbd_dataset_freiburg2_xyz.bag'\n# timestamp filename\n"
INFO = """image_width: 640
image_height: 480
camera_matrix: {rows: 3, cols: 3, data: [500, 0, 320, 0, 500, 240, 0, 0, 1]}
distortion_coefficients: {rows: 1, cols: 5, data: [0, 0, 0, 0, 0]}
"""


def write_depths(folder, value, shape=(480, 640), kind="u2"):
    for file in (folder / "depth").iterdir():
        cv2.imwrite(str(file), np.full(shape, value, kind))


@pytest.fixture
def folder(tmp_path):
    """As it is downloaded. The last image has no depth near it."""
    folder = tmp_path / "rgbd_dataset_freiburg2_xyz"
    for side, times in ("rgb", ("10", "20", "90")), ("depth", ("085", "16", "21")):
        (folder / side).mkdir(parents=True)
        stamps = [f"1311867170.{time:0<6}" for time in times]
        rows = "".join(f"{stamp} {side}/{stamp}.png\n" for stamp in stamps)
        (folder / f"{side}.txt").write_text(HEADER + rows)
        for stamp in stamps:
            cv2.imwrite(
                str(folder / f"{side}/{stamp}.png"), np.full((480, 640, 3), (0, 0, 9), "u1")
            )
    write_depths(folder, 10_000)
    return folder


def pairs(folder, **settings):
    events = open_recording(folder, config=Config().updated(settings)).events()
    return [event for event in events if isinstance(event, DepthFrame)]


def digest(folder, **settings):
    return [
        (round(p.depth_m[0, 0].item(), 4), p.lag_ns // 10**6) for p in pairs(folder, **settings)
    ]


def test_each_image_takes_the_nearest_depth_in_fifths_of_a_millimetre(folder, caplog):
    assert digest(folder) == [(2, -15), (2, 10), (0, 0)]
    assert "images, of which 2 go together" in caplog.text
    first = pairs(folder)[0]
    assert (first.stamp_ns, first.colour()[0, 0].tolist()) == (1311867170_100000000, [9, 0, 0])


def test_the_name_gives_the_calibration_unless_a_file_does(folder):
    assert open_recording(folder).rig[0].focal_px == (520.9, 521.0)
    folder = folder.rename(folder.with_name("fr3_office"))
    assert open_recording(folder).rig[0].focal_px == (535.4, 539.2)
    folder = folder.rename(folder.with_name("mine"))
    with pytest.raises(CatslamError, match=r"put the colour camera's camera_info\.yaml in it"):
        open_recording(folder)
    (folder / "kinect.yaml").write_text(INFO)
    assert open_recording(folder).rig[0].focal_px == (500, 500)


@pytest.mark.parametrize(
    "change",
    [
        lambda text: "\ufeff" + text.replace("\n", "\r\n").replace("/", "\\"),
        lambda text: "time,file\n" + text.replace(HEADER, "").replace(" ", ","),
        lambda text: re.sub(r"(?m)^(\d+)\.(\d+) ", r"\1,\2;", text),
        lambda text: re.sub(r"(?m)^([\d.]+) (.*)", r'"\2",\1', text),
        lambda text: text.replace(" ", "\t") + "\n\n",
        lambda text: "\n".join(reversed(text.splitlines())),
    ],
)
def test_lists_as_other_programs_save_them(folder, change):
    for file in folder.glob("*.txt"):
        file.write_bytes(change(file.read_text()).encode())
    assert digest(folder) == [(2, -15), (2, 10), (0, 0)]


def test_long_runs_of_blanks_are_read(folder):
    """A pattern that backtracks over them would never end."""
    blanks, listing = " " * 100_000, folder / "rgb.txt"
    listing.write_text(listing.read_text().replace(" ", blanks).replace("\n", blanks + "\n"))
    assert digest(folder) == [(2, -15), (2, 10), (0, 0)]
    listing.write_text(f'1{blanks}a{blanks}"b')
    with pytest.raises(CatslamError, match="line 1 is not 'time image'"):
        open_recording(folder)


def test_a_listed_image_that_does_not_exist_is_called_missing(folder, caplog):
    (folder / "rgb/1311867170.200000.png").unlink()
    assert len(pairs(folder)) == 2
    assert "skipped rgb/1311867170.200000.png: it does not exist" in caplog.text


def test_a_list_that_was_cut_short_is_named(folder):
    (folder / "rgb.txt").write_text((folder / "rgb.txt").read_text()[:-12])
    with pytest.raises(CatslamError, match=r"rgb\.txt line 6 is not 'time image'"):
        open_recording(folder)


def test_millimetres_are_suspected_and_can_be_set(folder, caplog):
    write_depths(folder, 2000)
    assert digest(folder, depth_unit_m=0.001)[0][0] == 2
    assert "depth_unit_m" not in caplog.text
    open_recording(folder)
    assert "--set depth_unit_m=0.001" in caplog.text


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda f: write_depths(f, 9000, (480, 848)), "848x480, which does not fit"),
        (lambda f: write_depths(f, 90, kind="u1"), "save them as 16-bit grey PNG"),
        (lambda f: shutil.rmtree(f / "depth"), r"images exist, such as .*depth/1311.*\.png"),
        (lambda f: shutil.rmtree(f / "rgb"), r"images exist, such as .*rgb/1311.*\.png"),
        (lambda f: (f / "depth.txt").write_text("7.0 depth/a.png"), "put them on one clock"),
    ],
)
def test_unusable_depth_names_the_fix(folder, spoil, message):
    spoil(folder)
    with pytest.raises(CatslamError, match=message):
        open_recording(folder)


def test_an_image_goes_on_without_its_corrupt_depth(folder):
    (folder / "depth/1311867170.210000.png").write_bytes(b"cut")
    assert digest(folder) == [(2, -15), (0, 0), (0, 0)]
