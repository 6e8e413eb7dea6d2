"""Reads a storage file front to back, for when a crash has left it without the index or the last
pages that rosbags needs. See mcap.dev/spec and wiki.ros.org/Bags/Format/2.0.
"""

import bz2
import shutil
import sqlite3
import struct
from collections.abc import Iterator
from contextlib import closing, suppress
from io import BytesIO
from itertools import chain
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, BinaryIO, NamedTuple

import lz4.frame

from catslam_ros.formats.sqlite_pages import Pages
from catslam_ros.formats.zstd import zstd

_MCAP_MAGIC, _ROS1_MAGIC = b"\x89MCAP0\r\n", b"#ROSBAG V2.0\n"
_SCHEMA, _CHANNEL, _MESSAGE, _CHUNK = 3, 4, 5, 6
_ROS1_MESSAGE, _ROS1_CHUNK, _ROS1_CONNECTION = b"\x02", b"\x05", b"\x07"
_MAX_RECORD_BYTES = 2**30
_DAMAGE = struct.error, KeyError, ValueError, EOFError
_DECOMPRESSORS: dict[str, Any] = {
    "zstd": zstd.ZstdDecompressor,
    "lz4": lz4.frame.LZ4FrameDecompressor,
    "bz2": bz2.BZ2Decompressor,
}


class Record(NamedTuple):
    """One serialised message of a bag."""

    topic: str
    type: str
    logged_ns: int
    raw: bytes


def write_ahead_log(path: Path) -> Path | None:
    """Where SQLite keeps the messages that a recorder had not yet moved into its file."""
    log = path.with_name(path.name + "-wal")
    return log if log.is_file() and log.stat().st_size else None


def salvage(path: Path) -> Iterator[Record]:
    """Every whole message that can be found."""
    with path.open("rb") as file, suppress(*_DAMAGE, sqlite3.Error):
        head = file.read(len(_ROS1_MAGIC))
        if head == _ROS1_MAGIC:
            yield from _ros1(file, {})
        elif head.startswith(_MCAP_MAGIC):
            file.seek(len(_MCAP_MAGIC))
            yield from _mcap(file, {}, {})
        elif log := write_ahead_log(path):
            with TemporaryDirectory() as scratch:  # Replaying the log writes to the file.
                shutil.copyfile(log, Path(scratch, log.name))
                copy = shutil.copyfile(path, Path(scratch, path.name))
                with closing(sqlite3.connect(copy)) as db:
                    db.execute("PRAGMA wal_checkpoint(TRUNCATE)")
                yield from _sqlite(copy)
        else:
            yield from _sqlite(path)


def _sqlite(path: Path) -> Iterator[Record]:
    with closing(sqlite3.connect(f"{path.resolve().as_uri()}?immutable=1", uri=True)) as db:
        db.execute("PRAGMA writable_schema = ON")  # Accept a file shorter than its header says.
        topics = {row[0]: row[1:] for row in db.execute("SELECT id, name, type FROM topics")}
    with path.open("rb") as file:
        pages = Pages(file)
        seen = set()
        for rowid, values in chain.from_iterable(map(pages.rows, pages.numbers)):
            match values:
                case [None, int(topic), int(logged_ns), bytes(raw)] if rowid not in seen:
                    seen.add(rowid)  # A freed page keeps its old rows.
                    if topic in topics:
                        name, kind = topics[topic]
                        yield Record(name, kind, logged_ns, raw)


def _mcap(
    file: BinaryIO, schemas: dict[int, str], channels: dict[int, tuple[str, str]]
) -> Iterator[Record]:
    while len(head := file.read(9)) == 9:
        code, size = struct.unpack("<BQ", head)
        if not code:  # A power cut may leave zeros.
            return
        body = file.read(min(size, _MAX_RECORD_BYTES))
        if code == _CHUNK:
            compression = _sized(BytesIO(body[28:128])).decode()
            with suppress(*_DAMAGE):
                content = _inflate(compression, body[40 + len(compression) :])
                yield from _mcap(content, schemas, channels)
        elif len(body) < size:
            return
        elif code == _SCHEMA:
            schemas[struct.unpack_from("<H", body)[0]] = _sized(BytesIO(body[2:])).decode()
        elif code == _CHANNEL:
            channel, schema = struct.unpack_from("<HH", body)
            channels[channel] = _sized(BytesIO(body[4:])).decode(), schemas.get(schema, "")
        elif code == _MESSAGE:
            channel, _, logged_ns = struct.unpack_from("<HIQ", body)
            yield Record(*channels[channel], logged_ns, body[22:])


def _ros1(file: BinaryIO, connections: dict[bytes, tuple[str, str]]) -> Iterator[Record]:
    while header := _fields(_sized(file)):
        if header["op"] == _ROS1_CHUNK:
            # A chunk that was never closed has size 0, and its content runs to the file's end.
            size = struct.unpack("<I", file.read(4))[0] or _MAX_RECORD_BYTES
            with suppress(*_DAMAGE):
                content = _inflate(header["compression"].decode(), file.read(size))
                yield from _ros1(content, connections)
            continue
        body = _sized(file)
        if header["op"] == _ROS1_CONNECTION:
            kind = _fields(body)["type"].decode().replace("/", "/msg/")
            connections[header["conn"]] = header["topic"].decode(), kind
        elif header["op"] == _ROS1_MESSAGE:
            seconds, nanoseconds = struct.unpack("<II", header["time"])
            yield Record(*connections[header["conn"]], seconds * 10**9 + nanoseconds, body)


def _fields(header: bytes) -> dict[str, bytes]:
    file = BytesIO(header)
    fields = {}
    while file.tell() < len(header):
        name, _, value = _sized(file).partition(b"=")
        fields[name.decode()] = value
    return fields


def _sized(file: BinaryIO) -> bytes:
    (size,) = struct.unpack("<I", file.read(4))
    if len(content := file.read(min(size, _MAX_RECORD_BYTES))) < size:
        raise EOFError
    return content


def _inflate(compression: str, content: bytes) -> BinaryIO:
    """As much of a chunk as there is."""
    if compression in ("", "none"):
        return BytesIO(content)
    try:
        return BytesIO(_DECOMPRESSORS[compression]().decompress(content))
    except (zstd.ZstdError, RuntimeError, OSError):
        return BytesIO()
