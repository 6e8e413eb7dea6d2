"""TUM trajectory files: a row of `time x y z qx qy qz qw` for each pose."""

import logging
import re
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.errors import CatslamError
from catslam_ros.formats.drafts import write_text
from catslam_ros.formats.text import SECOND_NS, Table, read_table
from catslam_ros.geometry.poses import to_xyz_quat
from catslam_ros.odometry.track import OdometryTrack

log = logging.getLogger(__name__)

COLUMNS = ("time", "x", "y", "z", "qx", "qy", "qz", "qw")
MAX_JITTER_NS = 5 * SECOND_NS
"""A log's stamps may step back by this much. More is a stray stamp, or a reset of the clock."""
_TIME = re.compile(r"time|stamp|^ts?$")


def read_odometry(path: Path, may_jitter: bool = False) -> OdometryTrack:
    """Read a track, leaving out and reporting the rows that hold no pose or repeat a time.

    If the stamps `may_jitter`, as a CARMEN log's do, small steps back are sorted out.
    """
    track = OdometryTrack()
    skipped = []
    table = read_table(path, len(COLUMNS), f"'{' '.join(COLUMNS)}'", partial(_pose_columns, path))
    time, *pose = _column_order(table)
    stamps_ns = table.stamps_ns(time)
    rows = table.numbers()[:, pose].tolist()
    samples = list(zip(stamps_ns, table.lines, rows, strict=True))
    if may_jitter and (np.maximum.accumulate(stamps_ns) - stamps_ns).max() <= MAX_JITTER_NS:
        samples.sort()
    for stamp_ns, line, row in samples:
        # Sorting would interleave two drives if the cause is a clock that was reset.
        if track.last_ns is not None and stamp_ns < track.last_ns:
            raise CatslamError(
                f"{path} line {line}: time goes back from {format_stamp(track.last_ns)} to "
                f"{format_stamp(stamp_ns)} s; sort the rows, or split the file there"
            )
        if not track.add(stamp_ns, row):
            skipped.append(line)
    if not track:
        raise CatslamError(
            f"{path} has no usable pose: every row has NaN or a zero quaternion; export it again"
        )
    norm = np.median(np.linalg.norm([values[3:] for _, values in track.samples()], axis=1))
    if abs(norm - 1) > 0.05:
        raise CatslamError(
            f"{path}: the quaternions have length {norm:.3g}, not 1; "
            f"each row must be '{' '.join(COLUMNS)}'"
        )
    if skipped:
        log.warning(
            "%s: skipped %d of %d rows for NaN, a zero quaternion or a repeated time, from line %d",
            *(path, len(skipped), len(rows), skipped[0]),
        )
    return track


def write_tum(path: Path, stamps_ns: Iterable[int], poses: Iterable[Pose]) -> None:
    stack = np.array(list(poses))
    rows = to_xyz_quat(stack) if len(stack) else np.zeros((0, 7))
    text = "".join(
        f"{format_stamp(stamp_ns)} {' '.join(f'{value:.9f}' for value in row)}\n"
        for stamp_ns, row in zip(stamps_ns, rows, strict=True)
    )
    write_text(path, text)


def format_stamp(stamp_ns: int) -> str:
    """Seconds, with all nine decimals."""
    seconds, fraction_ns = divmod(abs(int(stamp_ns)), SECOND_NS)
    return f"{'-' if stamp_ns < 0 else ''}{seconds}.{fraction_ns:09d}"


def format_span(stamps_ns: Sequence[int] | Array) -> str:
    """From the first to the last, for people."""
    first, last = (format_stamp(stamps_ns[end])[:-6] for end in (0, -1))
    return f"{first} to {last} s"


def _pose_columns(path: Path, headings: list[str]) -> list[int]:
    """The time and the pose, among headings that also name a speed or a frame, say."""
    words = [_letters(heading) for heading in headings]
    found: dict[str, list[int]] = {name: [] for name in COLUMNS}
    for column, word in enumerate(words):
        if _TIME.search(word):
            found["time"].append(column)
        elif re.fullmatch(r"(q(rs|uat|uaternion)?|.*orientation|rot|.*rotation)[xyzw]", word):
            found["q" + word[-1]].append(column)
        elif re.fullmatch(r"(t|p|prsr|pos|.*position|.*translation)?[xyz]", word):
            found[word[-1]].append(column)
    if not all(found.values()):
        return []
    # A message's own stamp is better than the time at which it was recorded.
    stamps = [column for column in found["time"] if "stamp" in words[column]]
    found["time"] = stamps or found["time"]
    for name, columns in found.items():
        if len(columns) > 1:
            both = " and ".join(f"'{headings[column]}'" for column in columns[:2])
            raise CatslamError(f"{path}: {both} could each be {name}; remove or rename one")
    return [columns[0] for columns in found.values()]


def _column_order(table: Table) -> list[int]:
    """Other tools put qw first, which nothing but a header can reveal."""
    for header in table.headers:
        if order := _pose_columns(table.path, header):
            return order
        names = [_column_name(heading) for heading in header]
        if sorted(names) == sorted(COLUMNS):
            return [names.index(name) for name in COLUMNS]
        if "qw" in names[:-1]:
            raise CatslamError(
                f"{table.path}: the header does not put qw last; "
                f"reorder the columns to '{' '.join(COLUMNS)}'"
            )
    return list(range(len(COLUMNS)))


def _letters(heading: str) -> str:
    """A heading without its unit, case or punctuation."""
    return re.sub(r"[(\[].*|[^a-z]", "", heading.lower())


def _column_name(heading: str) -> str:
    """Recognise such spellings as `timestamp`, `tx`, `p_x [m]`, `q_w` and `orientation.w`."""
    name = _letters(heading)
    if _TIME.search(name):
        return "time"
    return "q" + name[-1] if re.match(r"q|ori|rot|r?w$", name) else name[-1:]
