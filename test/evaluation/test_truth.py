import cv2
import numpy as np
import pytest
from support.made_maps import laps

from catslam_ros.errors import CatslamError
from catslam_ros.evaluation.truth import read_truth


def test_kitti_poses_need_a_row_for_each_frame(tmp_path):
    np.savetxt(tmp_path / "00.txt", laps()[:, :3].reshape(-1, 12))
    truth = read_truth(tmp_path / "00.txt")
    assert truth.at_frames(np.arange(200)) == pytest.approx(laps())
    with pytest.raises(CatslamError, match="200 rows and the run has 3"):
        truth.at_frames(np.arange(3))


def test_gps_from_a_spreadsheet_with_gaps(tmp_path):
    rows = [f"{t},{7 + t * 1e-5:.6f},{45 + t * 1e-5:.6f},250" for t in (0, 1, 2, 3, 20, 21)]
    rows[4:4] = ["4,0,0,0", "5,nan,nan,nan"]
    (tmp_path / "gps.csv").write_text("\r\n".join(["time,lon,lat,alt", *rows]), "utf-16")
    truth = read_truth(tmp_path / "gps.csv")
    places = truth.at_frames((np.array([1.5, 10, 20, 30]) * 1e9).astype(int))[:, :2, 3]
    # At 45 degrees, a degree is 78,847 m of longitude and 111,132 m of latitude.
    assert places[[0, 2]] == pytest.approx(np.outer([1.5, 20], [0.78847, 1.11132]), abs=1e-3)
    assert np.isnan(places[[1, 3]]).all()
    with pytest.raises(CatslamError, match="one clock"):
        truth.at_frames(np.array([10**12]))


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Latitude,Longitude,Time", "{lat},{lon},{t}"),
        ("timestamp,lat,lon,remarks", "{t},{lat},{lon},checked"),
        ("id;lng;lat;alt;time;hdop;sats;fix", "1;{lon};{lat};250;{t};1.5;9;3D"),
    ],
)
def test_gps_columns_are_found_by_their_headings(tmp_path, header, row):
    rows = [row.format(t=t, lat=45 + t * 1e-5, lon=7) for t in range(3)]
    (tmp_path / "gps.csv").write_text("\n".join([header, *rows]))
    place = read_truth(tmp_path / "gps.csv").at_frames(np.array([2 * 10**9]))[0, :2, 3]
    assert place == pytest.approx([0, 2.22264], abs=1e-3)


@pytest.mark.parametrize("size", [4, 8, 12, 450])
def test_a_matrix_as_text_or_image(tmp_path, size):
    matrix = np.eye(size, k=-size // 2)
    np.savetxt(tmp_path / "m.csv", matrix, delimiter=",")
    cv2.imwrite(str(tmp_path / "m.png"), (255 * matrix).astype(np.uint8))
    for name in "m.csv", "m.png":
        assert np.array_equal(read_truth(tmp_path / name).values, matrix)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "no known truth"),
        ("1 2 3 4 5\n", "5 numbers a line"),
        ("0 1 2 0\n1 2 2 0\n2 3 2 0\n", "not latitude and longitude"),
        ("5 45 7\n4 45 7\n", "line 2: the time"),
        ("1 2 3 4 5 6 7 8 9 10 11 12\n", "not a 3x4 pose"),
        ("0 1 0\n0 0 0\n", "a row and a column"),
        ("0 1\n0\n", "differ in length"),
        ("1 1\n1 0\n", "invert"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, content, cause):
    (tmp_path / "truth.txt").write_text(content)
    with pytest.raises(CatslamError, match=cause):
        read_truth(tmp_path / "truth.txt")
