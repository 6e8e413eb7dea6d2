"""`backend=landmarks` as a user runs it, with and without the nodes."""

from contextlib import closing

import numpy as np
import pytest
from support import room
from support.made_clouds import write_corridor
from support.made_frames import frame_at
from support.made_recordings import LEFT
from support.runs import Truth, catslam, refusal, summary

from catslam_ros.config import Config
from catslam_ros.errors import CatslamError
from catslam_ros.pipeline.landmark_slam import LandmarkSlam
from catslam_ros.records.events import Frame, Sensors
from catslam_ros.sources.datasets.rig_writer import write_rig_folder
from catslam_ros.storage.map_reader import MapReader

LANDMARKS = "--set", "backend=landmarks"


@pytest.fixture(scope="module")
def lap(tmp_path_factory):
    """A little over one lap: its truth, its recording and its run."""
    tour, folder = room.office_loop(laps=1.1), tmp_path_factory.mktemp("room")
    write_rig_folder(folder / "in", Sensors((tour.camera.left,), tour.camera), tour.pairs())
    catslam("run", folder / "in", "--out", folder / "out", *LANDMARKS)
    return tour.truth, folder / "in", folder / "out"


def test_every_frame_has_a_pose_and_the_map_can_be_exported(lap, tmp_path):
    truth, _, out = lap
    path, odometry = (np.loadtxt(out / name) for name in ("trajectory.tum", "odometry.tum"))
    true = (np.linalg.inv(truth[0]) @ truth)[:, :3, 3]
    assert np.linalg.norm(path[:, 1:4] - true, axis=1).max() < 0.05
    assert np.abs(path - odometry).max() > 1e-3
    assert len((out / "loops.csv").read_text().splitlines()) == 1
    files = "--trajectory", tmp_path / "keyframes.tum", "--cloud", tmp_path / "cloud.ply"
    catslam("export", out / "map.catslam", *files, "--graph", tmp_path / "graph.g2o")
    keyframes = np.loadtxt(tmp_path / "keyframes.tum")
    assert len(keyframes) == summary(out)["keyframes"]
    assert np.abs(keyframes - path[np.isin(path[:, 0], keyframes[:, 0])]).max() < 1e-5
    assert (tmp_path / "cloud.ply").stat().st_size > 100_000


def test_the_nodes_publish_and_write_the_same_path(lap, ros, tmp_path):
    from concurrent.futures import ThreadPoolExecutor

    from geometry_msgs.msg import PoseWithCovarianceStamped
    from nav_msgs.msg import Path
    from tf2_msgs.msg import TFMessage
    from visualization_msgs.msg import MarkerArray

    _, recording, out = lap
    paths, drawn = ros.record(Path, "trajectory"), ros.record(MarkerArray, "particles")
    places, transforms = ros.record(PoseWithCovarianceStamped, "pose"), ros.record(TFMessage, "/tf")
    with ThreadPoolExecutor(1) as pool:
        run = pool.submit(catslam, "run", recording, "--out", tmp_path / "ros", "--ros", *LANDMARKS)
        ros.wait_for(run.done, 300)
    run.result()
    ros.spin(0.3)

    ours, theirs = (np.loadtxt(folder / "trajectory.tum") for folder in (tmp_path / "ros", out))
    assert np.abs(ours - theirs).max() < 1e-4
    assert {p.name for p in (tmp_path / "ros").iterdir()} == {p.name for p in out.iterdir()}
    assert paths[-1].header.frame_id == places[-1].header.frame_id == "map"
    assert len(paths[-1].poses) > summary(out)["keyframes"] / 2
    assert places[-1].pose.pose.position.x == pytest.approx(ours[-1, 1], abs=0.05)
    links = {(t.header.frame_id, t.child_frame_id) for m in transforms for t in m.transforms}
    assert ("map", "odom") in links
    markers = {marker.ns: marker for marker in drawn[-1].markers}
    assert len(markers["particles"].points) == 2 * 80
    assert len(markers["landmarks"].points) > 300
    assert 0 < markers["ellipsoids"].scale.x < markers["ellipsoids"].scale.z < 1


def test_what_it_cannot_do_is_refused_before_anything_is_written(lap, tmp_path):
    _, recording, out = lap
    frames = [Frame(k * 10**9, (np.zeros((48, 64), np.uint8),)) for k in (1, 2)]
    write_rig_folder(tmp_path / "mono", Sensors((LEFT,)), frames)
    for arguments, cause in (
        ((tmp_path / "mono",), "needs a calibrated stereo camera"),
        ((recording, "--map", out / "map.catslam"), "cannot continue the map"),
        ((recording, "--localize"), "cannot localise"),
        ((recording, "--set", "odometry.source=steps"), "moves by stereo odometry"),
    ):
        assert cause in refusal("run", *arguments, "--out", tmp_path / "out", *LANDMARKS)
    assert not (tmp_path / "out").exists()


def test_kitti_03(data, tmp_path):
    catslam("run", data / "kitti-03-stereo", "--out", tmp_path, *LANDMARKS)
    assert len(np.loadtxt(tmp_path / "trajectory.tum")) == 99
    assert Truth(data / "truth/kitti-03-stereo.tum").ate_m(tmp_path / "trajectory.tum") < 0.5


def test_the_map_of_another_drive_is_set_aside_and_the_graphs_is_refused(tmp_path):
    config, path = Config(backend="landmarks"), tmp_path / "map.catslam"
    for source, count in (1, 5), (2, 3):
        with closing(LandmarkSlam(config, "words", path)) as stage:
            for number in range(count):
                stage.process(frame_at(number, source=source), None)
    for name, count in ("map.1.catslam", 5), ("map.catslam", 3):
        with closing(MapReader(tmp_path / name)) as saved:
            assert len(saved.indices()) == count
    with pytest.raises(CatslamError, match="cannot continue the map"):
        LandmarkSlam(config, "words", write_corridor(tmp_path / "graph.catslam"))
