"""Joins two maps that were recorded apart, by driving the second's keyframes through the first."""

import secrets
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from catslam_ros.config import Config
from catslam_ros.pipeline.offline import Stages
from catslam_ros.records import KeyframeResult, ProcessedFrame, Serial
from catslam_ros.sessions.map_manager import MapManager
from catslam_ros.storage.map_reader import MapReader
from catslam_ros.storage.vocabulary_file import read_vocabulary


def merge(second: MapReader, config: Config, map_path: Path) -> Iterator[KeyframeResult]:
    """Add `second` to the map at `map_path`. Yields once for each of its keyframes.

    The second map's relaxed poses serve as its odometry, so its own loops stay closed.
    """
    vocabulary = read_vocabulary(config.words.vocabulary)
    manager = MapManager(config, list(second.places()), second.closures())
    source = secrets.randbits(62)
    with closing(Stages(config, vocabulary, map_path)) as stages:
        for index, pose in zip(manager.indices().tolist(), manager.poses(), strict=True):
            if keyframe := second.keyframe(index):
                # The two maps may have been made with different words.
                words = vocabulary.quantise(keyframe.features.descriptors)
                keyframe = replace(keyframe, odom_from_base=pose, words=words)
                serial = Serial(source, breaks=keyframe.session, frame=index)
                _, ack = stages.process(
                    ProcessedFrame(keyframe.stamp_ns, pose, keyframe, serial=serial)
                )
                assert ack.result is not None
                yield ack.result
