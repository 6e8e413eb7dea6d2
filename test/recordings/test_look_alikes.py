"""Real look-alikes, gaps in the images, and a robot that is carried off."""

from contextlib import closing
from dataclasses import replace

import cv2
import numpy as np
import pytest
from support.made_recordings import frames_of
from support.runs import KITTI_REVISITS, Truth, catslam, link_images, loops, times

from catslam_ros.evaluation.measures import ate_m
from catslam_ros.geometry import poses
from catslam_ros.geometry.alignment import align
from catslam_ros.records.events import OdometrySample
from catslam_ros.sources.bag.writer import write_bag
from catslam_ros.sources.recording import open_recording
from catslam_ros.storage.map_reader import MapReader


def true_queries(run, lap):
    """The frames that closed a loop to within 3 frames. No closure may be over 10 frames off."""
    queries, matches = times(loops(run))
    laps = np.rint((queries - matches) / lap)
    off = np.abs(queries - matches - lap * laps)
    assert (off <= 10).all()
    return queries[(off <= 3) & (laps > 0)]


@pytest.mark.usefixtures("with_model")
def test_a_corridor_of_look_alikes_is_recognised_with_no_false_closure(data, tmp_path):
    catslam("run", data / "corridor", "--out", tmp_path)
    assert len(true_queries(tmp_path, 111)) >= 0.85 * 111


@pytest.mark.usefixtures("with_model")
def test_a_railway_of_look_alikes_is_recognised_with_no_false_closure(data, tmp_path):
    """Summer, winter, and a simulated third pass: summer's images, shifted, dimmed and noisy."""
    files, noise = sorted((data / "nordland").iterdir()), np.random.default_rng(0)
    folder = link_images(tmp_path / "in", files)
    for number, file in enumerate(files[:100], start=len(files)):
        image = 0.8 * np.roll(cv2.imread(str(file)), 1, axis=1) + noise.normal(0, 2, (32, 64, 3))
        cv2.imwrite(str(folder / f"{number:06d}{file.suffix}"), image.clip(0, 255).astype(np.uint8))
    catslam("run", folder, "--out", tmp_path / "out")
    queries = true_queries(tmp_path / "out", 300)
    assert np.count_nonzero(queries < len(files)) >= 0.7 * 300
    assert np.count_nonzero(queries >= len(files)) >= 85


@pytest.mark.usefixtures("with_model")
@pytest.mark.parametrize(("summer", "winter"), [(1, 2), (2, 1), (1, -1)])
def test_winter_is_recognised_at_another_speed_or_in_reverse(data, tmp_path, summer, winter):
    files = sorted((data / "nordland").iterdir())
    mapped, driven = np.arange(300)[::summer], np.arange(300, 600)[::winter]
    frames = np.r_[mapped, driven]
    catslam("run", link_images(tmp_path / "in", [files[n] for n in frames]), "--out", tmp_path)
    queries, matches = frames[times(loops(tmp_path)).astype(int)]
    off = np.abs(queries - matches - 300)
    assert off.max() <= 10
    assert np.count_nonzero(off <= 3) >= 0.45 * len(driven)


@pytest.mark.usefixtures("with_model")
def test_a_revisit_of_eight_views_is_closed(data, tmp_path):
    catslam("run", data / "office-walk", "--out", tmp_path)
    assert len(true_queries(tmp_path, 223)) >= 4


@pytest.mark.usefixtures("with_model")
def test_two_stretches_of_sensor_noise_are_reported_and_not_joined(data, tmp_path):
    rng = np.random.default_rng(0)
    (tmp_path / "in").mkdir()
    for number, file in enumerate(sorted((data / "gardens-point/day_right").iterdir())[:90]):
        image = cv2.imread(str(file), cv2.IMREAD_REDUCED_GRAYSCALE_2)
        if number % 45 >= 30:
            image = rng.normal(40, 12, image.shape).clip(0, 255).astype(np.uint8)
        cv2.imwrite(str(tmp_path / f"in/{number:02d}.png"), image)
    done = catslam("run", tmp_path / "in", "--out", tmp_path / "out")
    assert not len(loops(tmp_path / "out"))
    assert "30 of the 90 images of the camera were only noise" in done.stderr


def street(data, path, frames, odometry=lambda _, pose: pose):
    """A bag of kitti-00-loop with only these frames. `odometry` may change or drop a pose."""
    whole = open_recording(data / "kitti-00-loop", data / "kitti-00-loop/odometry.tum")

    def events():
        for number, frame in enumerate(frames_of(whole)):
            if (pose := odometry(number, frame.odom_from_base)) is not None:
                yield OdometrySample(frame.stamp_ns, tuple(poses.to_xyz_quat(pose).tolist()))
            if number in frames:
                yield replace(frame, odom_from_base=None)

    write_bag(path, whole.sensors, events())
    return path


def test_a_loop_closes_after_a_kilometre_with_no_images_and_the_gap_is_reported(data, tmp_path):
    bag = street(data, tmp_path / "bag", {*range(0, 215, 2), *range(1546, 1700, 2)})
    said = catslam("run", bag, "--out", tmp_path / "out").stderr
    truth, closed = Truth(data / "truth/kitti-00-loop.tum"), loops(tmp_path / "out")
    assert "no images came for 138 s, while the robot drove 9" in said
    assert truth.gaps_m(closed).max() < 10
    assert truth.coverage(closed, KITTI_REVISITS, reach_m=2) >= 0.85


class TestCarriedOff:
    """After frame 299 the robot is put down at frame 1540, and its odometry notices nothing."""

    @pytest.fixture(scope="class")
    @classmethod
    def run(cls, data, tmp_path_factory):
        folder, seen = tmp_path_factory.mktemp("kidnap"), {}

        def odometry(number, pose):
            seen[number] = pose
            if number < 1540:
                return pose if number < 300 else None
            return seen[300] @ poses.invert(seen[1540]) @ pose

        bag = street(data, folder / "bag", {*range(0, 300, 2), *range(1540, 1660, 2)}, odometry)
        return bag, folder / "out", catslam("run", bag, "--out", folder / "out").stderr

    def test_it_starts_a_session_instead_of_bending_the_map(self, data, run):
        _, out, said = run
        with closing(MapReader(out / "map.catslam")) as saved:
            places = saved.summaries()
        assert "carried off" in said
        assert [p.session for p in places] == [int(p.stamp_ns > 100e9) for p in places]
        assert len(loops(out)) > 25
        assert Truth(data / "truth/kitti-00-loop.tum").ate_m(out / "trajectory.tum") < 1.8

    def test_the_first_session_keeps_its_shape_and_gets_no_worse(self, data, run):
        """It is aligned first, since true closures turn its far end even with no kidnap."""
        with closing(MapReader(run[1] / "map.catslam")) as saved:
            first = [place for place in saved.summaries() if place.session == 0]
        relaxed = np.array([place.map_from_base for place in first])
        driven = np.array([place.odom_from_base for place in first])
        after, before = relaxed[:, :3, 3], driven[:, :3, 3]
        moved = poses.transform(align(before, after), after) - before
        assert np.linalg.norm(moved, axis=1).max() < 0.5
        truth = Truth(data / "truth/kitti-00-loop.tum")
        true = truth.path[truth.rows([1e-9 * place.stamp_ns for place in first])]
        assert ate_m(relaxed, true) <= ate_m(driven, true)

    def test_the_nodes_do_the_same(self, run, ros, tmp_path):
        bag, out, _ = run
        catslam("run", bag, "--out", tmp_path / "out", "--ros")
        for name in "loops.csv", "trajectory.tum":
            assert (tmp_path / "out" / name).read_text() == (out / name).read_text()
