"""What a saved map gives: its keyframes at their optimised poses, and its cloud and grid."""

import heapq
import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import tee

from catslam_ros.arrays import Pose
from catslam_ros.config import Config
from catslam_ros.geometry.clouds import Cloud
from catslam_ros.mapping.chaining import chain
from catslam_ros.records.keyframes import KeyframeSummary
from catslam_ros.sessions.kept_map import KeptMap
from catslam_ros.storage.map_reader import MapReader

log = logging.getLogger(__name__)


def saved_config(saved: MapReader) -> Config:
    """The settings that the map was begun with, but for any that this release does not know."""
    known = Config().flat()
    return Config().updated(
        {name: value for name, value in saved.settings.items() if name in known}
    )


def relaxed_summaries(saved: MapReader) -> list[KeyframeSummary]:
    """The poses in the file are stale if its writer crashed, so the graph is solved again."""
    summaries = saved.summaries()
    relaxed = KeptMap(summaries, saved.closures()).poses()
    return [
        replace(summary, map_from_base=pose)
        for summary, pose in zip(summaries, relaxed, strict=True)
    ]


def placed_clouds(
    saved: MapReader, summaries: Sequence[KeyframeSummary]
) -> Iterator[tuple[Pose, Cloud]]:
    """The clouds of these keyframes and their revisits, oldest first, with `map_from_base`."""
    poses = {summary.index: summary.map_from_base for summary in summaries}
    kept = ((p.index, p.map_from_base, saved.whole_cloud(p.index)) for p in summaries)
    later = (
        (revisit.index, poses[edge.parent] @ edge.parent_from_base, revisit.cloud)
        for revisit in saved.revisits()
        if (edge := revisit.nearest).parent in poses
    )
    for _, map_from_base, cloud in heapq.merge(kept, later, key=lambda item: item[0]):
        if cloud:
            yield map_from_base, cloud


def chained_clouds(saved: MapReader) -> Iterator[tuple[Pose, Cloud]]:
    """The same for a map with no metric keyframe, as far as its scans fit each other."""
    indices = saved.cloud_indices()
    ahead, clouds = tee(filter(None, map(saved.cloud, indices)))
    count = 0
    for placed in zip(chain(ahead), clouds, strict=False):
        count += 1
        yield placed
    if len(indices) > 1:
        log.warning(
            "the map has no odometry in metres, so %d of its %d clouds were placed by matching "
            "each to the last, with no loop closed; run with --odometry or stereo for a true map",
            count,
            len(indices),
        )
