"""Joins two maps that were recorded apart, by driving the second's keyframes through the first."""

import logging
import secrets
from bisect import bisect_left
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from catslam_ros.config import Config
from catslam_ros.pipeline.slam import Slam
from catslam_ros.records.keyframes import KeyframeIndex, OdometryEdge, Revisit
from catslam_ros.records.stages import DescribedFrame, KeyframeResult, Serial
from catslam_ros.sessions.map_manager import MapManager
from catslam_ros.storage.map_reader import MapReader
from catslam_ros.storage.map_writer import MapWriter
from catslam_ros.storage.vocabulary_file import read_vocabulary

log = logging.getLogger(__name__)


def merge(second: MapReader, config: Config, map_path: Path) -> Iterator[KeyframeResult]:
    """Add `second` to the map at `map_path`. Yields once for each of its keyframes.

    The second map's relaxed poses serve as its odometry, so its own loops stay closed. They mean
    nothing between two components of its graph, so a session starts wherever the component changes.
    """
    vocabulary = read_vocabulary(config.words.vocabulary)
    places = list(second.places())
    manager = MapManager(config, places, second.closures())
    serial, last_stretch, last_index = Serial(secrets.randbits(62)), None, None
    results: dict[int, KeyframeResult] = {}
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
                DescribedFrame(keyframe.stamp_ns, pose, keyframe, serial=serial)
            ).result
            assert result is not None
            if cloud := second.stereo_cloud(index):
                slam.pose_graph.add_cloud(result, cloud)
            results[index] = result
            yield result
    if next(second.revisits(limit=1), None):
        with closing(MapWriter(map_path, config, vocabulary.identity)) as merged:
            _add_revisits(second, merged, results)


def _add_revisits(second: MapReader, merged: MapWriter, results: dict[int, KeyframeResult]) -> None:
    """`results` has what became of each keyframe of `second`, by its index there.

    Clouds are drawn in the order of their indices, so each revisit gets one between those of the
    keyframes that it came between.
    """
    earlier = list(results)
    follows = [
        results[earlier[max(bisect_left(earlier, revisit.index) - 1, 0)]].keyframe
        for revisit in second.revisits()
    ]

    def shifted(index: int) -> KeyframeIndex:
        return KeyframeIndex(index + bisect_left(follows, index))

    merged.renumber(shifted)
    unplaced = 0
    for count, (revisit, last) in enumerate(zip(second.revisits(), follows, strict=True), 1):
        edge, result = revisit.nearest, results.get(revisit.nearest.parent)
        if result and result.kept:
            edge = replace(edge, parent=shifted(result.keyframe))
        elif result and (near := result.nearest):
            offset = near.parent_from_base @ edge.parent_from_base
            edge = OdometryEdge(shifted(near.parent), offset, near.covariance)
        else:
            unplaced += 1
            continue
        merged.add_revisit(Revisit(KeyframeIndex(last + count), edge, revisit.cloud))
    if unplaced:
        log.warning(
            "left out %d of the %d revisits in %s, whose place in the joined map is not sure",
            *(unplaced, len(follows), second.path),
        )
