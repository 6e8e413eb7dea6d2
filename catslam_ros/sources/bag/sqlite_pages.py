"""Finds a bag's messages in the pages of a truncated SQLite file (sqlite.org/fileformat.html).

SQLite itself may find none, since the pages that lead to the first rows can be among the last.
"""

import struct
from collections.abc import Iterator
from contextlib import suppress
from typing import BinaryIO

_TABLE_LEAF = 13
_INTEGER_BYTES = {1: 1, 2: 2, 3: 3, 4: 4, 5: 6, 6: 8, 8: 0, 9: 0}
"""By serial type. Types 8 and 9 are the constants 0 and 1."""


def message_rows(file: BinaryIO) -> Iterator[tuple[int, int, bytes]]:
    """The topic's id, the time and the data of every whole row that is shaped like a message."""
    file.seek(16)
    (stated,) = struct.unpack(">H", file.read(2))
    size, number, seen = 65536 if stated == 1 else stated, 2, set()
    while page := _page(file, number, size):
        number += 1
        if page[0] != _TABLE_LEAF or len(page) < size:
            continue
        for at in struct.unpack_from(f">{struct.unpack_from('>H', page, 3)[0]}H", page, 8):
            with suppress(IndexError, KeyError, ValueError, struct.error):
                row_id, payload = _cell(file, page, at)
                message = _message(payload)
                if row_id not in seen:  # A freed page keeps its old rows.
                    seen.add(row_id)
                    yield message


def _page(file: BinaryIO, number: int, size: int) -> bytes:
    file.seek((number - 1) * size)
    return file.read(size)


def _cell(file: BinaryIO, page: bytes, at: int) -> tuple[int, bytes]:
    length, at = _varint(page, at)
    row_id, at = _varint(page, at)
    size = len(page)
    if length <= size - 35:
        return row_id, page[at : at + length]
    least = (size - 12) * 32 // 255 - 23
    local = least + (length - least) % (size - 4)
    local = local if local <= size - 35 else least
    payload, link, visited = bytearray(page[at : at + local]), page[at + local :], set()
    while len(payload) < length:
        (number,) = struct.unpack_from(">I", link)
        if not number or number in visited:
            raise ValueError
        visited.add(number)
        link = _page(file, number, size)
        payload += link[4:]
    return row_id, bytes(payload[:length])


def _message(payload: bytes) -> tuple[int, int, bytes]:
    """Raises unless the columns are the row's id, two integers and a blob."""
    start, at = _varint(payload, 0)
    types = []
    while at < start:
        serial_type, at = _varint(payload, at)
        types.append(serial_type)
    key, *integers, blob = types
    if key or len(integers) != 2 or blob < 12 or blob % 2:
        raise ValueError
    values = []
    for serial_type in integers:
        end = at + _INTEGER_BYTES[serial_type]
        values.append(int.from_bytes(payload[at:end], "big", signed=True) + (serial_type == 9))
        at = end
    return values[0], values[1], payload[at:]


def _varint(data: bytes, at: int) -> tuple[int, int]:
    """Of at most eight bytes, which no length or row id of a bag exceeds."""
    value = 0
    for end in range(at, at + 8):
        value = value << 7 | data[end] & 127
        if data[end] < 128:
            return value, end + 1
    raise ValueError
