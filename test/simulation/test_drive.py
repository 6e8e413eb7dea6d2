from dataclasses import replace

import numpy as np
import pytest
from support.made_recordings import digest

from catslam_ros.geometry import poses
from catslam_ros.records.events import OdometrySample
from catslam_ros.simulation.scenarios import simulate


def test_sensors_run_at_their_own_rates_and_agree_across_processes():
    whole = simulate("demo", laps=1)
    drive = replace(whole, **{k: getattr(whole, k)[:3] for k in ("stamps_ns", "truth", "odometry")})
    events = list(drive.events())
    kinds = [type(event).__name__ for event in events]
    assert kinds[:5] == ["OdometrySample", "Scan", "Scan", "StereoFrame", "Frame"]
    assert [kinds.count(kind) for kind in kinds[:5]] == [21, 42, 42, 9, 3]
    assert np.all(np.diff([event.stamp_ns for event in events]) >= 0)
    wheels = [event.xyz_quat for event in events if isinstance(event, OdometrySample)]
    assert poses.from_xyz_quat(wheels[::10]) == pytest.approx(drive.odometry)
    assert digest(drive.events(processes=2)) == digest(events)


def test_the_segway_moves_smoothly_and_ends_as_it_starts():
    drive = simulate("segway")
    assert drive.truth_at(drive.stamps_ns) == pytest.approx(drive.truth)
    path = drive.truth_at(drive.ticks_ns(20))
    assert path[-1] == pytest.approx(path[0])
    assert np.linalg.norm(np.diff(path[:, :3, 3], 2, axis=0), axis=1).max() * 20**2 < 2  # m/s^2


def test_the_demo_revisits_both_ways():
    truth = simulate("demo").truth
    near = np.linalg.norm(truth[:, None, :2, 3] - truth[:, :2, 3], axis=2) < 1.5
    cosines = np.tril(near, -60) * (truth[:, :2, 0] @ truth[:, :2, 0].T)
    assert np.sum(cosines.max(axis=1) > 0.9) > 35
    assert np.sum(cosines.min(axis=1) < -0.9) > 80
