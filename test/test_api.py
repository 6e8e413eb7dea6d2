from itertools import islice

import numpy as np
import pytest

from catslam_ros.api import Camera, CatslamError, LoopCloser
from catslam_ros.sources.recording import open_recording


def test_a_second_walk_closes_loops_against_the_saved_first(data, tmp_path):
    found = {}
    for side in "day_left", "day_right":
        settings, found[side] = {"odometry.source": "steps"}, []
        closer = LoopCloser(Camera(640, 360), settings=settings, map_path=tmp_path / "map")
        for frame in islice(open_recording(data / "gardens-point" / side).frames(), 30):
            found[side] += closer.add(frame.stamp_ns, frame.images[0])
        closer.close()
    assert found["day_left"] == []
    assert len(found["day_right"]) >= 20
    for loop in found["day_right"]:
        assert abs(loop.query_ns - loop.match_ns) <= 4e9
        assert (loop.match_from_query, loop.withdrawn) == (None, False)


def test_the_trajectory_follows_the_odometry_and_bad_input_is_named():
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
