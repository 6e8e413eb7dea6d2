"""The raw messages of a ROS 1 or ROS 2 bag.

Storage files are opened one by one, never through metadata.yaml: where the two disagree on a
topic's QoS, rosbags yields nothing and reports nothing.
"""

import logging
import re
from collections import Counter
from collections.abc import Generator, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO, Any

from rosbags import rosbag1, rosbag2

from catslam_ros.arrays import Array
from catslam_ros.errors import CatslamError
from catslam_ros.formats.image_files import entries
from catslam_ros.formats.yaml_files import read_yaml
from catslam_ros.formats.zstd import zstd
from catslam_ros.sensors.encoding import TRANSFORMS, typestore
from catslam_ros.sources.bag.salvage import Record, salvage, write_ahead_log

log = logging.getLogger(__name__)

MAX_HELD_BYTES = 64 * 2**20
_ROS1_SUFFIXES = ".bag", ".bag.active"
_ROS2_SUFFIXES = ".mcap", ".db3", ".mcap.zstd", ".db3.zstd"
_METADATA = "metadata.yaml"
_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"


def is_bag(path: Path) -> bool:
    if not path.is_dir():
        return path.is_file() and path.name.lower().endswith(_ROS1_SUFFIXES + _ROS2_SUFFIXES)
    recordings = {re.sub(r"(?i)(_[0-9]+)?\.(mcap|db3).*", "", f.name) for f in _storage_files(path)}
    return len(recordings) == 1 or (bool(recordings) and (path / _METADATA).is_file())


def _storage_files(folder: Path) -> list[Path]:
    files = [file for file in entries(folder) if file.name.lower().endswith(_ROS2_SUFFIXES)]
    # A recorder that is stopped while it compresses leaves both forms.
    return [file for file in files if not (_is_zstd(file) and file.with_suffix("") in files)]


def _is_zstd(file: Path) -> bool:
    return file.suffix.lower() == ".zstd"


class BagStorage:
    """A reader of a bag's storage files, which salvages damaged ones."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.is_ros1 = path.name.lower().endswith(_ROS1_SUFFIXES) and not path.is_dir()
        self._files = _storage_files(path) if path.is_dir() else [path]
        self._in_metadata = _declared(path / _METADATA) if path.is_dir() else None
        self._in_files: dict[Path, int] = {}
        self._salvaged: set[Path] = set()
        self.empty: set[tuple[str, str]] = set()
        """The name and type of each topic of which a file lists no message, once it is read."""

    @property
    def declared(self) -> int | None:
        """How many messages the bag claims to hold, once it has been read. It may not say."""
        if self._in_metadata is None and len(self._in_files) == len(self._files):
            return sum(self._in_files.values())
        return self._in_metadata

    def records(self) -> Generator[Record, None, None]:
        """Every message, in the same order each time."""
        for file in self._files:
            with _readable(file) as plain:
                yield from self._read(file, plain)

    def decode(self, kind: str, raw: bytes) -> Any:
        try:
            if self.is_ros1:
                return typestore(is_ros1=True).deserialize_ros1(raw, kind)
            return typestore().deserialize_cdr(raw, kind)
        except Exception:  # Generated code, which fails in many ways.
            raise CatslamError(f"a {kind} in {self.path} is corrupt; copy the bag again") from None

    def _read(self, file: Path, plain: Path) -> Iterator[Record]:
        newest_ns: dict[str, int] = {}
        # On a damaged file rosbags raises its own errors, SQLite's, zstd's and built-in ones.
        with suppress(Exception), (rosbag1 if self.is_ros1 else rosbag2).Reader(plain) as reader:
            unread = reader.message_count
            self.empty |= {(c.topic, c.msgtype) for c in reader.connections if not c.msgcount}
            if not write_ahead_log(plain):
                self._in_files[file] = unread
            for connection, logged_ns, raw in reader.messages():
                newest_ns[connection.topic], unread = logged_ns, unread - 1
                yield self._tidied(Record(connection.topic, connection.msgtype, logged_ns, raw))
            if unread <= 0 and not write_ahead_log(plain):
                return
        if file not in self._salvaged:
            self._salvaged.add(file)
            log.warning("%s was cut short or is damaged; reading all that is there", file)
        for record in salvage(plain):
            if record.logged_ns > newest_ns.get(record.topic, -1):
                yield self._tidied(record)

    def _tidied(self, record: Record) -> Record:
        topic, kind, logged_ns, raw = record
        if not self.is_ros1 and raw[:4] == _ZSTD_MAGIC:
            with suppress(zstd.ZstdError):
                raw = zstd.decompress(raw)
        kind = TRANSFORMS if kind == "tf/msg/tfMessage" else kind
        return Record("/" + topic.lstrip("/"), kind, logged_ns, raw)


def _declared(metadata: Path) -> int | None:
    try:
        return int(read_yaml(metadata)["rosbag2_bagfile_information"]["message_count"])
    except (CatslamError, KeyError, TypeError, ValueError):
        fault = "is unreadable" if metadata.exists() else "is missing, as after a crash"
        log.warning("%s %s; reading the storage files beside it", metadata, fault)
        return None


@contextmanager
def _readable(file: Path) -> Iterator[Path]:
    """The file as rosbags wants it: not compressed as a whole, and with a lower-case suffix."""
    if file.suffix.islower() and not _is_zstd(file):
        yield file
        return
    with TemporaryDirectory() as scratch:
        plain = Path(scratch, file.name.lower().removesuffix(".zstd"))
        if _is_zstd(file):
            _decompress(file, plain)
        else:
            plain.symlink_to(file.resolve())
        yield plain


def _decompress(file: Path, plain: Path) -> None:
    """As far as it goes. What is lost shows when the plain file is read."""
    with zstd.open(file) as source, plain.open("wb") as out, suppress(EOFError, zstd.ZstdError):
        while block := source.read1(2**20):
            out.write(block)


class Reorderer:
    """It gives out a bag's messages in any order, while reading it only once from front to back.

    Messages that come before their turn wait in memory and, past a limit, in `overflow`.
    """

    def __init__(
        self, records: Iterator[Record], uses: dict[str, Array], overflow: IO[bytes]
    ) -> None:
        """`uses` says how often each message of each topic will be taken."""
        self._records = records
        self._uses = uses
        self._overflow = overflow
        self._counts: Counter[str] = Counter()
        self._held: dict[tuple[str, int], bytes | tuple[int, int]] = {}
        self._held_bytes = 0

    def take(self, topic: str, number: int) -> bytes:
        while (topic, number) not in self._held:
            self._advance()
        self._uses[topic][number] -= 1
        is_last = not self._uses[topic][number]
        held = self._held.pop((topic, number)) if is_last else self._held[topic, number]
        if isinstance(held, tuple):
            self._overflow.seek(held[0])
            return self._overflow.read(held[1])
        self._held_bytes -= is_last * len(held)
        return held

    def _advance(self) -> None:
        if (record := next(self._records, None)) is None:
            raise CatslamError("the bag changed while it was read; run again once it is complete")
        number = self._counts[record.topic]
        uses = self._uses.get(record.topic)
        self._counts[record.topic] += 1
        if uses is None or number >= len(uses) or not uses[number]:
            return
        if self._held_bytes < MAX_HELD_BYTES:
            self._held[record.topic, number] = record.raw
            self._held_bytes += len(record.raw)
        else:
            self._held[record.topic, number] = self._overflow.seek(0, 2), len(record.raw)
            self._overflow.write(record.raw)
