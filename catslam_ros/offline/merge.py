"""Joins two maps that were recorded apart, by driving the second's keyframes through the first."""

import logging
import secrets
from bisect import bisect_left
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np

from catslam_ros.appearance import hamming
from catslam_ros.config import Config
from catslam_ros.geometry.alignment import align
from catslam_ros.geometry.poses import transform
from catslam_ros.graph.components import anchored_keyframes
from catslam_ros.pipeline.slam import Slam
from catslam_ros.records.keyframes import (
    Keyframe,
    KeyframeIndex,
    KeyframeSummary,
    OdometryEdge,
    Revisit,
)
from catslam_ros.records.stages import DescribedFrame, KeyframeResult, Serial
from catslam_ros.sessions.kept_map import KeptMap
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
    summaries = second.summaries()
    relaxed = KeptMap(summaries, second.closures())
    components = relaxed.graph.components
    serial = Serial(secrets.randbits(62))
    last_stretch = None
    last: Keyframe | None = None
    results: dict[int, KeyframeResult] = {}
    with closing(Slam(config, vocabulary, map_path=map_path)) as slam:
        for summary, pose in zip(summaries, relaxed.poses(), strict=True):
            index = summary.index
            edge = summary.odometry_edge
            if (keyframe := second.keyframe(index)) is None:
                continue
            stretch = keyframe.session, components.label(index) if index in relaxed.graph else None
            serial = replace(serial, breaks=serial.breaks + (stretch != last_stretch), frame=index)
            overlap = None
            if last and (last.index + 1, last_stretch) == (index, stretch):
                overlap = hamming.count_distinct(
                    last.features.descriptors, keyframe.features.descriptors
                )
            keyframe = replace(
                keyframe,
                overlap=overlap,
                geo_pose=summary.geo_pose,
                odom_from_base=pose,
                # The two maps may have been made with different words.
                words=vocabulary.quantise(keyframe.features.descriptors),
                # The stored edge also allows for gaps, and for keyframes that were not kept.
                motion_covariance=edge.covariance
                if edge and last and edge.parent == last.index
                else None,
                # Up is the same in every map. Positions must wait until the frames are related.
                factors=tuple(factor for factor in keyframe.factors if factor.kind == "gravity"),
            )
            last_stretch, last = stretch, keyframe
            result = slam.process(
                DescribedFrame(keyframe.stamp_ns, pose, keyframe, serial=serial)
            ).result
            assert result is not None
            if cloud := second.stereo_cloud(index):
                slam.pose_graph.add_cloud(result, cloud)
            results[index] = result
            yield result
    has_positions = any(
        factor.kind == "position" for summary in summaries for factor in summary.factors
    )
    if has_positions or next(second.revisits(limit=1), None):
        with closing(MapWriter(map_path, config, vocabulary.identity)) as merged:
            if has_positions:
                _add_positions(summaries, relaxed, merged, results)
            _add_revisits(second, merged, results)


def _add_positions(
    summaries: list[KeyframeSummary],
    second: KeptMap,
    merged: MapWriter,
    results: dict[int, KeyframeResult],
) -> None:
    """Move the second map's position factors into the first's frame, by one rigid transform."""
    anchored = {s.index: s for s in anchored_keyframes(merged.summaries(), merged.closures())}
    pairs = [
        (own, anchored[results[own.index].keyframe])
        for own in summaries
        if second.graph.components.is_anchored(own.index)
        and results[own.index].keyframe in anchored
    ]
    left_out = sum(factor.kind == "position" for own in summaries for factor in own.factors)
    if pairs:
        poses = np.array(
            [(new.map_from_base, second.graph.map_from_base(own.index)) for own, new in pairs]
        )
        # The tips of each pose's axes, since the positions of a straight drive leave the roll open.
        tips = (poses[..., :3, :3].swapaxes(2, 3) + poses[..., None, :3, 3]).swapaxes(0, 1)
        first_from_second = align(*tips.reshape(2, -1, 3))
        rotation = first_from_second[:3, :3]
    for own, new in pairs:
        moved = [
            replace(
                factor,
                in_map=transform(first_from_second, factor.in_map),
                information=rotation @ factor.information @ rotation.T,
            )
            for factor in own.factors
            if factor.kind == "position"
        ]
        merged.set_factors(new.index, (*new.factors, *moved))
        left_out -= len(moved)
    if left_out:
        log.warning("left out %d position factors, of keyframes not kept or not joined", left_out)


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
        edge = revisit.nearest
        result = results.get(revisit.nearest.parent)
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
