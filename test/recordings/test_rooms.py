"""One camera indoors, from end to end: hand-held in real rooms, in a corridor, under a ceiling."""

import shutil
from contextlib import closing
from functools import cache

import cv2
import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from scipy.stats import chi2
from support.papered_room import LOOKING_UP, STEP_NS, PaperedRoom, lens, route

from catslam_ros.config import Config
from catslam_ros.evaluation.measures import ate_m
from catslam_ros.geometry import poses
from catslam_ros.geometry.camera import LOOKING_FORWARD
from catslam_ros.pipeline.slam import Slam
from catslam_ros.records.events import Frame, OdometrySample, Sensors
from catslam_ros.runtime.resources import use_one_thread
from catslam_ros.sources.recording import open_recording
from catslam_ros.storage.vocabulary_file import read_vocabulary

DESK, ROOM = "tum-fr1-desk", "arkit-room"


class Run:
    """A run's accepted closures and relaxed path, beside the truth. Arrays have a row a frame."""

    def __init__(self, folder, rig, stamps_ns, images, truth, odometry):
        use_one_thread()
        config = Config().updated({"odometry.source": "external"})
        self.truth, self.odometry, self.times_s = truth, odometry, np.array(stamps_ns) / 1e9
        frames, accepted = [], {}
        with closing(Slam(config, read_vocabulary(), Sensors(rig), folder / "map.catslam")) as slam:
            for stamp_ns, image, pose in zip(stamps_ns, images, odometry, strict=True):
                frames += slam.add(OdometrySample(stamp_ns, tuple(poses.to_xyz_quat(pose))))
                frames += slam.add(Frame(stamp_ns, (image,)))
            frames += slam.flush()
            slam.pose_graph.solve_pending()
            kept, self.path = slam.pose_graph.poses()
        frames = [frame for frame in frames if frame.keyframe]
        for update in (frame.result.closures for frame in frames):
            for closure in update.withdrawn:
                del accepted[closure.query]
            accepted |= {closure.query: closure for closure in update.accepted}
        rows = np.searchsorted(stamps_ns, [frame.stamp_ns for frame in frames])
        self.refused = sum(frame.closure is not None for frame in frames) - len(accepted)
        self.closures, self.kept = list(accepted.values()), rows[kept]
        self.queries, self.matches = rows[[(c.query, c.match) for c in self.closures]].T
        measured = np.array([closure.match_from_query for closure in self.closures])
        self.true_steps = poses.invert(truth[self.matches]) @ truth[self.queries]
        self.errors = poses.to_motion(poses.invert(measured) @ self.true_steps)
        self.errors_m = np.linalg.norm(self.errors[:, :3], axis=1)
        self.covariances = np.array([closure.covariance for closure in self.closures])

    @property
    def chi_squares(self):
        return np.einsum("ni,nij,nj->n", self.errors, np.linalg.inv(self.covariances), self.errors)

    def coverage(self, near_m, gap_s, heading_deg=180):
        """The share of revisiting frames that are within `near_m` of travel of a closure."""
        places, ahead = self.truth[:, :3, 3], self.truth[:, :3, 0]
        revisits = (
            (np.linalg.norm(places[:, None] - places, axis=2) < near_m)
            & (ahead @ ahead.T >= np.cos(np.radians(heading_deg)) - 1e-9)
            & (self.times_s[:, None] - self.times_s > gap_s)
        ).any(axis=1)
        travel = np.r_[0, np.linalg.norm(np.diff(places, axis=0), axis=1).cumsum()]
        closed = self.queries[self.times_s[self.queries] - self.times_s[self.matches] > gap_s]
        return np.mean(np.abs(travel[revisits, None] - travel[closed]).min(axis=1) <= near_m)


def drifted(truth, sigmas):
    """Odometry whose six errors grow to `sigmas` in a metre."""
    rng, path = np.random.default_rng(1), [np.eye(4)]
    for step in poses.invert(truth[:-1]) @ truth[1:]:
        error = rng.normal(0, np.sqrt(poses.distance_m(step)) * np.array(sigmas))
        turn = step[:3, :3] @ Rotation.from_rotvec(error[3:]).as_matrix()
        path.append(path[-1] @ poses.compose(turn, step[:3, 3] + error[:3]))
    return np.array(path)


@pytest.fixture(scope="module")
def hand_held(data, tmp_path_factory):
    @cache
    def run(name):
        source, folder = data / name, tmp_path_factory.mktemp(name)
        lines = (source / "rgb.txt").read_text().splitlines()
        files = [source / line.split()[1] for line in lines if not line.startswith("#")]
        for file in files[0], source / "camera_info.yaml":
            shutil.copy(file, folder)
        table = np.loadtxt(data / f"truth/{name}.tum")
        truth = poses.from_xyz_quat(table[:, 1:]) @ poses.invert(
            poses.from_xyz_quat(LOOKING_FORWARD)
        )
        return Run(
            folder,
            open_recording(folder).rig,
            [round(1e9 * time_s) for time_s in table[:, 0]],
            (cv2.imread(str(file), cv2.IMREAD_GRAYSCALE) for file in files),
            truth,
            drifted(truth, [0.04] * 3 + [0.006] * 3),
        )

    return run


@pytest.mark.parametrize("name", [DESK, ROOM])
def test_hand_held_closures_are_accurate_and_cover_the_revisits(hand_held, name):
    run = hand_held(name)
    assert np.median(run.errors_m) <= 0.1
    assert run.errors_m.max() < 0.25
    assert run.refused == 0  # A picture on a wall gives no wrong pose for the graph to catch.
    assert run.coverage(near_m=0.5, gap_s=5, heading_deg=25) >= 0.6


@pytest.mark.parametrize("name", [DESK, ROOM])
def test_their_covariance_matches_their_error(hand_held, name):
    run = hand_held(name)
    assert np.mean(run.chi_squares < chi2.ppf(0.99, 6)) >= 0.9
    assert np.median(run.chi_squares) > chi2.median(6) / 4  # No sigma is twice too large.


_LUCKY_ODOMETRY = "this odometry ends within 7 cm by chance, and even exact closures gain only 2 mm"


@pytest.mark.parametrize(
    "name", [DESK, pytest.param(ROOM, marks=pytest.mark.xfail(reason=_LUCKY_ODOMETRY, strict=True))]
)
def test_they_straighten_the_path(hand_held, name):
    run = hand_held(name)
    truth = run.truth[run.kept]
    assert ate_m(run.path, truth) < ate_m(run.odometry[run.kept], truth)


@pytest.fixture(scope="module")
def paper(data):
    files = sorted((data / "kitti-00-loop/image_0").iterdir())[:1500:47]
    photos = [cv2.imread(str(file), cv2.IMREAD_GRAYSCALE) for file in files]
    return np.block([photos[row::8] for row in range(8)])


def wheeled(folder, room, camera, truth):
    images = (room.image(camera, pose) for pose in truth)
    stamps_ns = [STEP_NS * (1 + row) for row in range(len(truth))]
    odometry = drifted(truth, [0.02, 0.02, 0, 0, 0, 0.004])
    return Run(folder, (camera,), stamps_ns, images, truth, odometry)


def test_a_second_lap_of_a_hall_is_measured_to_a_centimetre(paper, tmp_path):
    corners = np.array([(-2, -2), (2, -2), (2, 2), (-2, 2)])
    truth = route([*corners, *(1.1 * corners)])
    run = wheeled(tmp_path, PaperedRoom(paper, (4, 4, 1.3)), lens(), truth)
    assert run.coverage(near_m=1, gap_s=10) >= 0.8
    assert np.median(run.errors_m) < 0.015
    assert np.mean(run.chi_squares < chi2.ppf(0.99, 6)) >= 0.9
    assert np.median(np.linalg.eigvalsh(run.covariances[:, :3, :3])[:, -1]) < 0.05**2


def test_a_ceiling_is_recognised_across_the_path_and_back_along_it(paper, tmp_path, caplog):
    # It crosses its first leg at 90° and at 55°, and then drives that leg the other way.
    corners = [(4, 0), (-4, 0), (-4, 3), (2, 3), (2, -3), (0.5, -3), (-3, 2), (-5, 0.2), (3, 0.2)]
    truth = route(corners, step_m=0.5)
    run = wheeled(tmp_path, PaperedRoom(paper, (14, 9, 2)), lens(LOOKING_UP), truth)
    assert run.coverage(near_m=1, gap_s=10) >= 0.8
    assert run.errors_m.max() < 0.1
    assert np.linalg.norm(run.true_steps[:, :3, 3], axis=1).max() < 2  # The ceiling's height.
    turns_deg = np.degrees([poses.angle_rad(step) for step in run.true_steps])
    for turn_deg in 90, 55, 180:
        assert np.sum(np.abs(turns_deg - turn_deg) < 2) >= 3
    assert not caplog.records
