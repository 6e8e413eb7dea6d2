"""Reads rows straight from the pages of a damaged SQLite file (sqlite.org/fileformat.html).

SQLite itself stops at the first fault, and finds nothing if the header or a table's root is lost.
"""

import os
import struct
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, BinaryIO

INDEX_BRANCH, TABLE_BRANCH, INDEX_LEAF, TABLE_LEAF = 2, 5, 10, 13
USUAL_PAGE_SIZE = 4096

_FILE_HEADER = 100
_INTEGER_BYTES = {1: 1, 2: 2, 3: 3, 4: 4, 5: 6, 6: 8, 8: 0, 9: 0}
"""By serial type. Types 8 and 9 are the constants 0 and 1."""
_FAULTS = IndexError, KeyError, ValueError, struct.error


class Pages:
    """The whole pages of a file, numbered from 1. Whatever cannot be decoded is left out."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        file.seek(16)
        stated = int.from_bytes(file.read(2), "big")
        is_valid = stated >= 512 and stated.bit_count() == 1
        self._size = 65536 if stated == 1 else stated if is_valid else USUAL_PAGE_SIZE
        self.numbers = range(1, file.seek(0, os.SEEK_END) // self._size + 1)

    def rows(self, number: int) -> Iterator[tuple[int, list[Any]]]:
        """The rowid and values of each row of a table's leaf. An INTEGER PRIMARY KEY is None."""
        page, kind, cells = self._cells(number)
        for at in cells if kind == TABLE_LEAF else ():
            with suppress(*_FAULTS):
                length, at = _varint(page, at)
                rowid, at = _varint(page, at)
                yield rowid, _values(self._payload(page, at, length, self._size - 35))

    def entries(self, number: int) -> Iterator[list[Any]]:
        """The values of each entry in a page of an index, or of a table WITHOUT ROWID."""
        page, kind, cells = self._cells(number)
        for at in cells if kind in (INDEX_BRANCH, INDEX_LEAF) else ():
            with suppress(*_FAULTS):
                length, at = _varint(page, at + 4 * (kind == INDEX_BRANCH))
                yield _values(self._payload(page, at, length, (self._size - 12) * 64 // 255 - 23))

    def table(self, root: int) -> set[int]:
        """The pages that a table's root leads to."""
        found = set()
        waiting = [root]
        while waiting:
            if (number := waiting.pop()) not in found and number in self.numbers:
                found.add(number)
                page, kind, cells = self._cells(number)
                if kind == TABLE_BRANCH:
                    last = 8 + _FILE_HEADER * (number == 1)
                    waiting += [int.from_bytes(page[at : at + 4], "big") for at in (*cells, last)]
        return found

    def is_whole(self, number: int) -> bool:
        """Whether a table's page leads on to others, or gives all of its rows."""
        _, kind, cells = self._cells(number)
        is_whole_leaf = kind == TABLE_LEAF and len(list(self.rows(number))) == len(cells)
        return kind == TABLE_BRANCH or is_whole_leaf

    def _read(self, number: int) -> bytes:
        self._file.seek((number - 1) * self._size)
        return self._file.read(self._size)

    def _cells(self, number: int) -> tuple[bytes, int, tuple[int, ...]]:
        page = self._read(number)
        start = _FILE_HEADER * (number == 1)
        kind, count = struct.unpack_from(">B2xH", page, start)
        start += 12 if kind in (INDEX_BRANCH, TABLE_BRANCH) else 8
        count = min(count, (len(page) - start) // 2)
        return page, kind, struct.unpack_from(f">{count}H", page, start)

    def _payload(self, page: bytes, at: int, length: int, most: int) -> bytes:
        """Up to `most` bytes fit in the page, and a longer one goes on in a chain of others."""
        if length <= most:
            return page[at : at + length]
        least = (self._size - 12) * 32 // 255 - 23
        local = least + (length - least) % (self._size - 4)
        local = local if local <= most else least
        payload = bytearray(page[at : at + local])
        link = page[at + local :]
        visited = set()
        while len(payload) < length:
            (number,) = struct.unpack_from(">I", link)
            if not number or number in visited:
                raise ValueError
            visited.add(number)
            link = self._read(number)
            payload += link[4:]
        return bytes(payload[:length])


def _values(payload: bytes) -> list[Any]:
    start, at = _varint(payload, 0)
    values: list[Any] = []
    end = start
    while at < start:
        serial_type, at = _varint(payload, at)
        if not serial_type:
            values.append(None)
            continue
        is_sized = serial_type >= 12
        size = (serial_type - 12) // 2 if is_sized else (_INTEGER_BYTES | {7: 8})[serial_type]
        content = payload[end : end + size]
        end = end + size
        if is_sized:
            values.append(content.decode() if serial_type % 2 else content)
        elif serial_type == 7:
            values += struct.unpack(">d", content)
        else:
            values.append(int.from_bytes(content, "big", signed=True) + (serial_type == 9))
    if end != len(payload):
        raise ValueError
    return values


def _varint(data: bytes, at: int) -> tuple[int, int]:
    """A varint's value and end. No length or rowid in a bag or a map needs the ninth byte."""
    value = 0
    for end in range(at, at + 8):
        value = value << 7 | data[end] & 127
        if data[end] < 128:
            return value, end + 1
    raise ValueError
