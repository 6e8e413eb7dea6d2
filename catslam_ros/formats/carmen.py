"""The lines of a CARMEN log, plain or compressed: its lasers, odometry and parameters."""

import bz2
import gzip
import json
import lzma
import math
import re
import zlib
from array import array
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from decimal import Decimal
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

from catslam_ros.errors import CatslamError
from catslam_ros.formats.text import SECOND_NS

HEAD_BYTES = 2**16
MAX_LINE_LENGTH = 2**20
_OPENERS: dict[bytes, Callable[..., IO[Any]]] = {
    b"BZh": bz2.open,
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ": lzma.open,
}
_BROKEN = EOFError, OSError, zlib.error, lzma.LZMAError
_LASER = re.compile(r"[FR]LASER|ROBOTLASER[012]|RAWLASER[12]")
_KNOWN_LINE = re.compile(rf"^\s*({_LASER.pattern}|ODOM|PARAM)\s", re.MULTILINE)
_OTHER_TYPE = re.compile(r"#.*|[A-Z][A-Z0-9_-]*")


class Beams(NamedTuple):
    """The directions of a scan's readings, and the range from which they are no returns."""

    first_rad: float
    step_rad: float
    max_range_m: float


@dataclass(eq=False)
class Lines:
    """All the lines of one type, in the order of the file. They are packed, since a log is long."""

    stamps_ns: "array[int]" = field(default_factory=lambda: array("q"))
    """The sender's."""
    logged_ns: "array[int]" = field(default_factory=lambda: array("q"))
    poses: "array[float]" = field(default_factory=lambda: array("d"))
    """The laser's x, y and heading and then the robot's. ODOM has one pose, and RAWLASER none."""
    ranges_m: "array[float]" = field(default_factory=lambda: array("f"))
    ends: "array[int]" = field(default_factory=lambda: array("q"))
    """Of each scan, in `ranges_m`."""
    beams: list[Beams | None] = field(default_factory=list)
    """None for FLASER and RLASER, which do not say."""

    def __len__(self) -> int:
        return len(self.stamps_ns)


class CarmenFile:
    """A whole log, parsed."""

    def __init__(self, path: Path) -> None:
        self.lines: dict[str, Lines] = defaultdict(Lines)
        """By type."""
        self.parameters: dict[str, str] = {}
        self.damaged: list[tuple[str, str]] = []
        """The name of each part that was skipped, and why it was."""
        self._beams: dict[Beams, Beams] = {}
        number = 0
        with _opener(path)(path, "rt", encoding=_head(path)[1], errors="replace") as file:
            try:
                for number, line in enumerate(iter(partial(file.readline, MAX_LINE_LENGTH), ""), 1):
                    try:
                        self._add(line.lstrip("\ufeff").split())
                    except (ValueError, IndexError, ArithmeticError):
                        why = "has too few or too many values, or one that is no number"
                        self.damaged.append((f"{path.name} line {number}", why))
            except _BROKEN:
                why = "cannot be decompressed, since the file is cut short or corrupt"
                self.damaged.append((f"{path.name} from line {number + 1} on", why))

    def number(self, *names: str) -> float | None:
        """The first of these parameters that the log gives as a number."""
        for name in names:
            with suppress(KeyError, ValueError):
                if math.isfinite(value := float(self.parameters[name])):
                    return value
        return None

    def _add(self, words: list[str]) -> None:
        """Each line ends with the sender's time, its host and the logger's time."""
        if not words:
            return
        name = words[0]
        if name == "ODOM":
            self._store(words, len(words) == 10, words[1:4])
        elif name in ("FLASER", "RLASER"):
            end = _end_of_list(words, 1)
            self._store(words, len(words) == end + 9, words[end : end + 6], words[2:end])
        elif _LASER.fullmatch(name):
            end = _end_of_list(words, 8)
            rest = words[_end_of_list(words, end) :]  # After the remissions.
            # Early releases wrote no axis of turning.
            sizes, poses = ((3,), []) if name.startswith("RAW") else ((13, 14), rest[:6])
            beams = Beams(*_finite([words[2], words[4], words[5]]))
            beams = self._beams.setdefault(beams, beams)
            self._store(words, len(rest) in sizes, poses, words[9:end], beams)
        elif name == "PARAM":
            self.parameters.setdefault(words[1], words[2] if len(words) > 2 else "")
        elif not _OTHER_TYPE.fullmatch(name):
            raise ValueError

    def _store(
        self,
        words: list[str],
        is_whole: bool,
        poses: list[str],
        ranges: list[str] | None = None,
        beams: Beams | None = None,
    ) -> None:
        """Everything is converted first, so that a damaged line leaves nothing behind."""
        if not is_whole:
            raise ValueError
        stamp_ns, logged_ns = _nanoseconds(words[-3]), _nanoseconds(words[-1])
        values = _finite(poses)
        ranges_m = array("f", list(map(float, ranges or ())))
        lines = self.lines[words[0]]
        lines.stamps_ns.append(stamp_ns)
        lines.logged_ns.append(logged_ns)
        lines.poses.extend(values)
        if ranges is not None:
            lines.ranges_m.extend(ranges_m)
            lines.ends.append(len(lines.ranges_m))
            lines.beams.append(beams)


def is_carmen(path: Path) -> bool:
    """Judged by the content, since logs go by many suffixes."""
    return path.is_file() and bool(_KNOWN_LINE.search(_head(path)[0]))


def _opener(path: Path) -> Callable[..., IO[Any]]:
    with path.open("rb") as file:
        start = file.read(8)
    return next((opener for magic, opener in _OPENERS.items() if start.startswith(magic)), open)


def _head(path: Path) -> tuple[str, str]:
    """The start of the text, and its encoding."""
    head = b""
    with _opener(path)(path, "rb") as file:
        try:
            while len(head) < HEAD_BYTES and (more := file.read1(HEAD_BYTES)):  # type: ignore[attr-defined]
                head += more
        except _BROKEN:
            if not head:
                raise CatslamError(
                    f"{path} cannot be decompressed, since it is cut short or corrupt; "
                    "copy it again"
                ) from None
    encoding = json.detect_encoding(head)
    return head.decode(encoding, "replace").replace("\r", "\n"), encoding


def _end_of_list(words: list[str], at: int) -> int:
    """A list is its length, and then its values."""
    if (count := int(words[at])) < 0:
        raise ValueError
    return at + 1 + count


def _finite(words: list[str]) -> list[float]:
    values = list(map(float, words))
    if not math.isfinite(sum(values)):
        raise ValueError
    return values


def _nanoseconds(seconds: str) -> int:
    if abs(stamp_ns := int(Decimal(seconds) * SECOND_NS)) >= 2**62:
        raise ValueError
    return stamp_ns
