import cv2
import numpy as np
import pytest

from catslam_ros.errors import CatslamError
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
    frames = list(open_recording(path, tmp_path / "o.tum").frames())
    assert [frame.images[0].mean() for frame in frames] == pytest.approx([120, 132, 144], abs=5)
    assert frames[0].images[0].shape == (48, 64)


def test_a_broken_video_is_refused_quietly(tmp_path, capfd):
    path = film(tmp_path / "a.mp4", "mp4v")
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(CatslamError, match="not a video"):
        open_recording(path)
    assert capfd.readouterr().err == ""
