"""Maps that last: growth over 50 laps, kills, and opening a large map. All simulated.

./run python benchmarks/lasting_maps.py [laps] [kills] [opening]
"""

import multiprocessing
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
from common import argument_parser, drive_start, resident_mb
from support.factories import make_closure
from support.keyframe_maker import KeyframeMaker

from catslam_ros.config import Config
from catslam_ros.geometry import poses
from catslam_ros.pipeline.slam import Slam
from catslam_ros.records.closures import Closure, ClosureUpdate
from catslam_ros.records.keyframes import Keyframe, OdometryEdge
from catslam_ros.records.stages import DescribedFrame, KeyframeResult, LastKeyframe, Serial
from catslam_ros.runtime.resources import use_one_thread
from catslam_ros.simulation.scenarios import Drive, simulate
from catslam_ros.sources.datasets.rig_writer import write_rig_folder
from catslam_ros.storage.map_reader import MapReader
from catslam_ros.storage.map_writer import MapWriter
from catslam_ros.storage.vocabulary_file import read_vocabulary

WORDS = read_vocabulary()


def steps(
    drive: Drive, rows: list[int], odometry: np.ndarray
) -> Iterator[tuple[int, DescribedFrame]]:
    """Each keyframe with its row in the drive. Only keyframes are rendered."""
    quantiser = KeyframeMaker(Config(), WORDS, drive.rig)
    for number, (row, pose) in enumerate(zip(rows, odometry, strict=True)):
        stamp_ns = int(drive.stamps_ns[number])
        if quantiser.is_due(stamp_ns, pose):
            keyframe = quantiser.describe(
                replace(drive.frame(row), stamp_ns=stamp_ns), pose, "metric"
            )
            yield row, DescribedFrame(stamp_ns, pose, keyframe, serial=Serial(1, 0, number))


def error_m(closure: Closure, truth: dict[int, np.ndarray]) -> float:
    true = poses.invert(truth[closure.match]) @ truth[closure.query]
    return poses.distance_m(poses.invert(true) @ closure.match_from_query)


def laps(folder: Path, quick: bool) -> None:
    """Time and the share that close a loop are of the last two laps."""
    marks = [1, 2] if quick else [5, 10, 20, 50]
    drive = drive_start(simulate("indoor", 1, laps=marks[-1]), 20 if quick else None)
    path, lap_rows = folder / "laps.catslam", len(drive) / marks[-1]
    truth, costs, closed = {}, [], []
    worst_m = 0
    print("lap  kept  file MB  memory MB  ms/keyframe  closed  worst m")
    with closing(Slam(Config(), WORDS, map_path=path)) as slam:
        for row, frame in steps(drive, list(range(len(drive))), drive.odometry):
            started = time.process_time()
            result = slam.process(frame).result
            costs.append(time.process_time() - started)
            truth[result.keyframe] = drive.truth[row]
            closed.append(len(result.closures.accepted))
            worst_m = max([worst_m, *(error_m(c, truth) for c in result.closures.accepted)])
            if marks and row >= marks[0] * lap_rows - 5:
                saved, recent = slam.pose_graph.map, slice(-2 * len(costs) // marks[0], None)
                pages, size = (saved.db.rows(f"PRAGMA page_{n}")[0][0] for n in ("count", "size"))
                print(
                    f"{marks.pop(0):3} {len(saved.indices()):5} {pages * size / 1e6:8.1f} "
                    f"{resident_mb():10.0f} {1e3 * np.mean(costs[recent]):12.1f} "
                    f"{np.mean(closed[recent]):7.2f} {worst_m:8.2f}",
                    flush=True,
                )


def made_keyframes(frames: int) -> list[Keyframe]:
    drive = simulate("town")
    return [
        frame.keyframe for _, frame in steps(drive, list(range(frames)), drive.odometry[:frames])
    ]


def _open(path: Path) -> None:
    use_one_thread()
    started = time.perf_counter()
    slam = Slam(Config(), WORDS, map_path=path)
    ready_s = time.perf_counter() - started
    count = len(slam.pose_graph.map.indices())
    print(f"{count} keyframes ready in {ready_s:.1f} s and {resident_mb():.0f} MB")


def opening(folder: Path, quick: bool) -> None:
    """50,000 full-size keyframes, of which the last 5,000 close loops."""
    count = 100 if quick else 50_000
    keyframes = made_keyframes(5 if quick else 100)
    path = folder / "large.catslam"
    rng = np.random.default_rng(0)
    lap = count * 9 // 10
    pose = np.eye(4)
    noise = 1e-4 * np.eye(6)
    stride = poses.from_planar(0.5, 0, 2 * np.pi / lap)
    with closing(MapWriter(path, Config(), WORDS.identity)) as writer:
        for index in range(count):
            words = np.unique(rng.integers(0, len(WORDS), 740)).astype(np.uint16)
            keyframe = replace(
                keyframes[index % len(keyframes)],
                index=index,
                odom_from_base=pose,
                words=words,
            )
            closure = make_closure(index, index - lap, inliers=99, covariance=noise)
            edge = OdometryEdge(index - 1, stride, noise) if index else None
            result = KeyframeResult(
                index,
                ClosureUpdate((closure,) * (index >= lap)),
                pose,
                noise,
                False,
                odometry_edge=edge,
            )
            writer.add(keyframe, result, LastKeyframe.of(keyframe, Serial()))
            pose = pose @ stride
    opener = multiprocessing.get_context("spawn").Process(target=_open, args=(path,))
    opener.start()
    opener.join()
    if opener.exitcode:
        sys.exit("the map did not open")


def kills(folder: Path, quick: bool) -> None:
    """Kill `catslam run` and all its processes, by turns with and without --ros."""
    drive, rng, counts = folder / "drive", np.random.default_rng(0), []
    town = drive_start(simulate("town"), 30 if quick else None)
    write_rig_folder(drive, town.sensors, town.events())
    for trial in [1] if quick else range(50):
        out = folder / f"kill{trial}"
        command = ["catslam", "run", drive, "--odometry", drive / "odometry.tum", "--out", out]
        with subprocess.Popen(
            command + ["--ros"] * (trial % 5 == 0), start_new_session=True
        ) as run:
            while not (out / "map.catslam").exists():
                if run.poll() is not None:
                    sys.exit("`catslam run` ended with no map")
                time.sleep(0.01)
            time.sleep(rng.uniform(0, 3 if trial % 5 == 0 else 1))
            with closing(MapReader(out / "map.catslam")) as saved:
                before = len(saved.indices())
            os.killpg(run.pid, signal.SIGKILL)
        with closing(MapReader(out / "map.catslam")) as saved:
            saved.check_whole()
            assert saved.db.rows("PRAGMA integrity_check") == [("ok",)]
            counts.append((before, len(saved.indices())))
    before, after = np.transpose(counts)
    print(
        f"{len(counts)} maps open, of {min(after)} to {max(after)} keyframes; "
        f"{sum(after < before)} lost any"
    )


if __name__ == "__main__":
    use_one_thread()
    parts = {part.__name__: part for part in (laps, kills, opening)}
    parser = argument_parser(__doc__)
    parser.add_argument("parts", nargs="*")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()}; choose from {', '.join(parts)}")
    for name in options.parts or parts:
        with tempfile.TemporaryDirectory() as scratch:
            parts[name](Path(scratch), options.quick)
