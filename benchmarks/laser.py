"""The cost and the accuracy of laser SLAM on three real CARMEN logs.

    CATSLAM_DATA=FOLDER ./run python benchmarks/laser.py [NAME...]

The CPU is that of `Slam` with a map file, on all threads. Parsing, imports and compiling are left
out. Each log runs twice: as on a robot, and with the drive log that `catslam run` adds.
"""

import gc
import logging
import tempfile
import time
from contextlib import closing
from pathlib import Path

import numpy as np
from common import argument_parser, data_folder, resident_mb
from support.relations import relation_errors

from catslam_ros.config import Config
from catslam_ros.offline import playback
from catslam_ros.pipeline.slam import Slam
from catslam_ros.runtime.resources import release_freed, use_one_thread
from catslam_ros.sources.recording import open_recording
from catslam_ros.storage.drive_log import RunReader
from catslam_ros.storage.vocabulary_file import vocabulary_for

LOGS = "intel-lab", "fr079", "mit-killian"
WARM_UP_EVENTS, QUICK_EVENTS = 4000, 1000


def drive(recording, events, map_path, logged):
    """The CPU seconds in all, and in each tenth the milliseconds a scan and the MB at its end."""
    config = playback.resolve(Config(), recording)
    slam = Slam(config, vocabulary_for("", has_camera=False), recording.sensors, map_path, logged)
    gc.collect()
    release_freed()
    tenths = []
    started_s = time.process_time()
    with closing(slam):
        for rows in np.array_split(np.arange(len(events)), 10):
            part = events[rows[0] : rows[-1] + 1]
            before_s = time.process_time()
            scans = sum(len(slam.add(event)) for event in part)
            tenths.append((1e3 * (time.process_time() - before_s) / max(scans, 1), resident_mb()))
        slam.flush()
    return time.process_time() - started_s, tenths


def measure(folder, scratch, quick):
    recording = open_recording(next(folder.glob("*.clf*")))
    events = list(recording.events_with_odometry())[: QUICK_EVENTS if quick else None]
    gc.freeze()  # A robot holds no such list for the collector to walk.
    drive(recording, events[:WARM_UP_EVENTS], scratch / "warm.catslam", logged=True)
    plain_s, tenths = drive(recording, events, scratch / "plain.catslam", logged=False)
    logged_s, _ = drive(recording, events, scratch / "logged.catslam", logged=True)
    with closing(RunReader(scratch / "logged.catslam")) as saved:
        used_ns, _, path = saved.frames
        counts = f"{len(used_ns)} scans, {len(saved.stamps_ns)} keyframes"
        print(f"{folder.name}: {counts}, {len(saved.closures())} closures")
    stamps_ns = np.array([recording.own_stamps_ns.get(ns, ns) for ns in used_ns.tolist()])
    errors = relation_errors(stamps_ns, path, next(folder.glob("*.relations")))
    print(f"  CPU {plain_s:.2f} s, and {logged_s:.2f} s with the drive log")
    print("  ms a scan, by tenths:", *(f"{cpu_ms:5.2f}" for cpu_ms, _ in tenths))
    print("  RSS in MB, by tenths:", *(f"{size_mb:5.0f}" for _, size_mb in tenths))
    print(
        f"  error {errors.metres.mean():.3f} m and {errors.degrees.mean():.2f} degrees, "
        f"at most {errors.metres.max():.2f} m, over {errors.scored:.1%} of the relations"
    )


def main():
    parser = argument_parser(__doc__)
    parser.add_argument("names", nargs="*", default=LOGS, help="folders with a log and relations")
    options = parser.parse_args()
    use_one_thread()
    logging.disable(logging.WARNING)
    for name in options.names[: 1 if options.quick else None]:
        with tempfile.TemporaryDirectory() as scratch:
            measure(data_folder() / name, Path(scratch), options.quick)


if __name__ == "__main__":
    main()
