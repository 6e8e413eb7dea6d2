from contextlib import closing
from itertools import islice

import numpy as np
import pytest

from catslam_ros.api import Camera, CatslamError, LoopCloser
from catslam_ros.sources.recording import open_recording
from catslam_ros.storage.map_reader import MapReader


def test_a_second_walk_closes_loops_against_the_saved_first(data, tmp_path):
    found = {}
    for side in "day_left", "day_right":
        settings, found[side] = {"odometry.source": "steps"}, []
        closer = LoopCloser(Camera(640, 360), settings=settings, map_path=tmp_path / "map")
        for frame in islice(open_recording(data / "gardens-point" / side).frames(), 50):
            found[side] += closer.add(frame.stamp_ns, frame.images[0])
        closer.close()
    assert found["day_left"] == []
    assert len(found["day_right"]) >= 35
    for loop in found["day_right"]:
        assert abs(loop.query_ns - loop.match_ns) <= 4e9
        assert (loop.match_from_query, loop.withdrawn) == (None, False)


def test_the_trajectory_follows_the_odometry_and_bad_input_is_named(caplog):
    closer, image = LoopCloser(Camera(80, 60)), np.zeros((60, 80), np.uint8)
    path = np.tile(np.eye(4), (3, 1, 1))
    path[:, 0, 3] = 0, 1, 2
    for second, pose in enumerate(path):
        assert closer.add(second * 10**9, image, pose) == []
    stamps_ns, relaxed = closer.trajectory()
    assert stamps_ns.tolist() == [0, 10**9, 2 * 10**9]
    np.testing.assert_allclose(relaxed, path)
    with pytest.raises(CatslamError, match="odom_from_base"):
        closer.add(4 * 10**9, image)
    with pytest.raises(CatslamError, match="uint8"):
        closer.add(4 * 10**9, image.T, path[0])
    with pytest.raises(CatslamError, match="transpose it"):
        closer.add(4 * 10**9, image, path[2].T)
    with pytest.raises(CatslamError, match="no rotation"):
        closer.add(4 * 10**9, image, np.zeros((4, 4)))
    assert closer.add(2 * 10**9, image, path[2]) == []
    assert "left out the frame at 2000000000 ns" in caplog.text
    closer.close()
    closer.close()
    with pytest.raises(CatslamError, match="is closed"):
        closer.add(4 * 10**9, image, path[0])


def test_values_may_come_as_opencv_and_numpy_give_them(tmp_path):
    camera = Camera(80.0, 60.0, "pinhole", [50, 50], distortion=np.array([[0.1, 0, 0, 0, 0]]))
    with closing(LoopCloser(camera, map_path=tmp_path / "map")) as closer:
        closer.add(np.int64(10**18 + 1), np.zeros((60, 80), np.uint8), np.eye(4, dtype="f4"))
    with closing(MapReader(tmp_path / "map")) as saved:
        keyframe = saved.keyframe(0)
    assert keyframe.stamp_ns == 10**18 + 1
    assert keyframe.rig == (Camera(80, 60, "pinhole", (50, 50), (39.5, 29.5), (0.1, 0, 0, 0, 0)),)


@pytest.mark.parametrize(
    ("camera", "message"),
    [
        (Camera(80, 60, "plumb_bob", (50, 50)), "model is wrong.*'pinhole'"),
        (Camera(80, 60, "pinhole"), "needs focal_px"),
        (Camera(80, 60, mount=(0, 0, 1)), "unit quaternion"),
        (Camera(0, 0), "no pixels"),
        (Camera(9000, 9000), "50 megapixels"),
    ],
)
def test_a_bad_camera_is_refused(camera, message):
    with pytest.raises(CatslamError, match=message):
        LoopCloser(camera)


def test_a_calibration_without_its_model_is_named(caplog):
    LoopCloser(Camera(80, 60, focal_px=(50, 50))).close()
    assert "focal_px is ignored" in caplog.text


def test_localising_needs_a_map(tmp_path):
    with pytest.raises(CatslamError, match="no map to localise in"):
        LoopCloser(Camera(80, 60), settings={"localize": True}, map_path=tmp_path / "typo")
    assert not any(tmp_path.iterdir())
