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


def checksum(table: str, row: Iterable[object]) -> int:
    """Nulls are left out, so a table can gain a column without a change to its old rows."""
    crc = zlib.crc32(table.encode())
    for column, value in enumerate(row):
        if value is not None:
            kind, content = _encoded(value)
            crc = zlib.crc32(struct.pack("<BcI", column, kind, len(content)), crc)
            crc = zlib.crc32(content, crc)
    return crc


def schema_checksum(version: int, entries: Sequence[Row]) -> int:
    return checksum(SCHEMA, (version, *(checksum(SCHEMA, entry) for entry in entries)))


def _encoded(value: object) -> tuple[bytes, bytes]:
    if isinstance(value, bytes):
        return b"b", value
    if isinstance(value, str):
        return b"t", value.encode()
    # SQLite converts whole numbers to the column's type, so 2 and 2.0 must give the same bytes.
    if isinstance(value, int) or (
        isinstance(value, float) and value.is_integer() and abs(value) < 2**63
    ):
        return b"i", struct.pack("<q", int(value))
    return b"f", struct.pack("<d", value)
