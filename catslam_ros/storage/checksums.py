"""The checksum of a stored row, as docs/maps.md specifies it. It knows no particular table."""

import json
import struct
import zlib
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

Row: TypeAlias = tuple[Any, ...]
Label: TypeAlias = int | str
"""A row's primary key as one value, under which its checksum is stored."""

SCHEMA = "sqlite_master"
"""The name under which the checksum of the format's version and of the tables' SQL is stored."""
_HEADER, _INTEGER, _FLOAT = (struct.Struct(f"<BcI{value}").pack for value in ("", "q", "d"))


class Layout(NamedTuple):
    """A table's columns, and those of its primary key, which is `rowid` if it declares none."""

    columns: tuple[str, ...]
    key: tuple[str, ...]

    @property
    def where(self) -> str:
        return "WHERE " + " AND ".join(f"{column} = ?" for column in self.key)

    def key_of(self, row: Row, rowid: int) -> Row:
        if self.key == self.columns[:1]:
            return row[:1]
        named = {"rowid": rowid, **dict(zip(self.columns, row, strict=True))}
        return tuple(named[column] for column in self.key)

    def describe(self, key: Row) -> str:
        return ", ".join(f"{name} {value!r}" for name, value in zip(self.key, key, strict=False))


def label_of(key: Row) -> Label:
    if len(key) == 1 and isinstance(key[0], int):
        return key[0]
    return json.dumps(key, separators=(",", ":"))


def key_of(label: Label) -> Row:
    return (label,) if isinstance(label, int) else tuple(json.loads(label))


def checksum(table: str, row: Iterable[Any]) -> int:
    """Nulls are left out, so a table can gain a column without a change to its old rows."""
    crc = zlib.crc32(table.encode())
    for column, value in enumerate(row):
        # Blobs and integers come first, since opening a map spends much of its time here.
        if isinstance(value, bytes):
            crc = zlib.crc32(value, zlib.crc32(_HEADER(column, b"b", len(value)), crc))
        elif isinstance(value, int) or _is_whole(value):
            crc = zlib.crc32(_INTEGER(column, b"i", 8, int(value)), crc)
        elif isinstance(value, str):
            text = value.encode()
            crc = zlib.crc32(_HEADER(column, b"t", len(text)) + text, crc)
        elif value is not None:
            crc = zlib.crc32(_FLOAT(column, b"f", 8, value), crc)
    return crc


def schema_checksum(version: int, entries: Sequence[Row]) -> int:
    return checksum(SCHEMA, (version, *(checksum(SCHEMA, entry) for entry in entries)))


def _is_whole(value: object) -> bool:
    """SQLite converts whole numbers to the column's type, so 2 and 2.0 must give the same bytes."""
    return isinstance(value, float) and value.is_integer() and abs(value) < 2**63
