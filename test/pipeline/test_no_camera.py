"""A laser paces the keyframes of a robot with no camera, and they have no image."""

from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from support.ring_world import CORNERS, SENSORS, RingWorld, Wheeled

from catslam_ros.config import Config
from catslam_ros.formats.scan_files import ScanFiles, pack_scan
from catslam_ros.geometry import poses
from catslam_ros.geometry.clouds import Scan
from catslam_ros.odometry.track import OdometryTrack
from catslam_ros.offline import playback
from catslam_ros.pipeline.slam import Slam
from catslam_ros.records.events import Frame
from catslam_ros.sources.datasets.folder import Folder
from catslam_ros.sources.recording import Recording
from catslam_ros.storage.map_reader import MapReader
from catslam_ros.storage.vocabulary_file import vocabulary_for

MOUNT = (0.0, 0.0, 0.3, 0.0, 0.0, 0.0, 1.0)
SCANS, PERIOD_NS, WALL_M = 200, 10**8, 25.0


def drive(folder, start_ns, config):
    """Towards a wall at 1 m/s. The odometry begins ten scans late."""
    track, spans = OdometryTrack(), []
    stamps_ns = [start_ns + number * PERIOD_NS for number in range(SCANS)]
    for number, stamp_ns in enumerate(stamps_ns):
        x_m = (number - 10) / 10
        if x_m >= 0:
            track.add(stamp_ns, (x_m, 0, 0, 0, 0, 0, 1))
        points = np.c_[np.full(40, WALL_M - x_m), np.linspace(-4, 4, 40), np.zeros(40)]
        file = folder / f"{stamp_ns}.bin"
        spans.append((file, 0, file.write_bytes(pack_scan(Scan(stamp_ns, "", MOUNT, points)))))
    laser = ScanFiles("laser", MOUNT, stamps_ns, spans)
    return Recording(folder, Folder("rig", folder, lasers=[laser], odometry=track), None, config)


@pytest.mark.parametrize("model", ["off", Config().detector.model])
def test_keyframes_pass_every_stage_and_the_map_is_continued(tmp_path, caplog, model):
    config = Config().updated({"detector.model": model, "odometry.source": "external"})
    path, counts = tmp_path / "map.catslam", []
    for start_ns in 10**18, 2 * 10**18:
        recording = drive(tmp_path, start_ns, config)
        frames = list(playback.run(recording, config, vocabulary_for("", False), path))
        assert [frame.stamp_ns for frame in frames] == recording.stamps_ns
        assert len(frames) == SCANS - 10
        assert all(frame.result.kept and not frame.closure for frame in frames if frame.keyframe)
        counts.append(sum(bool(frame.keyframe) for frame in frames))
    assert counts[0] == counts[1] == pytest.approx(19 / config.keyframes.spacing_m, rel=0.25)
    assert all("left out 10 of 200" in message for message in caplog.messages)

    with closing(MapReader(path)) as saved:
        saved.check_whole()
        stored = list(saved.summaries())
        assert [each.session for each in stored] == [0] * counts[0] + [1] * counts[1]
        for each in stored[: counts[0]]:
            keyframe = saved.keyframe(each.index)
            assert (keyframe.rig, len(keyframe.features), keyframe.thumbnail) == ((), 0, b"")
            wall = poses.transform(each.map_from_base, saved.cloud(each.index).points)
            assert wall[:, 0] == pytest.approx(WALL_M, abs=1e-2)


def lap(path, has_camera, start, **settings):
    """The last keyframe's result and its true pose, in a ring whose boxes tell the sides apart."""
    world = RingWorld()
    world.boxes = [(1.0, -0.7), (2.5, -0.7), (5.7, 0.8), (3.6, 3.7), (-0.7, 1.2)]
    body = Wheeled(world, start)
    sensors = SENSORS if has_camera else replace(SENSORS, rig=())
    model = "off" if has_camera else "/no/such/model"
    config = Config().updated({"odometry.source": "laser", "detector.model": model} | settings)
    with closing(Slam(config, vocabulary_for("", has_camera), sensors, path)) as slam:
        for goal in [*CORNERS[1:], CORNERS[0]]:
            while body.steer(body.truth, goal):
                events = [e for e in body.events() if has_camera or not isinstance(e, Frame)]
                for frame in (frame for event in events for frame in slam.add(event)):
                    if frame.result:
                        last = frame.result, body.truth
    return last


@pytest.mark.parametrize(
    ("mapped_with_camera", "localize"), [(True, True), (True, False), (False, False)]
)
def test_robots_with_a_camera_and_without_share_a_map(tmp_path, mapped_with_camera, localize):
    path = tmp_path / "map.catslam"
    lap(path, mapped_with_camera, (0, 0, 0))
    result, truth = lap(path, not mapped_with_camera, (1.5, 0.2, 0), localize=localize)
    assert result.anchored
    assert poses.distance_m(result.map_from_base - truth) < 0.1
