import json

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from typer.testing import CliRunner

from catslam_ros.cli.main import app
from catslam_ros.config import Config
from catslam_ros.errors import CatslamError
from catslam_ros.formats.imu_file import HEADER
from catslam_ros.formats.tum import read_odometry
from catslam_ros.geometry import poses
from catslam_ros.sensors.frames import IDENTITY
from catslam_ros.sources.datasets.imu_files import read_imu
from catslam_ros.sources.recording import open_recording

ROWS = "10000000,0.1,0.2,0.3,1.5,2.5,9.5\n20000000,0.4,0.5,0.6,1.5,2.5,9.5\n"


@pytest.mark.parametrize(
    ("name", "file"),
    [
        ("euroc-mh01-imu", ""),
        ("euroc-v101-keyframes", ""),
        ("kitti-00-loop", "kitti-00-imu/imu.csv"),
    ],
)
def test_a_real_gyro_turns_as_the_true_base_does(data, caplog, name, file):
    recording = open_recording(data / name, imu=data / file if file else None)
    assert not caplog.text
    (track,) = recording.segments[0].imus
    truth = read_odometry(data / "truth" / f"{name}.tum")
    camera_from_base = poses.invert(recording.rig[0].base_from_camera)
    rates = Rotation.from_quat(track.mount[3:]).apply(track.values[:, :3])
    errors, turns = [], []
    for start, end in zip(*(recording.stamps_ns[at:][20:-2:4] for at in (0, 1)), strict=False):
        edges_s = (np.clip(track.stamps_ns, start, end) - start) / 1e9
        measured = Rotation.identity()
        for at in np.flatnonzero(steps_s := np.diff(edges_s)):
            measured *= Rotation.from_rotvec((rates[at] + rates[at + 1]) / 2 * steps_s[at])
        before, after = (truth.at(ns) @ camera_from_base for ns in (start, end))
        turn = Rotation.from_matrix((poses.invert(before) @ after)[:3, :3]).as_rotvec()
        turns.append(turn / edges_s[-1])
        errors.append((measured.as_rotvec() - turn) / edges_s[-1])
    # What is constant is the gyro's bias.
    assert np.linalg.norm(np.std(errors, axis=0)) < 0.15 * np.linalg.norm(np.std(turns, axis=0))


def test_a_file_replaces_the_recordings_own_imu(data, tmp_path, caplog):
    folder = data / "euroc-mh01-imu"
    own = folder / "mav0/imu0/data.csv"
    (found,) = open_recording(folder).sensors.imus
    assert open_recording(folder, imu=own).sensors.imus[0].mount == found.mount
    (file := tmp_path / "other.csv").write_text("\n".join(own.read_text().splitlines()[:-1]))
    assert [it.mount for it in open_recording(folder, imu=file).sensors.imus] == [IDENTITY]
    assert not open_recording(folder, config=Config().updated({"ros.imu": ["none"]})).sensors.imus
    assert not caplog.text
    file.write_text(ROWS)
    assert len(recording := open_recording(folder, imu=file)) == 340
    assert not recording.sensors.imus
    assert "put both on one clock" in caplog.text
    (tmp_path / "calib_imu.txt").write_text("Tr: 1 0 0 0 0 1 0 0 0 0 1 0")
    with pytest.raises(CatslamError, match="no row Tr_imu"):
        open_recording(folder, imu=file)


def test_euroc_does_without_a_broken_imu(data, tmp_path, caplog):
    (tmp_path / "cam0").symlink_to(data / "euroc-mh01-imu/mav0/cam0")
    (tmp_path / "imu0").mkdir()
    assert not open_recording(tmp_path).sensors.imus
    assert "data.csv does not exist" in caplog.text


def test_info_shows_the_imu(data):
    words = ["info", str(data / "kitti-00-loop"), "--imu", str(data / "kitti-00-imu/imu.csv")]
    facts = json.loads(CliRunner().invoke(app, [*words, "--json"]).stdout)
    assert facts["imu"]["imu.csv"]["rate_hz"] == pytest.approx(100, abs=0.5)


@pytest.mark.parametrize(
    "text",
    [
        f"{HEADER}\n{ROWS}",
        "0.01 0.1 0.2 0.3 1.5 2.5 9.5\n0.02 0.4 0.5 0.6 1.5 2.5 9.5",
        ROWS.replace(",", ";").replace(".", ","),
        "t,acc_x,acc_y,acc_z,gyro_x,gyro_y,gyro_z\n0.01,1.5,2.5,9.5,.1,.2,.3\n0.02,1.5,2.5,9.5,.4,.5,.6",
        "wx,wy,wz,ax,ay,az,#timestamp\n.1,.2,.3,1.5,2.5,9.5,0.01\n.4,.5,.6,1.5,2.5,9.5,0.02",
        "time,wx,wy,wz,ax,ay,az,celsius\n" + ROWS.replace("\n", ",20\n"),
    ],
)
def test_forms_of_the_table(tmp_path, caplog, text):
    (file := tmp_path / "imu.csv").write_text(text)
    track = read_imu(file, "imu")
    assert track.stamps_ns.tolist() == [10**7, 2 * 10**7]
    assert track.values.tolist() == [[0.1, 0.2, 0.3, 1.5, 2.5, 9.5], [0.4, 0.5, 0.6, 1.5, 2.5, 9.5]]
    assert not caplog.text


def test_bad_rows_are_named(tmp_path, caplog):
    (file := tmp_path / "imu.csv").write_text(f"{ROWS}30000000,nan,0,0,0,0,9\n5,0,0,0,0,0,9\n")
    assert read_imu(file, "imu").stamps_ns.tolist() == [5, 10**7, 2 * 10**7]
    assert "goes back at 1 rows" in caplog.text
    assert "skipped 1 of 4 rows" in caplog.text
    file.write_text("1.40364E+18,0,0,0,0,0,9\n" * 3)
    with pytest.raises(CatslamError, match="a spreadsheet rounds"):
        read_imu(file, "imu")
