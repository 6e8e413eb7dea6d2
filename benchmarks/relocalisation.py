"""How often one view places a parked robot in a saved map, and how often wrongly.

    CATSLAM_DATA=FOLDER ./run python benchmarks/relocalisation.py

The first part of each real recording is mapped. Every later keyframe then starts a session of its
own, so nothing but its image can place it. Errors are relative to the matched keyframe.
"""

import tempfile
from contextlib import closing
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np
from common import argument_parser, data_folder

from catslam_ros.config import Config
from catslam_ros.formats.tum import read_odometry
from catslam_ros.geometry import poses
from catslam_ros.offline import playback
from catslam_ros.pipeline.slam import Slam
from catslam_ros.runtime.resources import use_one_thread
from catslam_ros.sources.recording import open_recording
from catslam_ros.storage.vocabulary_file import read_vocabulary

RECORDINGS = {"kitti-00-loop": (0.6, 3.0), "euroc-v101-keyframes": (0.5, 0.75)}
"""The share that is mapped, and the distance within which a place counts as mapped."""
SAME_WAY_RAD = np.radians(30)


def measure(data, name, share, near_m, most_frames):
    recording = open_recording(data / name, data / name / "odometry.tum")
    config, vocabulary = playback.resolve(Config(), recording), read_vocabulary()
    track = read_odometry(data / "truth" / f"{name}.tum")
    described = islice(playback.describe(recording, config, vocabulary), most_frames)
    frames = [frame for frame in described if frame.keyframe and track.covers(frame.stamp_ns)]
    camera_from_base = poses.invert(recording.rig[0].base_from_camera)
    truth = np.array([track.at(frame.stamp_ns) @ camera_from_base for frame in frames])
    count, rows = int(share * len(frames)), []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "map.catslam")
        with closing(Slam(config, vocabulary, map_path=path)) as slam:
            for frame in frames[:count]:
                slam.process(frame)
        with closing(Slam(config.updated({"localize": True}), vocabulary, map_path=path)) as slam:
            for number, frame in enumerate(frames[count:], count):
                alone = replace(frame, serial=replace(frame.serial, breaks=number))
                offsets, error = poses.invert(truth[:count]) @ truth[number], (np.nan, np.nan)
                for closure in slam.process(alone).result.closures.accepted:
                    gap = poses.invert(offsets[closure.match]) @ closure.match_from_query
                    error = poses.distance_m(gap), np.degrees(poses.angle_rad(gap))
                is_mapped = any(
                    poses.distance_m(offset) < near_m and poses.angle_rad(offset) < SAME_WAY_RAD
                    for offset in offsets
                )
                rows.append((is_mapped, *error))
    mapped, errors_m, errors_deg = np.transpose(rows)
    placed, mapped = np.isfinite(errors_m), mapped.astype(bool)
    errors = "- | -"
    if placed.any():
        errors = (
            f"{np.nanmedian(errors_m):.2f} m "
            f"| {np.nanmax(errors_m):.2f} m, {np.nanmax(errors_deg):.1f} degrees"
        )
    print(
        f"| {name} | {np.sum(placed & mapped)} of {mapped.sum()} "
        f"| {np.sum(placed & ~mapped)} of {np.sum(~mapped)} | {errors} |"
    )


if __name__ == "__main__":
    quick = argument_parser(__doc__).parse_args().quick
    use_one_thread()
    print("| recording | placed, at mapped places | elsewhere | median error | worst |")
    for name, settings in RECORDINGS.items():
        measure(data_folder(), name, *settings, 30 if quick else None)
