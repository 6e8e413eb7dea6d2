import itertools
import signal
import subprocess
import sys
from contextlib import closing

import cv2
import numpy as np
import pytest
from support.factories import make_keyframe
from support.made_clouds import WALL_M, box, cloud_of, corridor, write_corridor
from support.made_frames import verified

from catslam_ros.config import MappingConfig
from catslam_ros.geometry import poses
from catslam_ros.records.events import RectifiedPair
from catslam_ros.records.stages import DescribedFrame, Serial
from catslam_ros.storage.map_reader import MapReader
from catslam_ros.storage.stored_grid import read_stored_grid


def test_it_catches_up_after_a_restart_and_follows_a_reset(ros, tmp_path):
    from nav_msgs.msg import OccupancyGrid
    from sensor_msgs.msg import PointCloud2
    from std_srvs.srv import Trigger

    from catslam_ros.nodes.base import topics

    settings = {"ros.map_file": str(write_corridor(tmp_path / "m.catslam", (10, 4), corridor()))}
    ros.start("pose_graph", "mapper", settings=settings)
    ros.stop("mapper", signal.SIGKILL)
    ros.start("mapper", settings=settings)
    clouds = ros.record(PointCloud2, "cloud_map", topics.latched())
    grids = ros.record(OccupancyGrid, "map", topics.latched())
    ros.wait_for(lambda: clouds and grids, 60)

    assert [field.name for field in clouds[-1].fields] == ["x", "y", "z", "rgb", "intensity"]
    rows = np.frombuffer(clouds[-1].data, "<f4").reshape(-1, 5)
    assert rows[:, :2].max(axis=0) == pytest.approx([4.45, WALL_M], abs=0.01)
    assert set(rows[:, 3].view("<u4")) == {0x808080}
    info = grids[-1].info
    across = np.reshape(grids[-1].data, (info.height, info.width))[:, info.width // 2]
    assert info.origin.position.y == pytest.approx(-3.1)
    assert across.tolist() == [100, *[0] * 60, 100]

    assert ros.call(Trigger, "reset").success
    ros.wait_for(lambda: clouds[-1].width == 0 and list(grids[-1].data) == [-1], 60)


def test_after_a_burst_the_graph_has_stored_every_pair_that_was_matched(ros, tmp_path):
    from catslam_ros.msg import Packet

    from catslam_ros.nodes.base import packets, topics

    ros.start("pose_graph", "mapper", settings={"ros.map_file": str(tmp_path / "m.catslam")})
    generations = ros.record(Packet, topics.GENERATION, topics.latched())
    acks = ros.record(Packet, topics.ACKS, topics.CHAIN)
    mapped = ros.record(Packet, topics.MAPPED, topics.CHAIN)
    rectified_pairs = ros.node.create_publisher(Packet, topics.RECTIFIED_PAIRS, 30)
    steps = ros.node.create_publisher(Packet, topics.VERIFIED, topics.CHAIN)
    ros.wait_for(lambda: generations and rectified_pairs.get_subscription_count())
    wall = np.random.default_rng(0).integers(0, 256, (240, 330), np.uint8)
    lens = np.array([250.0, 250]), np.array([160.0, 120])
    pair = RectifiedPair(wall[:, :320], wall[:, 10:], None, *lens, 0.12, np.eye(4))
    for index in range(30):
        rectified_pairs.publish(packets.pack((index, [pair])))
        ros.spin(0.05)
    for index in range(30):
        keyframe = make_keyframe(index, poses.from_planar(index, 0, 0))
        frame = DescribedFrame(index, keyframe.odom_from_base, keyframe, Serial(frame=index))
        steps.publish(packets.pack(verified(frame, packets.unpack(generations[0]))))
    ros.wait_for(lambda: len(acks) == 30 and mapped and packets.unpack(mapped[-1]) == 29, 60)
    ros.stop("mapper")
    ros.stop("pose_graph")
    with closing(MapReader(tmp_path / "m.catslam")) as saved:
        assert saved.cloud_indices() == [packets.unpack(message) for message in mapped]
        assert np.median(saved.cloud(29).points[:, 2]) == pytest.approx(3, abs=0.02)


def test_the_nodes_store_the_same_colour_stereo_clouds_as_one_process(ros, tmp_path, data):
    source = data / "kitti-03-stereo"
    (folder := tmp_path / "in").mkdir()
    calibration = (source / "calib.txt").read_text().splitlines()[:2]
    (folder / "calib.txt").write_text(
        "".join(f"P{n + 2}{row[2:]}\n" for n, row in enumerate(calibration))
    )
    for side in 0, 1:
        (images := folder / f"image_{side + 2}").mkdir()
        for path in sorted((source / f"image_{side}").iterdir())[:6]:
            cv2.imwrite(str(images / path.name), np.uint8(cv2.imread(str(path)) * [0.6, 0.9, 1]))
    rows = []
    for name, options in ("plain", []), ("nodes", ["--ros"]):
        code = "import sys; from catslam_ros.cli.main import main; sys.exit(main())"
        command = [sys.executable, "-c", code, "run", folder, "--out", tmp_path / name, *options]
        subprocess.run(command, check=True)
        with closing(MapReader(tmp_path / name / "map.catslam")) as saved:
            rows.append([saved.cloud(index) for index in saved.indices()])
    assert len(rows[0]) > 1
    for plain, nodes in zip(*rows, strict=True):
        assert plain.colours[:, 0].mean() > 1.4 * plain.colours[:, 2].mean()
        np.testing.assert_array_equal(nodes.colours, plain.colours)
        np.testing.assert_allclose(nodes.points, plain.points, atol=1e-4)


def test_the_grid_is_of_the_robots_floor_and_is_kept_for_the_next_start(ros, tmp_path):
    from catslam_ros.msg import Packet
    from nav_msgs.msg import OccupancyGrid

    from catslam_ros.nodes.base import packets, topics

    settings = {"ros.map_file": str(path := tmp_path / "m.catslam")}
    ros.start("pose_graph", "mapper", settings=settings)
    generations = ros.record(Packet, topics.GENERATION, topics.latched())
    grids = ros.record(OccupancyGrid, "map", topics.latched())
    steps = ros.node.create_publisher(Packet, topics.VERIFIED, topics.CHAIN)
    ros.wait_for(lambda: generations and steps.get_subscription_count())
    count = itertools.count()

    def drive_on(z_m, xs_m, wall_m):
        """Returns once the grid shows only this floor's wall."""
        for x_m in xs_m:
            index, pose = next(count), poses.compose(np.eye(3), [x_m, 0, z_m])
            cloud = cloud_of(box((-1, 1), wall_m + 0.05, 0.5))
            keyframe = make_keyframe(index, pose, stamp_ns=(index + 1) * 10**10, cloud=cloud)
            frame = DescribedFrame(keyframe.stamp_ns, pose, keyframe, Serial(frame=index))
            steps.publish(packets.pack(verified(frame, packets.unpack(generations[0]))))
        ros.wait_for(lambda: grids and walls_m(grids[-1]) == {wall_m}, 60)

    def walls_m(grid):
        rows, _ = np.nonzero(np.reshape(grid.data, (grid.info.height, -1)) == 100)
        return set(np.round(grid.info.origin.position.y + rows / 10, 1))

    def kept():
        with closing(MapReader(path)) as saved:
            return read_stored_grid(saved, MappingConfig())

    drive_on(0, np.arange(0, 3, 0.5), 2)
    drive_on(3, np.arange(2.5, 0, -0.5), -1)
    drive_on(0, [0.5, 1], 2)
    ros.wait_for(lambda: (grid := kept()) and grid.floor_m[1] == pytest.approx(1.5, abs=0.1), 60)
    np.testing.assert_array_equal(kept().cells.ravel(), grids[-1].data)
