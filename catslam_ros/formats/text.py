"""Reads text and tables, in the forms that editors and spreadsheets save them."""

import json
import logging
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from decimal import Decimal
from itertools import pairwise
from pathlib import Path
from statistics import median_low

import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.errors import CatslamError

log = logging.getLogger(__name__)

MAX_TEXT_BYTES = 256 * 2**20
MAX_LINE_LENGTH = 10_000
SECOND_NS = 10**9

UNDECODED = "\N{REPLACEMENT CHARACTER}"
_FINITE = r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:e[+-]?[0-9]{1,3})?"
_STAMP = re.compile(_FINITE, re.IGNORECASE)
_NUMBER = re.compile(_FINITE + r"|[+-]?(?:nan|inf|infinity)", re.IGNORECASE)
# A spreadsheet's error value, such as #N/A, is a bad cell and not a comment.
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?])|^\s*%|//")


def read_text(path: Path, max_bytes: int = MAX_TEXT_BYTES) -> str:
    """The file's text, with plain newlines and no byte-order mark.

    Letters of a legacy code page become U+FFFD: harmless in a comment, and never a number.
    """
    try:
        if not path.is_file():
            fault = "is not a file" if path.exists() else "does not exist"
            raise CatslamError(f"{path} {fault}; check the path")
        if path.stat().st_size > max_bytes:
            raise CatslamError(
                f"{path} is over the limit of {max_bytes // 2**20} MB for such a file; "
                "check that it is the right one, or split it"
            )
        raw = path.read_bytes()
    except OSError as error:
        raise CatslamError(f"cannot read {path}: {error.strerror}") from None
    # JSON's rule tells UTF-8, -16 and -32 apart, with or without a byte-order mark.
    text = raw.decode(json.detect_encoding(raw), errors="replace")
    if "\0" in text:
        raise CatslamError(f"{path} is not plain text; save it as UTF-8 text")
    # Files joined with `cat` carry their marks in the middle.
    text = text.replace("\ufeff", "").removesuffix("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n")


@dataclass(frozen=True)
class Table:
    """A table of numbers, still as text, so that stamps lose no digit."""

    path: Path
    headers: list[list[str]]
    """The headings and comments above the rows that have a word for each column."""
    lines: list[int]
    rows: list[list[str]]

    def numbers(self) -> Array:
        return np.array(self.rows, dtype=float)

    def stamps_ns(self, column: int) -> list[int]:
        """A column of seconds or of nanoseconds, exactly. The whole column has one unit."""
        for line, row in zip(self.lines, self.rows, strict=True):
            if not _STAMP.fullmatch(row[column]):
                raise CatslamError(
                    f"{self.path} line {line}: '{row[column]}' is not a time; remove the row"
                )
        values = [Decimal(row[column]) for row in self.rows]
        scale = 1 if self._in_nanoseconds(values) else SECOND_NS
        stamps_ns = [round(value * scale) for value in values]
        for line, row, stamp_ns in zip(self.lines, self.rows, stamps_ns, strict=True):
            if abs(stamp_ns) >= 2**62:
                raise CatslamError(
                    f"{self.path} line {line}: the time {row[column]} is neither seconds nor "
                    "nanoseconds; convert the times to seconds"
                )
        return stamps_ns

    def check_rising(self, stamps_ns: Iterable[int], lines: Iterable[int]) -> None:
        for (earlier, _), (later, line) in pairwise(zip(stamps_ns, lines, strict=True)):
            if later <= earlier:
                raise CatslamError(
                    f"{self.path} line {line}: the time is not later than the one before; "
                    "sort the rows, and give each its own time"
                )

    def rising_stamps_ns(self) -> list[int]:
        """The first column."""
        self.check_rising(stamps_ns := self.stamps_ns(0), self.lines)
        return stamps_ns

    def _in_nanoseconds(self, values: list[Decimal]) -> bool:
        if min(values) >= 10**17:  # Unix time, from 1973 on
            return True
        # A clock that starts near zero shows its unit only by its step: 10**6 s is eleven days.
        # The upper bound keeps out Unix time in microseconds.
        steps = [later - earlier for earlier, later in pairwise(values)]
        whole = all(value == value.to_integral_value() for value in values)
        if whole and steps and median_low(steps) >= 10**6 and max(values) < 10**14:
            log.warning("%s: the times are too far apart for seconds; read as ns", self.path)
            return True
        return False


def read_table(
    path: Path, columns: int, layout: str, pick: Callable[[list[str]], list[int]] | None = None
) -> Table:
    """Read rows of `columns` numbers. `layout` tells the user what a row should hold.

    `pick` chooses the columns to read from a header that names more, or none if it is no header.
    """
    headers: list[list[str]] = []
    lines: list[int] = []
    rows: list[list[str]] = []
    marks: set[str] = set()
    picked: list[int] = []
    widths = range(0)
    for line, text in enumerate(read_text(path).split("\n"), 1):
        if len(text) > MAX_LINE_LENGTH:
            raise CatslamError(f"{path} line {line} is far too long; each row must be {layout}")
        content = without_comment(text)
        fields = split_fields(content)
        if not fields or (not rows and _is_heading(fields, columns)):
            # A heading such as EuRoC's #timestamp begins no comment, wherever it stands.
            names = fields if len(fields) >= columns else split_fields(_COMMENT.sub("", text))
            if len(names) == columns and not rows:
                headers.append(names)
            elif len(names) > columns and not rows and pick and (chosen := pick(names)):
                picked = chosen
                widths = range(max(chosen) + 1, len(names) + 1)
                headers.append([names[column] for column in picked])
            continue
        if len(fields) in widths:  # Empty cells at the end of a row are not counted.
            fields = [fields[column] for column in picked]
        if len(fields) != columns:
            raise CatslamError(
                f"{path} line {line} has {len(fields)} values, not {columns}; "
                f"each row must be {layout}, with decimal points"
            )
        check_decimal_marks(marks, "".join(fields), f"{path} line {line}")
        lines.append(line)
        rows.append(check_numbers(fields, f"{path} line {line}"))
    if not rows:
        raise CatslamError(f"{path} has no rows of numbers; each row must be {layout}")
    return Table(path, headers, lines, rows)


def without_comment(line: str) -> str:
    return _COMMENT.split(line, maxsplit=1)[0]


def split_fields(text: str) -> list[str]:
    """Split at semicolons, commas or white space. A comma that is left is a decimal comma."""
    text = text.replace("\N{MINUS SIGN}", "-").rstrip(", \t")
    if text.count('"') > 1 and re.search(r'"[^",;\s]+,[^",;\s]+"', text):
        fields = re.findall(r'"[^"]*"|[^",;\s]+', text)
    elif ";" in text.rstrip("; \t"):
        fields = text.split(";")
    elif "," in text and (len(text.split()) == 1 or re.search(r"[^0-9],|,[^0-9]", text)):
        fields = text.split(",")
    else:
        fields = text.split()
    fields = [field.strip().strip("\"'; ") for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def check_numbers(fields: list[str], where: str) -> list[str]:
    """The fields as `float` and `Decimal` take them."""
    numbers = [field.replace(",", ".") for field in fields]
    for field, number in zip(fields, numbers, strict=True):
        if not _NUMBER.fullmatch(number):
            raise CatslamError(f"{where}: {field[:40]!r} is not a number; correct or remove it")
    return numbers


def check_decimal_marks(seen: set[str], text: str, where: str) -> None:
    """A file must use points or commas, not both. `seen` gathers those of its lines so far."""
    seen.update(mark for mark in ".," if mark in text)
    if len(seen) > 1:
        raise CatslamError(
            f"{where}: the numbers mix points and commas; "
            "use decimal points, spaces between values, and no thousands separators"
        )


def _is_heading(fields: list[str], columns: int) -> bool:
    """Whether these are words, as opposed to a first row with a typo in it."""
    # A word in the first cell can change how a row splits, so every separator counts here.
    words = re.findall(r"[^,;\s]+", " ".join(fields)) or [""]
    numeric = [bool(_NUMBER.fullmatch(word)) for word in words]
    mistyped = re.fullmatch(r".?[0-9.,:+-]*[0-9].{0,2}", fields[0]) and len(fields) == columns
    has_only_numbers_after = len(words) > max(columns // 2, 2) and all(numeric[1:])
    if numeric[0] or mistyped or has_only_numbers_after:
        return False
    return sum(numeric) <= max(columns, len(words)) // 2
