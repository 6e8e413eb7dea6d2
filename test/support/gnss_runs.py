"""A simulated drive with fixes through every stage, and the measures of how it went."""

from contextlib import closing
from typing import NamedTuple

import numpy as np

from catslam_ros.config import Config
from catslam_ros.geometry import poses
from catslam_ros.geometry.alignment import align
from catslam_ros.offline import on_earth, playback
from catslam_ros.sources.recording import open_recording
from catslam_ros.storage.drive_log import RunReader
from catslam_ros.storage.vocabulary_file import vocabulary_for
from support.made_fixes import rms_m


class Outcome(NamedTuple):
    """In metres."""

    fixes: float
    """The level rms error of the fixes, of trajectory_wgs84.csv, and of what was known live."""
    level: float
    live: float
    up: float
    shape: float
    """The map's rms error at its best alignment."""
    jolt: float
    """The most that map -> odom moved the robot at one keyframe."""
    graph_ms: float
    """CPU time a keyframe."""


def run(drive, folder):
    """Leaves the recording and map.catslam in `folder`."""
    drive.write(folder)
    config = Config().updated({"ros.gnss_antenna_m": list(drive.outing.antenna)})
    recording = open_recording(folder, folder / "odometry.tum", config, gnss=folder / "gnss.csv")
    frames = playback.run(recording, config, vocabulary_for("", False), folder / "map.catslam")
    frames = [frame for frame in frames if frame.result]
    with closing(RunReader(folder / "map.catslam")) as saved:
        on_earth.write_trajectory(folder / "wgs84.csv", saved, {})
        positions = saved.frames[2][:, :3, 3]
    stamps_ns = np.loadtxt(folder / "wgs84.csv", np.int64, delimiter=",", usecols=0)
    errors_m = drive.errors_of(stamps_ns, *np.loadtxt(folder / "wgs84.csv", delimiter=",").T[1:])
    assert len(errors_m) == len(drive.truth)
    live = [(frame.stamp_ns, geo) for frame in frames if (geo := frame.result.geo_pose)]
    live_m = drive.errors_of(
        *zip(*((ns, g.latitude, g.longitude, 0) for ns, g in live), strict=True)
    )
    truth = drive.truth[:, :3, 3] * [1, 1, not drive.outing.is_planar]
    misfits_m = poses.transform(align(truth, positions), positions) - truth
    shown = np.array([frame.result.map_from_base for frame in frames])
    odometry = np.array([frame.odom_from_base for frame in frames])
    expected = shown[:-1] @ poses.invert(odometry[:-1]) @ odometry[1:]
    return Outcome(
        *map(rms_m, (drive.errors_m, errors_m, live_m)),
        float(np.sqrt(np.square(errors_m[:, 2]).mean())),
        float(np.sqrt(np.square(misfits_m).sum(axis=1).mean())),
        float(np.linalg.norm((shown[1:] - expected)[:, :3, 3], axis=1).max()),
        float(np.mean([frame.costs["graph"][1] for frame in frames])),
    )
