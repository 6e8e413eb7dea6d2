"""The layout of the map file, described in docs/maps.md. It holds numbers and text, never code."""

import json
from dataclasses import asdict
from functools import cache, lru_cache
from typing import Any

import numpy as np

from catslam_ros.appearance.patches import SUMMARY_SIZE, TOKEN_WIDTH
from catslam_ros.geometry.camera import Camera, Rig

VERSION = 3
FIRST_WITH_CHECKSUMS = 3

_ADDED = {
    1: """
CREATE TABLE meta (key TEXT PRIMARY KEY, value TEXT NOT NULL);
CREATE TABLE rigs (id INTEGER PRIMARY KEY, cameras TEXT NOT NULL UNIQUE);
CREATE TABLE keyframes (
    id INTEGER PRIMARY KEY, session INTEGER NOT NULL, stamp_ns INTEGER NOT NULL,
    motion TEXT NOT NULL, odom_from_base BLOB NOT NULL,
    parent INTEGER, parent_from_base BLOB, covariance BLOB, words BLOB NOT NULL
);
CREATE TABLE poses (keyframe INTEGER PRIMARY KEY, map_from_base BLOB NOT NULL);
CREATE TABLE views (
    keyframe INTEGER PRIMARY KEY, rig INTEGER NOT NULL, motion_covariance BLOB,
    pixels BLOB NOT NULL, cameras BLOB NOT NULL, descriptors BLOB NOT NULL, thumbnail BLOB NOT NULL
);
CREATE TABLE landmarks (
    keyframe INTEGER PRIMARY KEY, points BLOB NOT NULL, descriptors BLOB NOT NULL,
    eyes BLOB NOT NULL, pixel_rad REAL NOT NULL
);
CREATE TABLE clouds (
    keyframe INTEGER PRIMARY KEY, points BLOB NOT NULL, reflectance BLOB NOT NULL,
    origins BLOB NOT NULL, origin_rows BLOB NOT NULL, colours BLOB NOT NULL
);
CREATE TABLE stereo_clouds (
    keyframe INTEGER PRIMARY KEY, points BLOB NOT NULL, reflectance BLOB NOT NULL,
    origins BLOB NOT NULL, origin_rows BLOB NOT NULL, colours BLOB NOT NULL
);
CREATE TABLE closures (
    query INTEGER NOT NULL, match INTEGER NOT NULL, log_odds REAL NOT NULL,
    reversed INTEGER NOT NULL, method TEXT NOT NULL, inliers INTEGER NOT NULL,
    metric INTEGER NOT NULL, match_from_query BLOB NOT NULL, covariance BLOB NOT NULL,
    accepted INTEGER NOT NULL, PRIMARY KEY (query, match)
);
""",
    2: """
CREATE TABLE patches (
    keyframe INTEGER PRIMARY KEY, summary BLOB NOT NULL, grids BLOB NOT NULL,
    brightness BLOB NOT NULL, tokens BLOB NOT NULL
);
CREATE TABLE revisits (
    keyframe INTEGER PRIMARY KEY, id INTEGER NOT NULL UNIQUE, keyframe_from_base BLOB NOT NULL
);
CREATE TABLE revisit_clouds (
    keyframe INTEGER PRIMARY KEY, points BLOB NOT NULL, reflectance BLOB NOT NULL,
    origins BLOB NOT NULL, origin_rows BLOB NOT NULL, colours BLOB NOT NULL
);
""",
    3: """
CREATE TABLE checksums (
    key NOT NULL, name TEXT NOT NULL, crc INTEGER NOT NULL, PRIMARY KEY (key, name)
) WITHOUT ROWID;
CREATE TABLE factors (
    keyframe INTEGER NOT NULL, number INTEGER NOT NULL, kind TEXT NOT NULL, in_base BLOB NOT NULL,
    in_map BLOB NOT NULL, information BLOB NOT NULL, PRIMARY KEY (keyframe, number)
);
CREATE TABLE geo_poses (
    keyframe INTEGER PRIMARY KEY, latitude REAL NOT NULL, longitude REAL NOT NULL, altitude_m REAL,
    heading_rad REAL NOT NULL, sigma_m REAL NOT NULL, sigma_rad REAL NOT NULL,
    planar INTEGER NOT NULL
);
CREATE TABLE rolls (keyframe INTEGER PRIMARY KEY, rolls_deg BLOB NOT NULL);
CREATE TABLE grids (
    id INTEGER PRIMARY KEY, settings TEXT NOT NULL, as_of INTEGER NOT NULL, layout TEXT NOT NULL,
    level_from_map BLOB NOT NULL, cells BLOB NOT NULL
);
CREATE TABLE misses (
    keyframe INTEGER NOT NULL, cloud TEXT NOT NULL, points BLOB NOT NULL,
    origin_rows BLOB NOT NULL, PRIMARY KEY (keyframe, cloud)
);
""",
}
"""The tables that each format adds. A writer creates any that its file lacks.

A new table needs nothing more for its rows to be checksummed, checked and salvaged.
"""

POSE_COLUMNS = (
    "odom_from_base", "map_from_base", "parent_from_base", "keyframe_from_base", "match_from_query",
    "level_from_map",
)  # fmt: skip
_ARRAYS: dict[str, tuple[str, tuple[int, ...]]] = {
    **dict.fromkeys(POSE_COLUMNS, ("<f8", (4, 4))),
    **dict.fromkeys(("covariance", "motion_covariance"), ("<f8", (6, 6))),
    **dict.fromkeys(("in_base", "in_map"), ("<f8", (3,))),
    **dict.fromkeys(("points", "origins"), ("<f4", (-1, 3))),
    **dict.fromkeys(("reflectance", "positions", "rolls_deg"), ("<f4", (-1,))),
    **dict.fromkeys(("cameras", "origin_rows", "brightness", "cells"), ("u1", (-1,))),
    "information": ("<f8", (3, 3)),
    "words": ("<u2", (-1,)),
    "pixels": ("<f4", (-1, 2)),
    "descriptors": ("u1", (-1, 32)),
    "eyes": ("<f8", (2, 3)),
    "colours": ("u1", (-1, 4)),
    "summary": ("i1", (SUMMARY_SIZE,)),
    "grids": ("u1", (-1, 2)),
    "tokens": ("i1", (-1, TOKEN_WIDTH)),
    "weights": ("<f2", (-1,)),
}
"""The type and shape of the array in a blob, by the name of its column in any table."""

_KEYFRAME_COLUMNS = "keyframe", "parent", "query", "match"
"""In any table, these name a keyframe. Merging renumbers them, and salvage follows them."""

_LOG_TABLES = """
CREATE TABLE frames (
    keyframe INTEGER NOT NULL, stamp_ns INTEGER NOT NULL, odom_from_base BLOB NOT NULL
);
CREATE TABLE hypotheses (
    query INTEGER PRIMARY KEY, position REAL NOT NULL, log_odds REAL NOT NULL,
    reversed INTEGER NOT NULL
);
CREATE TABLE evidence (query INTEGER PRIMARY KEY, found_by TEXT NOT NULL);
CREATE TABLE refusals (query INTEGER PRIMARY KEY, standing TEXT NOT NULL, reason TEXT NOT NULL);
CREATE TABLE beliefs (query INTEGER PRIMARY KEY, positions BLOB NOT NULL, weights BLOB NOT NULL);
CREATE TABLE masks (
    keyframe INTEGER NOT NULL, camera TEXT NOT NULL, share REAL NOT NULL, picture BLOB NOT NULL
);
"""


def statements(is_log: bool) -> dict[str, str]:
    """The SQL that creates each table of today's format, by name."""
    return _by_name("".join(_ADDED.values()) + (_LOG_TABLES if is_log else ""))


def tables_of(version: int) -> set[str]:
    return {name for added in range(1, version + 1) for name in _by_name(_ADDED[added])}


def keyframe_columns(columns: tuple[str, ...]) -> list[str]:
    return [name for name in columns if name in _KEYFRAME_COLUMNS]


def index_columns(table: str, columns: tuple[str, ...]) -> list[str]:
    """All that hold the index of a keyframe or of a revisit, with the row's own first."""
    return ["id"] * (table in ("keyframes", "revisits")) + keyframe_columns(columns)


def _by_name(script: str) -> dict[str, str]:
    return {sql.split()[2]: sql.strip() for sql in script.split(";") if sql.strip()}


def pack(column: str, value: Any) -> Any:
    """A value as it is stored. SQLite would make a blob of a NumPy scalar."""
    if isinstance(value, np.ndarray | tuple):
        return np.asarray(value, _ARRAYS[column][0]).tobytes()
    return value.item() if isinstance(value, np.generic) else value


def unpack(columns: tuple[str, ...], row: tuple[Any, ...]) -> tuple[Any, ...]:
    """A stored row, with its blobs as arrays."""
    values = list(row)
    for at, (dtype, shape) in _arrays_among(columns):
        if row[at] is not None:
            values[at] = np.frombuffer(row[at], dtype).reshape(shape).copy()
    return tuple(values)


@cache
def _arrays_among(columns: tuple[str, ...]) -> list[tuple[int, tuple[str, tuple[int, ...]]]]:
    return [(at, _ARRAYS[name]) for at, name in enumerate(columns) if name in _ARRAYS]


@lru_cache(16)
def rig_to_json(rig: Rig) -> str:
    cameras = [{k: np.asarray(v).tolist() for k, v in asdict(camera).items()} for camera in rig]
    return json.dumps(cameras)


@lru_cache(16)
def rig_from_json(text: str) -> Rig:
    def frozen(value: Any) -> Any:
        return tuple(value) if isinstance(value, list) else value

    return tuple(Camera(**{k: frozen(v) for k, v in item.items()}) for item in json.loads(text))
