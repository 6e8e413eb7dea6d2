from contextlib import closing
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
from support import depth_room as made
from support.made_recordings import frames_of
from support.papered_room import route
from support.ring_world import LENS, RingWorld, Wheeled

from catslam_ros.api import Camera, CatslamError, LoopCloser
from catslam_ros.geometry import poses
from catslam_ros.sources.recording import open_recording
from catslam_ros.storage.map_reader import MapReader


def test_a_second_walk_closes_loops_against_the_saved_first(data, tmp_path):
    found = {}
    for side in "day_left", "day_right":
        settings, found[side] = {"odometry.source": "steps"}, []
        closer = LoopCloser(Camera(640, 360), settings=settings, map_path=tmp_path / "map")
        for frame in islice(frames_of(open_recording(data / "gardens-point" / side)), 50):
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


def test_stamps_in_seconds_are_refused_and_nanoseconds_may_be_floats():
    image = np.zeros((60, 80), np.uint8)
    with closing(LoopCloser(Camera(80, 60))) as closer:
        closer.add(1.7e9 + 0.25, image, np.eye(4))
        with pytest.raises(CatslamError, match="in seconds"):
            closer.add(1.7e9 + 0.35, image, np.eye(4))
        with pytest.raises(CatslamError, match="whole number"):
            closer.add(np.nan, image, np.eye(4))
        closer.add(1.7e9 + 1e9 / 3, image, poses.from_planar(1, 0, 0))
        assert closer.pose()[0, 3] == pytest.approx(1)


@pytest.mark.parametrize("source", ["steps", "scanline"])
def test_no_pose_is_made_up_without_odometry(source):
    with closing(LoopCloser(Camera(80, 60), settings={"odometry.source": source})) as closer:
        for second in range(3):
            closer.add(second * 10**9, np.full((60, 80), second, np.uint8))
        assert np.isnan(closer.pose()).all()
        assert [len(part) for part in closer.trajectory()] == [0, 0]


def test_in_a_saved_map_there_is_no_pose_until_the_robot_is_placed(tmp_path):
    def drive(closer, robot, steps):
        for _ in range(steps):
            *_, frame = robot.events()
            closer.add(frame.stamp_ns, frame.images[0], robot.odometry)
            robot.move(0.4)

    world, path = RingWorld(), tmp_path / "map"
    with closing(LoopCloser(LENS, map_path=path)) as closer:
        assert (closer.state(), np.isnan(closer.pose()).all()) == ("searching", True)
        drive(closer, Wheeled(world), 12)
        mapped_ns = closer.trajectory()[0].tolist()
    with closing(LoopCloser(LENS, map_path=path)) as closer:
        drive(closer, robot := Wheeled(world, (4, 3, np.pi), 2 * 10**18), 6)
        assert (closer.state(), np.isnan(closer.pose()).all()) == ("searching", True)
        assert closer.trajectory()[0].tolist() == mapped_ns
        drive(closer, robot := Wheeled(world, (1, 0, 0), robot.stamp_ns), 8)
        assert closer.state() == "mapping"
        assert closer.pose()[:2, 3] == pytest.approx([3.8, 0], abs=0.3)
        drive(closer, Wheeled(world, (4, 3, np.pi)), 1)  # The clock starts again.
        assert (closer.state(), np.isnan(closer.pose()).all()) == ("lost", True)


def circling(step):
    """A turn on the spot takes 30 steps."""
    return np.array([0.3, 0.1 * np.sin(step / 5), 0, 0, 0, step * np.pi / 15])


@pytest.mark.parametrize("kind", ["millimetres", "metres", "right"])
def test_a_depth_or_a_right_image_gives_the_motion_and_metric_loops(kind):
    scene, loops = made.room(), []
    right = replace(made.LENS, mount=(0, -0.1, 0, *made.LENS.mount[3:]))
    second = {"right_camera": right} if kind == "right" else {"depth_camera": made.LENS}
    truth = poses.from_motion([circling(step) for step in range(8 if kind == "metres" else 45)])
    with closing(LoopCloser(made.LENS, **second)) as closer:
        for step, pose in enumerate(truth):
            if kind == "right":
                given = {"right": scene.image(right, pose)}
            else:
                metres = made.depth(scene, circling, step)
                given = {"depth": metres if kind == "metres" else (1000 * metres).astype("u2")}
            loops += closer.add(step * 10**9 // 2, scene.image(made.LENS, pose), **given)
        np.testing.assert_allclose(truth[0] @ closer.pose(), truth[-1], atol=0.03)
    assert loops or kind == "metres"
    for loop in loops:
        query, match = truth[[2 * loop.query_ns // 10**9, 2 * loop.match_ns // 10**9]]
        np.testing.assert_allclose(match @ loop.match_from_query, query, atol=0.06)


def test_where_depth_runs_out_the_image_goes_on_closing_loops(caplog):
    corners = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)])
    scene, truth, loops = made.room(reach_m=(3, 3, 1)), route([*corners, *corners[:3]], 0.25), []
    with closing(LoopCloser(made.LENS, depth_camera=made.LENS)) as closer:
        for step, pose in enumerate(truth):
            loops += closer.add(step * 10**9 // 2, scene.image(made.LENS, pose), pose, depth=None)
    assert "is all zero, NaN or missing, so the image is used alone" in caplog.text
    assert len(loops) >= 5
    for loop in loops:
        query, match = truth[[2 * loop.query_ns // 10**9, 2 * loop.match_ns // 10**9]]
        np.testing.assert_allclose(match @ loop.match_from_query, query, atol=0.1)


@pytest.mark.parametrize(
    ("second", "given", "message"),
    [
        ({}, {"depth": np.ones((144, 192))}, "give LoopCloser a depth_camera"),
        ({}, {"right": np.ones((144, 192), "u1")}, "give LoopCloser a right_camera"),
        ({"depth_camera": made.LENS}, {"depth": np.ones((72, 96))}, "a depth_camera of its size"),
        ({"depth_camera": made.LENS}, {"depth": np.ones((144, 192), "u1")}, "uint16 millimetres"),
        ({"depth_camera": made.LENS, "right_camera": made.LENS}, {}, "not both"),
    ],
)
def test_a_second_image_that_does_not_fit_is_named(second, given, message):
    with pytest.raises(CatslamError, match=message):
        LoopCloser(made.LENS, **second).add(0, np.zeros((144, 192), "u1"), np.eye(4), **given)
