"""Dense stereo on Middlebury, and the quality and cost of the simulated demo's maps.

    CATSLAM_DATA=DIR ./run python benchmarks/mapping.py [MAP.catslam]...

Any maps that are named are measured as well.
"""

import tempfile
import time
from contextlib import closing
from pathlib import Path

import cv2
import numpy as np
from common import argument_parser, data_folder, drive_start

from catslam_ros.cli.run import run
from catslam_ros.config import Config
from catslam_ros.graph.components import anchored_keyframes
from catslam_ros.mapping import quality
from catslam_ros.mapping.dense_stereo import disparities
from catslam_ros.mapping.floor_grids import MAX_CELLS, draw_floors
from catslam_ros.offline import products
from catslam_ros.runtime.resources import use_one_thread
from catslam_ros.simulation.scenarios import simulate
from catslam_ros.sources.datasets.rig_writer import write_rig_folder
from catslam_ros.storage.map_reader import MapReader
from catslam_ros.storage.results import MAP_FILE

REPEATS = 20


def middlebury(folder: Path) -> None:
    for scene in "cone", "teddy":
        names = "im2", "im6", "disp2"
        left, right, truth = (cv2.imread(str(folder / scene / f"{name}.png"), 0) for name in names)
        found = disparities(left, right)
        valid = np.isfinite(found)
        wrong = np.abs(found - truth / 4)[valid & (truth > 0)] > 1
        print(f"{scene}: {valid.mean():.1%} valid, {wrong.mean():.1%} of those off by over a pixel")
    left, right = (cv2.resize(image, (512, 384)) for image in (left, right))
    started_s = time.process_time()
    for _ in range(REPEATS):
        disparities(left, right)
    print(f"512x384: {1000 * (time.process_time() - started_s) / REPEATS:.1f} ms of CPU")


def saved_map(path: Path) -> None:
    with closing(MapReader(path)) as saved:
        places = anchored_keyframes(products.relaxed_summaries(saved), saved.closures())
        started_s = time.process_time()
        draw_floors(Config().mapping, MAX_CELLS, products.keyframe_clouds(saved, places))
        drawn_s = time.process_time()
        found = quality.measure(places, saved.cloud)
    print(
        f"{path}: {len(places)} keyframes, {1000 * (drawn_s - started_s) / len(places):.1f} ms "
        f"each to draw; {len(found.after)} patches in {time.process_time() - drawn_s:.2f} s"
    )
    for stage, patches in ("before", found.before), ("after", found.after):
        for row, (angle_deg, offset_m) in quality.table(patches).items() if patches else ():
            print(f"  {stage:6} {row:18} {angle_deg:5.2f} deg {100 * offset_m:6.1f} cm")


def demo_maps(recording: Path, scratch: Path) -> None:
    for name, source in ("stereo", "stereo"), ("wheels", "external"):
        settings = [f"odometry.source={source}"]
        run(recording, scratch / name, odometry=recording / "odometry.tum", settings=settings)
        saved_map(scratch / name / MAP_FILE)


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("maps", metavar="MAP.catslam", type=Path, nargs="*")
    options = parser.parse_args()
    use_one_thread()
    middlebury(data_folder() / "middlebury")
    drive = drive_start(simulate("demo"), 4 if options.quick else None)
    with tempfile.TemporaryDirectory() as folder:
        write_rig_folder(Path(folder, "demo"), drive.sensors, drive.events())
        demo_maps(Path(folder, "demo"), Path(folder))
    for path in options.maps:
        saved_map(path)


if __name__ == "__main__":
    main()
