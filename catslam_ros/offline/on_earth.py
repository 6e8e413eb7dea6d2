"""A run's trajectory and a map's keyframes as latitude and longitude."""

import json
import logging
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.errors import CatslamError
from catslam_ros.formats.drafts import write_text
from catslam_ros.formats.gnss_files import write_wgs84
from catslam_ros.geometry.poses import invert
from catslam_ros.gnss.placing import Placing
from catslam_ros.graph.components import components_of
from catslam_ros.records.closures import Closure
from catslam_ros.records.keyframes import KeyframeSummary
from catslam_ros.storage.drive_log import RunReader

log = logging.getLogger(__name__)


def placings(kept: Sequence[KeyframeSummary], closures: Sequence[Closure]) -> dict[int, Placing]:
    """By the index of each keyframe whose part of the map has a tie."""
    if not any(summary.geo_pose for summary in kept):
        return {}
    components = components_of(kept, closures)
    tied = defaultdict(list)
    for summary in kept:
        if summary.geo_pose and summary.index in components.tree_of:
            tied[components.label(summary.index)].append(summary)
    by_label = {label: Placing(own) for label, own in tied.items()}
    labels = {index: components.label(index) for index in components.tree_of}
    return {index: by_label[label] for index, label in labels.items() if label in by_label}


def write_trajectory(path: Path, saved: RunReader, own_stamps_ns: Mapping[int, int]) -> None:
    """Of the frames that have a place on Earth. With none, no file is written."""
    by_index = placings(saved.kept, saved.map.closures())
    if not (by_index or any(summary.geo_pose for summary in saved.summaries)):
        return
    stamps_ns, odom_from_base, map_from_base = saved.frames
    rows = saved.keyframe_of_frames
    nearest = saved.nearest_kept[rows]
    positions = _between_keyframes(saved)
    places = np.full((len(rows), 3), np.nan)
    owners = [by_index.get(index) for index in nearest.tolist()]
    for placing in set(filter(None, owners)):
        is_own = np.array([owner is placing for owner in owners])
        places[is_own] = placing.places(nearest[is_own], positions[is_own])
    # A robot that the map has not placed still has its fixes.
    for row in np.unique(rows[[owner is None for owner in owners]]).tolist():
        if (summary := saved.summaries[row]).geo_pose:
            at = np.arange(*rows.searchsorted([row, row + 1]))
            moved = summary.map_from_base @ invert(odom_from_base[at[0]]) @ odom_from_base[at]
            places[at] = Placing([summary]).places(nearest[at], moved[:, :3, 3])
    is_placed = ~np.isnan(places[:, 0])
    if missing := np.count_nonzero(~is_placed):
        log.warning("%d of the %d poses have no place on Earth", missing, len(map_from_base))
    own_ns = [own_stamps_ns.get(ns, ns) for ns in stamps_ns[is_placed].tolist()]
    write_wgs84(path, own_ns, places[is_placed])


def _between_keyframes(saved: RunReader) -> Array:
    """Each frame's position, with its share of the correction that the next keyframe brings."""
    _, odom_from_base, map_from_base = saved.frames
    rows = saved.keyframe_of_frames
    later = np.minimum(rows + 1, len(saved.indices) - 1)
    is_kept = saved.nearest_kept == saved.indices
    parents = np.array([s.odometry_edge.parent if s.odometry_edge else -1 for s in saved.summaries])
    follows = is_kept[later] & (parents[later] == saved.indices[rows])
    odometry = saved.odom_from_keyframes
    from_later = saved.map_from_keyframes[later] @ invert(odometry[later]) @ odom_from_base
    since_m, until_m = (
        np.linalg.norm((odom_from_base - odometry[at])[:, :3, 3], axis=1) for at in (rows, later)
    )
    shares = follows * since_m / np.maximum(since_m + until_m, 1e-9)
    ours = map_from_base[:, :3, 3]
    return np.asarray(ours + shares[:, None] * (from_later[:, :3, 3] - ours))


def write_geojson(
    path: Path, map_file: Path, kept: Sequence[KeyframeSummary], closures: Sequence[Closure]
) -> int:
    """A line for each unbroken drive, as in RFC 7946. Returns the number of keyframes in them."""
    if not (by_index := placings(kept, closures)):
        raise CatslamError(
            f"{map_file} has no place on Earth; make it with --gnss or gnss:=, or drive it again "
            "with a receiver"
        )
    place_of: dict[int, Array] = {}
    for placing in set(by_index.values()):
        own = [summary for summary in kept if by_index.get(summary.index) is placing]
        indices = np.array([summary.index for summary in own])
        places = placing.places(indices, np.array([each.map_from_base[:3, 3] for each in own]))
        place_of |= {s.index: p for s, p in zip(own, places, strict=True) if not np.isnan(p[0])}
    placed = [summary for summary in kept if summary.index in place_of]
    if left_out := len(kept) - len(placed):
        log.warning("left out %d keyframes, which no fix or closure puts on Earth", left_out)
    parents = np.array([s.odometry_edge.parent if s.odometry_edge else -1 for s in placed])
    is_break = parents != [-2, *(summary.index for summary in placed[:-1])]
    # A line that crossed the date line would be drawn round the world.
    is_break[1:] |= np.abs(np.diff([place_of[summary.index][1] for summary in placed])) > 180
    drives = is_break.cumsum()
    features = []
    for _, group in groupby(zip(drives, placed, strict=True), lambda pair: pair[0]):
        own = [summary for _, summary in group]
        features.append(_feature(own, np.array([place_of[summary.index] for summary in own])))
    write_text(path, json.dumps({"type": "FeatureCollection", "features": features}) + "\n")
    return len(placed)


def _feature(own: list[KeyframeSummary], places: Array) -> dict[str, Any]:
    points = np.column_stack([places[:, 1::-1].round(9), places[:, 2].round(3)])
    coordinates = points[:, : 2 if np.isnan(points).any() else 3].tolist()
    geometry = {"type": "LineString", "coordinates": coordinates}
    properties = {
        "session": int(own[0].session),
        "first_keyframe": int(own[0].index),
        "start_s": own[0].stamp_ns / 1e9,
        "end_s": own[-1].stamp_ns / 1e9,
    }
    if len(own) == 1:
        geometry = {"type": "Point", "coordinates": coordinates[0]}
    return {"type": "Feature", "geometry": geometry, "properties": properties}
