"""What a saved map gives: its keyframes at their optimised poses, and its cloud and grid."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from itertools import tee
from pathlib import Path

import numpy as np

from catslam_ros.config import Config
from catslam_ros.graph.components import anchored_keyframes
from catslam_ros.mapping.chaining import chain
from catslam_ros.mapping.floor_grids import MAX_CELLS, draw_floors
from catslam_ros.records.keyframes import KeyframeCloud, KeyframeIndex, KeyframeSummary
from catslam_ros.sessions.kept_map import KeptMap
from catslam_ros.storage.map_reader import MapReader
from catslam_ros.storage.map_writer import MapWriter
from catslam_ros.storage.stored_grid import write_stored_grid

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


def keyframe_clouds(
    saved: MapReader, summaries: Sequence[KeyframeSummary]
) -> Iterator[KeyframeCloud]:
    """The clouds of these keyframes and their revisits, oldest first, at these keyframes' poses."""
    poses = {summary.index: summary.map_from_base for summary in summaries}
    for part in saved.keyframe_clouds():
        if part.keyframe in poses:
            yield replace(part, map_from_base=poses[part.keyframe] @ part.keyframe_from_base)


def store_grid(map_file: Path, config: Config) -> None:
    """Draw the floor on which the robot stopped, and have the closed map keep it."""
    with closing(MapReader(map_file)) as saved:
        places = anchored_keyframes(saved.summaries(), saved.closures())
        if not (places and saved.cloud_indices()):
            return
        floors = draw_floors(config.mapping, MAX_CELLS, keyframe_clouds(saved, places))
        identity = saved.vocabulary_identity
    last_m = places[-1].map_from_base[:3, 3]
    with closing(MapWriter(map_file, config, identity)) as writer:
        for grid, _ in floors.values():
            if grid.is_floor_of(last_m):
                write_stored_grid(writer, grid, config.mapping)


def chained_clouds(saved: MapReader) -> Iterator[KeyframeCloud]:
    """The same for a map with no metric keyframe, as far as its scans fit each other."""
    indices = saved.cloud_indices()
    ahead, clouds = tee(filter(None, map(saved.cloud, indices)))
    count = 0
    for map_from_base, cloud in zip(chain(ahead), clouds, strict=False):
        index = KeyframeIndex(count)
        count += 1
        yield KeyframeCloud(index, index, np.eye(4), map_from_base, True, cloud)
    if len(indices) > 1:
        log.warning(
            "the map has no odometry in metres, so %d of its %d clouds were placed by matching "
            "each to the last, with no loop closed; run with --odometry or stereo for a true map",
            count,
            len(indices),
        )
