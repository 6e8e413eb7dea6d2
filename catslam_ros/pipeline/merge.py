"""Joins two maps that were recorded apart, by driving the second's keyframes through the first."""

import secrets
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from catslam_ros.config import Config
from catslam_ros.pipeline.slam import Slam
from catslam_ros.records import KeyframeResult, ProcessedFrame, Serial
from catslam_ros.sessions.map_manager import MapManager
from catslam_ros.storage.map_reader import MapReader
from catslam_ros.storage.vocabulary_file import read_vocabulary


def merge(second: MapReader, config: Config, map_path: Path) -> Iterator[KeyframeResult]:
    """Add `second` to the map at `map_path`. Yields once for each of its keyframes.

    The second map's relaxed poses serve as its odometry, so its own loops stay closed. They mean
    nothing between two components of its graph, so a session starts wherever the component changes.
    """
    vocabulary = read_vocabulary(config.words.vocabulary)
    places = list(second.places())
    manager = MapManager(config, places, second.closures())
    serial, last_stretch, last_index = Serial(secrets.randbits(62)), None, None
    with closing(Slam(config, vocabulary, map_path=map_path)) as slam:
        for place, pose in zip(places, manager.poses(), strict=True):
            index, edge = place.index, place.odometry_edge
            if (keyframe := second.keyframe(index)) is None:
                continue
            stretch = keyframe.session, manager.component(index)
            serial = replace(serial, breaks=serial.breaks + (stretch != last_stretch), frame=index)
            keyframe = replace(
                keyframe,
                odom_from_base=pose,
                # The two maps may have been made with different words.
                words=vocabulary.quantise(keyframe.features.descriptors),
                # The stored edge also allows for gaps, and for keyframes that were not kept.
                motion_covariance=edge.covariance if edge and edge.parent == last_index else None,
            )
            last_stretch, last_index = stretch, index
            result = slam.process(
                ProcessedFrame(keyframe.stamp_ns, pose, keyframe, serial=serial)
            ).result
            assert result is not None
            if result.kept and (cloud := second.stereo_cloud(index)):
                slam.back_end.add_stereo_cloud(result.keyframe, cloud)
            yield result
