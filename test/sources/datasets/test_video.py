import cv2
import numpy as np
import pytest
from support.made_recordings import frames_of

from catslam_ros.errors import CatslamError
from catslam_ros.sources.datasets.video import frame_stamps_ns
from catslam_ros.sources.recording import open_recording


def film(path, codec):
    writer = cv2.VideoWriter(str(path), cv2.VideoWriter.fourcc(*codec), 20, (64, 48))
    for index in range(20):
        writer.write(np.full((48, 64, 3), 12 * index, np.uint8))
    writer.release()
    return path


@pytest.mark.parametrize(
    ("name", "codec"), [("é.MP4", "mp4v"), ("a.avi", "MJPG"), ("a.mkv", "XVID")]
)
def test_frames_keep_their_times(tmp_path, name, codec):
    path = film(tmp_path / name, codec)
    assert open_recording(path).stamps_ns == [index * 50_000_000 for index in range(20)]
    (tmp_path / "o.tum").write_text("0.5 0 0 0 0 0 0 1\n0.6 1 0 0 0 0 0 1")
    frames = list(frames_of(open_recording(path, tmp_path / "o.tum")))
    assert [frame.images[0].mean() for frame in frames] == pytest.approx([120, 132, 144], abs=5)
    assert frames[0].images[0].shape == (48, 64)


@pytest.mark.parametrize(
    ("packet_times_ms", "expected_ms"),
    [
        ([7], [0]),
        ([0, 81, 39, 120], [0, 40, 80, 120]),
        ([0, 0, 0, 0], [0, 40, 80, 120]),
        ([10, 150, 50, 250], [0, 40, 140, 240]),
    ],
    ids=["single", "rounded", "omitted", "varying"],
)
def test_only_a_rate_that_varies_takes_the_packets_times(packet_times_ms, expected_ms):
    assert frame_stamps_ns(packet_times_ms, 25) == [10**6 * ms for ms in expected_ms]


def test_a_video_that_is_cut_short_is_named(tmp_path, caplog):
    path = film(tmp_path / "a.avi", "MJPG")
    path.write_bytes(path.read_bytes()[:-1500])
    assert 10 < len(open_recording(path)) < 20
    assert "of the 20 frames it declares" in caplog.text


def test_a_name_that_opencv_cannot_take_is_refused(tmp_path):
    path = film(tmp_path / "a.avi", "MJPG").rename(tmp_path / "caf\udce9.avi")
    with pytest.raises(CatslamError, match="not UTF-8; rename it"):
        open_recording(path)


def test_a_broken_video_is_refused_quietly(tmp_path, capfd):
    path = film(tmp_path / "a.mp4", "mp4v")
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(CatslamError, match="not a video"):
        open_recording(path)
    assert capfd.readouterr().err == ""
