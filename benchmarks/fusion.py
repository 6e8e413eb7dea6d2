"""What fusion, calibration and an IMU add to the CPU of the tracker that they are built around.

    CATSLAM_DATA=FOLDER ./run python benchmarks/fusion.py

The bare tracker and the whole stage take turns on the same events, so that a busy machine slows
both alike.
"""

import logging
import time

from common import argument_parser, data_folder

from catslam_ros.config import Config
from catslam_ros.geometry import poses
from catslam_ros.geometry.clouds import Scan
from catslam_ros.odometry.laser.source import LaserOdometry
from catslam_ros.odometry.visual.source import VisualOdometry
from catslam_ros.odometry.wheels import ExternalOdometry
from catslam_ros.offline.playback import resolve
from catslam_ros.pipeline.odometry import OdometryStage
from catslam_ros.records.events import Frame, ImuSample, OdometrySample, PairFrame
from catslam_ros.runtime.resources import use_one_thread
from catslam_ros.runtime.timing import timed
from catslam_ros.sensors.sequencer import Sequencer
from catslam_ros.sources.recording import open_recording

TURN_EVENTS = 100


def bare_tracker(config, sensors):
    """It takes events and gives samples, with no sensor checked against another."""
    sequencer = Sequencer(not sensors.stereo, bool(sensors.stereo))
    wheels = ExternalOdometry(config)
    tracker = VisualOdometry(config, sensors) if sensors.stereo else LaserOdometry(config)

    def add(event):
        for item in [] if isinstance(event, ImuSample) else sequencer.add(event):
            if isinstance(item, OdometrySample):
                (wheels if sensors.stereo else tracker).add(item)
                continue
            with timed({}, "odometry"):
                if isinstance(item, int):
                    motion = tracker.coast(item)
                else:
                    motion = tracker.add(item, wheels.add(item) if sensors.stereo else None)
                xyz_quat = tuple(poses.to_xyz_quat(motion.odom_from_base).tolist())
                OdometrySample(motion.stamp_ns, xyz_quat, motion.covariance)

    return add


def measure(name, recording, most):
    config, sensors = resolve(Config(), recording), recording.sensors
    events = (event for event in recording.events_with_odometry() if not isinstance(event, Frame))
    events = [event for event, _ in zip(events, range(most), strict=False)]
    for event in events:
        if isinstance(event, Scan):  # These are cached, so only the first side would pay.
            assert event.is_planar
            assert event.span_s
    has_imu = bool(sensors.of_kind("imu"))
    stage = OdometryStage(config, bool(sensors.stereo), has_imu)
    if sensors.stereo:
        stage.use_camera(sensors.stereo)
    takers, spent_s = (bare_tracker(config, sensors), stage.substitute), [0.0, 0.0]
    for turn, first in enumerate(range(0, len(events), TURN_EVENTS)):
        for side in (turn % 2, 1 - turn % 2):
            start = time.process_time()
            for event in events[first : first + TURN_EVENTS]:
                takers[side](event)
            spent_s[side] += time.process_time() - start
    steps = sum(isinstance(event, PairFrame | Scan) for event in events)
    bare_ms, fused_ms = (1e3 * each / steps for each in spent_s)
    print(
        f"{name}{' with its IMU' * has_imu}: tracker {bare_ms:.2f} ms a step, stage {fused_ms:.2f} "
        f"ms, ratio {fused_ms / bare_ms:.2f}"
    )


def main():
    most = 300 if argument_parser(__doc__).parse_args().quick else 10**6
    logging.disable(logging.WARNING)
    use_one_thread()
    data = data_folder()
    measure("euroc-mh01-imu", open_recording(data / "euroc-mh01-imu"), most)
    measure("tum-fr1-desk", open_recording(data / "tum-fr1-desk"), most // 10)
    for name in "intel-lab", "fr079":
        measure(name, open_recording(next((data / name).glob("*.clf.bz2"))), most)


if __name__ == "__main__":
    main()
