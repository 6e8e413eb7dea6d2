import numpy as np
import pytest
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation
from support.made_lidar import Lidar, building, drive_along
from support.made_scans import ROOM

from catslam_ros.geometry import poses
from catslam_ros.geometry.clouds import Scan
from catslam_ros.geometry.lidar.icp import align
from catslam_ros.geometry.lidar.planes import NEIGHBOURS, OFFSET, WEIGHT, PlaneMap
from catslam_ros.geometry.lidar.scans import LidarScan
from catslam_ros.odometry.gathering import gather
from catslam_ros.simulation.range_sensors import SEGWAY_LASERS
from catslam_ros.simulation.range_sensors import scan as line_scan

WIDE = Lidar(elevations_deg=tuple(range(-45, 46, 3)), span_s=(0, 0))
WORLD = building(ROOM)


def scan_at(motion, lidar=WIDE):
    drive = drive_along(WORLD, [motion] * 3)
    return lidar.scan(drive, int(drive.stamps_ns[0]))


def view_of(*scans):
    return LidarScan.of(gather(scans, lambda _: np.eye(4), np.eye(4)))


@pytest.mark.parametrize("seed", range(5))
def test_planes_are_those_of_a_singular_value_decomposition(seed):
    rng = np.random.default_rng(seed)
    turn = Rotation.random(random_state=seed)
    flat = np.mgrid[:10, :10, :1].reshape(3, -1).T * 0.5 + rng.normal(0, 0.03, (100, 3))
    points = turn.apply(flat) + rng.normal(0, 50, 3)
    origins = points + turn.apply([0, 0, 5])
    planes = PlaneMap(points, origins, 0.5).planes(np.arange(100))
    near = points[cKDTree(points).query(points, NEIGHBOURS)[1]]
    normals = np.linalg.svd(near - near.mean(axis=1, keepdims=True))[2][:, 2]
    normals *= np.sign(normals @ turn.apply([0, 0, 1]))[:, None]
    assert planes[:, :3] == pytest.approx(normals, abs=1e-6)
    assert planes[:, OFFSET] == pytest.approx(np.sum(normals * near.mean(axis=1), 1), abs=1e-4)
    assert planes[:, WEIGHT].min() > 0.3


@pytest.mark.parametrize("seed", range(5))
def test_icp_finds_a_pose_in_six_axes(seed):
    motion = np.random.default_rng(seed).uniform(-1, 1, 6) * [0.3, 0.3, 0.1, 0.1, 0.1, 0.1]
    fit = align(view_of(scan_at([0] * 6)).planes, view_of(scan_at(motion)).probes, np.eye(4), 0.4)
    assert poses.to_motion(fit.pose) == pytest.approx(motion, abs=0.01)
    assert not fit.is_degenerate


@pytest.mark.parametrize("tilt", [(0, 0), (0.4, 0), (-0.25, 0.3)], ids=str)
def test_a_tilted_scan_is_levelled(tilt):
    motion = [0, 0, 0.3, *tilt, 0.5]
    level_from_base = view_of(scan_at(motion)).level_from_base
    assert level_from_base[2] == pytest.approx([*poses.from_motion(motion)[2, :3], 0], abs=0.01)


def test_line_scanners_and_depth_cameras_are_no_lidars():
    whole = scan_at([0] * 6)
    assert whole.is_lidar
    assert scan_at([0] * 6, Lidar()).is_lidar
    ahead = whole.points[whole.points[:, 0] > np.abs(whole.points[:, 1:]).max(axis=1)]
    camera = Scan(0, "depth", whole.mount, ahead)
    upright = [line_scan(WORLD, laser, np.eye(4), 0, 0, 0) for laser in SEGWAY_LASERS]
    blank = Scan(0, "blank", whole.mount, np.full((999, 3), np.nan, np.float32))
    assert not any(scan.is_lidar for scan in (camera, *upright, blank))
    assert view_of(camera) is view_of(*upright) is None
    # A solid-state lidar is as narrow, but reaches further or times its points.
    assert Scan(0, "far", whole.mount, 10 * ahead).is_lidar
    assert Scan(0, "timed", whole.mount, ahead, times_s=np.linspace(0, 0.1, len(ahead))).is_lidar
