"""Copies the sound rows of a damaged map into a new one, from whichever pages still hold them."""

import shutil
import sqlite3
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from catslam_ros.errors import CatslamError
from catslam_ros.formats.sqlite_pages import Pages
from catslam_ros.storage import checksums, map_schema
from catslam_ros.storage.checksums import SCHEMA, Label, Row, checksum, label_of
from catslam_ros.storage.database import LOG_ID, Database, newer_format
from catslam_ros.storage.database_files import settle
from catslam_ros.storage.plausibility import is_plausible


@dataclass
class Losses:
    """What a damaged map held and the new one lacks, or holds without proof."""

    rows: dict[str, set[Label]] = field(default_factory=lambda: defaultdict(set))
    """By table."""
    notes: list[str] = field(default_factory=list)


def copy_sound_rows(path: Path, db: Database) -> Losses:
    """A row is sound if it matches a stored checksum, which also tells which table it is from."""
    assert db.path
    losses = Losses()
    with _with_its_log(path, db.path.parent, losses) as whole, whole.open("rb") as file:
        header = file.read(100)
        pages = Pages(file)
        listed = _listed(pages, db)
        schema = [row for n in pages.table(1) for _, row in pages.rows(n) if len(row) == 5]
        _check_header(path, header, schema, listed.pop(SCHEMA, {}).get(0))
        owners = _owners(pages, schema, db, losses)
        unlisted: dict[str, set[Label]] = defaultdict(set)
        lost = losses.rows
        lost.update({table: set(crcs) for table, crcs in listed.items()})
        for table, label, row, is_owner in _readings(pages, db, owners):
            if (crc := listed[table].get(label)) == checksum(table, row):
                db.put(table, *row)
                lost[table].discard(label)
            elif crc is None and is_owner:
                unlisted[table].add(label)
        # A row that has no checksum may be one of those that were lost, under a changed key.
        unchecked = 0
        taken = {table for table, labels in unlisted.items() if len(labels) > len(lost[table])}
        for table, label, row, is_owner in _readings(pages, db, owners) if taken else ():
            if is_owner and table in taken and label in unlisted[table]:
                unlisted[table].remove(label)
                lost[table].add(label)
                if is_plausible(db, table, row):
                    with suppress(sqlite3.IntegrityError):
                        db.put(table, *row)
                        lost[table].remove(label)
                        unchecked += 1
        if (stated := int.from_bytes(header[28:32], "big")) > len(pages.numbers):
            losses.notes.append(
                f"the file has {len(pages.numbers):,} of the {stated:,} pages that its header "
                "states; if it was cut short, the last keyframes may be gone without a trace"
            )
        if unchecked:
            losses.notes.append(f"{unchecked:,} rows had no checksum, and may hold small errors")
            broken = {owners[n] for n in owners if not pages.is_whole(n)} & db.tables.keys()
            losses.notes += [f"`{table}` has pages that cannot be read" for table in sorted(broken)]
    return losses


@contextmanager
def _with_its_log(path: Path, folder: Path, losses: Losses) -> Iterator[Path]:
    """The last of a crashed map is in its write-ahead log, which is folded into a copy."""
    log = Path(f"{path.resolve()}-wal")
    if not (log.is_file() and log.stat().st_size):
        yield path
        return
    with TemporaryDirectory(dir=folder) as scratch:
        copy = shutil.copyfile(path, Path(scratch, "map"))
        left = shutil.copyfile(log, Path(scratch, "map-wal"))
        settle(copy)
        if left.exists():
            losses.notes.append(f"{log} could not be read, so the last of the drive is lost")
        yield copy


def _listed(pages: Pages, db: Database) -> dict[str, dict[Label, int]]:
    listed: dict[str, dict[Label, int]] = defaultdict(dict)
    for number in pages.numbers:
        for entry in pages.entries(number):
            match entry:
                case [int() | str() as label, str(table), int(crc)] if table in {
                    *db.tables,
                    SCHEMA,
                }:
                    listed[table][label] = crc
    return listed


def _check_header(path: Path, header: bytes, schema: list[list[Any]], crc: int | None) -> None:
    version, kind = (int.from_bytes(header[at : at + 4], "big") for at in (60, 68))
    if kind == LOG_ID:
        raise CatslamError(f"{path} is a drive log; give the map that is beside it")
    if version > map_schema.VERSION:
        entries = sorted(((*row[:3], row[4]) for row in schema), key=lambda row: str(row[1]))
        if crc == checksums.schema_checksum(version, entries):  # So the header is not damaged.
            raise newer_format(path, version)


def _owners(pages: Pages, schema: list[list[Any]], db: Database, losses: Losses) -> dict[int, str]:
    """The table of each page, as far as the file's own structure still says."""
    owners: dict[int, str] = {}
    for kind, *names, root, _ in schema:
        table = next((name for name in names if name in {*db.tables, "checksums"}), None)
        if kind == "table" and table is None:
            losses.notes.append(
                f"left out the table {names[0]!r}, which this release does not know"
            )
        elif kind != "index" and table and isinstance(root, int):
            owners |= dict.fromkeys(pages.table(root), table)
    return owners


def _readings(
    pages: Pages, db: Database, owners: dict[int, str]
) -> Iterator[tuple[str, Label, Row, bool]]:
    """Each row as one of every table that it fits, and whether its page belongs to that table."""
    for number in pages.numbers:
        for rowid, values in pages.rows(number):
            for table, layout in db.tables.items():
                if len(values) == len(layout.columns):
                    named = zip(layout.columns, values, strict=True)
                    row = tuple(rowid if (c,) == layout.key and v is None else v for c, v in named)
                    with suppress(TypeError):  # Its key is a blob.
                        label = label_of(layout.key_of(row, rowid))
                        yield table, label, row, owners.get(number) == table
