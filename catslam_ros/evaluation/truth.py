"""Reads ground truth: TUM poses, KITTI poses, GPS fixes or a match matrix, told by content."""

import logging
import re
from dataclasses import dataclass
from pathlib import Path
from statistics import mode
from typing import Literal

import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.errors import CatslamError
from catslam_ros.formats import text
from catslam_ros.formats.image_files import SUFFIXES, read_grey
from catslam_ros.formats.tum import format_stamp, read_odometry
from catslam_ros.geometry import poses

log = logging.getLogger(__name__)

_FORMS = (
    "give TUM poses (8 numbers a line), KITTI poses (12), GPS (time, latitude, longitude and "
    "perhaps altitude), or a square matrix of 0 and 1"
)
_MAX_GAP_INTERVALS = 3
_MAX_SPEED_M_S = 340.0
_WGS84_RADIUS_M, _WGS84_ECCENTRICITY_SQUARED = 6378137.0, 6.69437999014e-3


@dataclass(frozen=True, eq=False)
class Truth:
    """The content of a ground truth file."""

    path: Path
    kind: Literal["tum", "kitti", "gps", "matrix"]
    values: Array
    """Poses, or the matrix. Those of GPS are east and north, with no height or attitude."""
    stamps_ns: Array | None = None
    """None where there is a row for each input frame."""

    def at_frames(self, stamps_ns: Array) -> Array:
        """The rows for a run's frames. A pose is NaN where the truth has a gap."""
        if self.stamps_ns is None:
            if len(self.values) != len(stamps_ns):
                raise CatslamError(
                    f"{self.path} has {len(self.values)} rows and the run has {len(stamps_ns)} "
                    "frames; give one row for each frame, or a truth with times"
                )
            return self.values
        sampled = _sample(self.stamps_ns, self.values, stamps_ns)
        missing = np.isnan(sampled[:, 0, 3])
        if missing.all():
            raise CatslamError(
                f"{self.path} covers {_span(self.stamps_ns)} and none of the run's frames, "
                f"{_span(stamps_ns)}; put both on one clock"
            )
        if missing.any():
            message = "%s has no truth for %d of %d frames; they are not scored"
            log.warning(message, self.path, missing.sum(), len(missing))
        return sampled


def read_truth(path: Path) -> Truth:
    if path.suffix.lower() in SUFFIXES and path.is_file():
        if (image := read_grey(path, tone=np.asarray)) is None:
            raise CatslamError(f"{path} cannot be decoded; save the matrix as a PNG")
        return _matrix(path, image > image.max() / 2)
    lines = [line.partition("#")[0] for line in text.read_text(path).split("\n")]
    if any(_gps_columns(text.split_fields(line)) for line in lines[:20]):
        return _gps(text.read_table(path, 3, "as its heading says", _gps_columns))
    lines = [line for line in lines if re.match(r"""[\s"']*[-+.]?[0-9]""", line)]
    if lines and all(_is_binary(line) for line in lines):
        # Not `read_table`: a matrix's lines are longer than it allows.
        marks = [np.array([cell[0] == "1" for cell in text.split_fields(line)]) for line in lines]
        if len(set(map(len, marks))) > 1:
            raise CatslamError(f"{path}: the rows differ in length; give a square matrix")
        return _matrix(path, np.array(marks))
    columns = mode(len(text.split_fields(line)) for line in lines[:100] or [""])
    if columns == 8:
        stamps_ns, rows = zip(*read_odometry(path, may_jitter=True).samples(), strict=True)
        return Truth(path, "tum", poses.from_xyz_quat(rows), np.array(stamps_ns))
    if columns == 12:
        return _kitti(path)
    if columns in (3, 4):
        return _gps(text.read_table(path, columns, "'time latitude longitude [altitude]'"))
    raise CatslamError(f"{path} has {columns} numbers a line and is no known truth; {_FORMS}")


def _is_binary(line: str) -> bool:
    cells = set(text.split_fields(line))
    return all(re.fullmatch(r"[01]([.,]0*)?([eE][+-]?0+)?", cell) for cell in cells)


def _matrix(path: Path, marks: Array) -> Truth:
    if marks.shape[0] != marks.shape[1]:
        raise CatslamError(
            f"{path} has {marks.shape[0]} rows of {marks.shape[1]}; "
            "a match matrix needs a row and a column for each frame"
        )
    if marks.mean() > 0.5:
        raise CatslamError(f"{path} marks most pairs; invert it so that a match is 1, or white")
    return Truth(path, "matrix", marks)


def _kitti(path: Path) -> Truth:
    table = text.read_table(path, 12, "a 3x4 pose, row by row")
    rows = table.numbers().reshape(-1, 3, 4)
    rotations = rows[:, :, :3]
    error = np.abs(rotations @ rotations.transpose(0, 2, 1) - np.eye(3)).max(axis=(1, 2))
    if len(bad := np.flatnonzero(error > 0.01)):
        raise CatslamError(f"{path} line {table.lines[bad[0]]} is not a 3x4 pose; {_FORMS}")
    values = poses.compose(rotations, rows[:, :, 3])
    values[~np.isfinite(rows).all(axis=(1, 2))] = np.nan
    return Truth(path, "kitti", values)


def _gps_columns(headings: list[str]) -> list[int]:
    """Those of the time, the latitude and the longitude, if the headings name each once."""
    found = [
        [column for column, name in enumerate(headings) if re.match(pattern, name.lower())]
        for pattern in (
            r".*time|.*stamp|t$",
            r"lat(itude)?(?![a-z])",
            r"(lo?ng?|longitude)(?![a-z])",
        )
    ]
    return [columns[0] for columns in found] if all(len(each) == 1 for each in found) else []


def _gps(table: text.Table) -> Truth:
    is_exchanged = any(names[1].lower().startswith("lon") for names in table.headers)
    named = next(filter(None, map(_gps_columns, table.headers)), None)
    time, *order = named or ([0, 2, 1] if is_exchanged else [0, 1, 2])
    degrees = table.numbers()[:, order]
    fixed = np.isfinite(degrees).all(axis=1) & degrees.any(axis=1)  # Loggers write 0, 0 for none.
    stamps_ns, degrees = np.array(table.stamps_ns(time))[fixed], degrees[fixed]
    if len(stamps_ns) < 2:
        raise CatslamError(f"{table.path} has fewer than two GPS fixes; give a longer log")
    table.check_rising(stamps_ns, np.array(table.lines)[fixed])
    positions = _east_north(*np.radians(degrees).T)
    speeds = (
        np.linalg.norm(np.diff(positions, axis=0), axis=1) / np.diff(stamps_ns) * text.SECOND_NS
    )
    if (np.abs(degrees) > (90, 360)).any() or np.percentile(speeds, 90) > _MAX_SPEED_M_S:
        raise CatslamError(f"{table.path} is not latitude and longitude in degrees; {_FORMS}")
    level = np.tile(np.eye(3), (len(positions), 1, 1))
    return Truth(table.path, "gps", poses.compose(level, positions), stamps_ns)


def _east_north(latitude: Array, longitude: Array) -> Array:
    """Points of the WGS 84 ellipsoid, on the plane that touches it at the first."""
    sin = np.sin(latitude)
    cos = np.cos(latitude)
    turn = longitude - longitude[0]
    normal_m = _WGS84_RADIUS_M / np.sqrt(1 - _WGS84_ECCENTRICITY_SQUARED * sin**2)
    out, east = normal_m * cos * np.cos(turn), normal_m * cos * np.sin(turn)
    polar = normal_m * (1 - _WGS84_ECCENTRICITY_SQUARED) * sin
    north = cos[0] * (polar - polar[0]) - sin[0] * (out - out[0])
    return np.column_stack([east, north, np.zeros(len(east))])


def _sample(stamps_ns: Array, values: Pose, wanted_ns: Array) -> Pose:
    """Interpolated positions with the nearest attitude. Gaps are not bridged."""
    times = (stamps_ns - stamps_ns[0]).astype(float)
    wanted = wanted_ns - stamps_ns[0]
    interval = np.median(np.diff(times)) if len(times) > 1 else 0.0
    nearest = np.searchsorted((times[1:] + times[:-1]) / 2, wanted)
    gaps = np.r_[np.inf, np.diff(times), np.inf][np.searchsorted(times, wanted)]
    bridged = gaps <= _MAX_GAP_INTERVALS * interval
    sampled = values[nearest]
    for axis in range(3):
        sampled[bridged, axis, 3] = np.interp(wanted[bridged], times, values[:, axis, 3])
    sampled[~bridged & (np.abs(times[nearest] - wanted) > interval / 2)] = np.nan
    return np.asarray(sampled)


def _span(stamps_ns: Array) -> str:
    return f"{format_stamp(stamps_ns[0])[:-6]} to {format_stamp(stamps_ns[-1])[:-6]} s"
