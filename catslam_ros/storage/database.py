"""Our SQLite files. Every row is written with a checksum, and checked when it is read."""

import shlex
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from catslam_ros.errors import CatslamError
from catslam_ros.storage import checksums, map_schema
from catslam_ros.storage.checksums import SCHEMA, Layout, Row, checksum, label_of
from catslam_ros.storage.database_files import appearing, connect_read_only, named_errors
from catslam_ros.storage.map_schema import pack, unpack

MAP_ID, LOG_ID = (int.from_bytes(tag, "big") for tag in (b"CATS", b"CATL"))

_STORE_CHECKSUM = "INSERT OR REPLACE INTO checksums VALUES (?, ?, ?)"
_DELETE_CHECKSUM = "DELETE FROM checksums WHERE key = ? AND name = ?"
_NOT_DAMAGE = "unable to open database file", "database is locked", "disk I/O error"
_FAULTS = sqlite3.Error, KeyError, TypeError, ValueError, OverflowError, MemoryError


class Database:
    """A checked SQLite connection to a map or a drive log.

    `get` and `find` read rows, and `put`, `update` and `delete` change them inside `transaction`.
    They serve any table, and a change that is made in another way counts as damage.
    """

    def __init__(self, path: Path | None, kind: int, writable: bool = False) -> None:
        """With no path, an empty one in memory. A writable one is brought to today's format."""
        self.path = path
        self._kind = kind
        self.tables: dict[str, Layout] = {}
        self.has_checksums = False
        if path is None:
            self.connection = sqlite3.connect(":memory:")
            self._upgrade()
            return
        check_is_file(path)
        with self.reading():
            self.connection = connect_read_only(path)
        try:
            with self.snapshot():
                self._check_header(path)
            if writable:
                self.connection.close()
                self._connect_writable(path)
        except CatslamError:
            self.connection.close()
            raise

    @property
    def version(self) -> int:
        return int(self.rows("PRAGMA user_version")[0][0])

    def rows(self, query: str, *values: object) -> list[Any]:
        """Unchecked, so use it only for keys."""
        with self.reading():
            return self.connection.execute(query, values).fetchall()

    def get(self, table: str, clause: str = "", *values: object) -> list[Row]:
        """The rows that a WHERE or ORDER BY clause gives. An older file lacks the later tables."""
        with self.snapshot():
            return [row for _, row in self.scan(table, clause, *values)]

    def find(self, table: str, *key: object) -> Row | None:
        """The row with this primary key."""
        if table not in self.tables:
            return None
        key = _plain(key)
        layout = self.tables[table]
        with self.snapshot():
            found = dict(self.scan(table, layout.where, *key))
            if key not in found and self._stored_checksum(table, key) is not None:
                raise ValueError(f"`{table}` has lost the row with {layout.describe(key)}")
            return found.get(key)

    def read(self, table: str, clause: str = "", *values: object) -> list[Row]:
        """As `get`, with blobs as arrays."""
        with self.snapshot():
            return [self.decoded(table, row) for _, row in self.scan(table, clause, *values)]

    def decoded(self, table: str, row: Row) -> Row:
        """The `cameras` of a rig are JSON, unlike those of a view."""
        return row if table == "rigs" else unpack(self.tables[table].columns, row)

    def scan(self, table: str, clause: str = "", *values: object) -> Iterator[tuple[Row, Row]]:
        """As `get`, but yields each key and row, for a large table. Use it inside `snapshot`."""
        if not (layout := self.tables.get(table)):
            return
        # Most keys are row ids, whose checksums the same query can fetch.
        crc = "SELECT crc FROM checksums WHERE key = +t.rowid AND name = ?"
        query = f"SELECT *, rowid, ({crc if self.has_checksums else '?'}) FROM {table} t {clause}"
        for found in self.connection.execute(query, (table, *_plain(values))):
            row, (rowid, stored) = found[:-2], found[-2:]
            key = layout.key_of(row, rowid)
            if self.has_checksums:
                stored = stored if key == (rowid,) else self._stored_checksum(table, key)
                if stored != checksum(table, row):
                    raise ValueError(f"`{table}` has a wrong checksum at {layout.describe(key)}")
            yield key, row

    def put(self, table: str, *values: object) -> None:
        """Add a row, or replace the one with its primary key. Arrays become blobs."""
        layout = self.tables[table]
        row = tuple(pack(*named) for named in zip(layout.columns, values, strict=True))
        # OR REPLACE would also drop a row that shares another unique column, but not its checksum.
        self.connection.execute(f"DELETE FROM {table} {layout.where}", layout.key_of(row, 0))
        added = self.connection.execute(
            f"INSERT INTO {table} VALUES ({', '.join('?' * len(row))})", row
        )
        self._store_checksum(table, layout.key_of(row, added.lastrowid or 0), checksum(table, row))

    def append(self, table: str, rows: Sequence[Row]) -> None:
        """A quick `put` of many rows, as they are stored, in a table that has no key of its own."""
        first = self.rows(f"SELECT ifnull(max(rowid), 0) + 1 FROM {table}")[0][0]
        marks = ", ".join("?" * len(self.tables[table].columns))
        self.connection.executemany(f"INSERT INTO {table} VALUES ({marks})", rows)
        crcs = ((key, table, checksum(table, row)) for key, row in enumerate(rows, first))
        self.connection.executemany(_STORE_CHECKSUM, crcs)

    def overwrite(self, table: str, column: str, rows: Iterable[Row]) -> None:
        """A quick `update` of many rows of a table that has only a key and this column."""
        layout = self.tables[table]
        known = set(self.rows(f"SELECT rowid FROM {table}"))
        present = [(key, pack(column, value)) for key, value in rows if (key,) in known]
        many = self.connection.executemany
        many(f"UPDATE {table} SET {column} = ? {layout.where}", (row[::-1] for row in present))
        many(_STORE_CHECKSUM, ((row[0], table, checksum(table, row)) for row in present))

    def update(self, table: str, *key: object, **changes: object) -> None:
        """Set these columns of the row with this primary key, if there is one."""
        if row := self.find(table, *key):
            before = dict(zip(self.tables[table].columns, row, strict=True))
            self.put(table, *(before | changes).values())

    def delete(self, table: str, *key: object) -> None:
        key = _plain(key)
        self.connection.execute(f"DELETE FROM {table} {self.tables[table].where}", key)
        self.connection.execute(_DELETE_CHECKSUM, (label_of(key), table))

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """All of its changes are stored, or none."""
        with self.reading(), named_errors(self.path), self.connection:
            self.connection.execute("BEGIN")
            yield

    @contextmanager
    def snapshot(self) -> Iterator[None]:
        """As `reading`, and all reads see one state of a file that another process writes."""
        with self.reading():
            if self.connection.in_transaction:
                yield
                return
            with self.connection:
                self.connection.execute("BEGIN")
                yield

    def verify(self) -> None:
        """Read the whole file, and refuse it if any row is changed, lost or out of reach."""
        with self.snapshot():
            if (fault := self.rows("PRAGMA integrity_check(1)")[0][0]) != "ok":
                raise ValueError(fault.splitlines()[-1])
            if not self.has_checksums:
                return
            count = sum(1 for table in self.tables for _ in self.scan(table))
            listed = self.rows("SELECT key, name FROM checksums WHERE name != ?", SCHEMA)
            if len(listed) != count:
                for label, table in listed:
                    self.find(table, *checksums.key_of(label))
                raise ValueError("it has checksums of rows that are not there")

    def copy_to(self, path: Path, overwrite: bool = False, is_verified: bool = False) -> None:
        """The copy appears whole or not at all, and damage is not copied."""
        if not is_verified:
            self.verify()
        with appearing(path, overwrite) as draft, closing(sqlite3.connect(draft)) as copy:
            self.connection.backup(copy)
            copy.execute("PRAGMA journal_mode = DELETE")

    def close(self, tidy: bool = False) -> None:
        """`tidy` folds the write-ahead log in, so that even a reader leaves just one file."""
        if tidy:
            self.connection.execute("PRAGMA busy_timeout = 0")
            with suppress(sqlite3.DatabaseError):  # Someone is reading it, or the disk is full.
                self.connection.execute("PRAGMA journal_mode = MEMORY")
        self.connection.close()

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Report a failure to read or to decode as damage."""
        try:
            yield
        except _FAULTS as error:
            if str(error) in _NOT_DAMAGE:
                raise CatslamError(
                    f"cannot read {self.path}: {error}; check its permissions and its disk"
                ) from None
            raise self._damaged(error) from None

    def _damaged(self, cause: object) -> CatslamError:
        cause = ascii(str(cause))[1:-1][:150].replace("\\'", "'")  # It may quote damaged bytes.
        if self._kind == LOG_ID:
            return CatslamError(f"{self.path} is damaged ({cause}); run the recording again")
        return CatslamError(
            f"{self.path} is damaged, cut short or not a map ({cause}); use another copy, or keep "
            f"what is sound with `catslam salvage {shlex.quote(str(self.path))} --out NEW.catslam`"
        )

    def _check_header(self, path: Path) -> None:
        self.rows("PRAGMA trusted_schema = OFF")
        if self.rows("PRAGMA application_id")[0][0] != self._kind:
            if self.rows("SELECT 1 FROM sqlite_master WHERE name = 'checksums'"):
                raise ValueError("its header names another kind of file")
            what = "a map" if self._kind == MAP_ID else "a drive log"
            raise CatslamError(f"{path} is not {what}; give one that `catslam run` wrote")
        # Views and triggers can run code, and our schema has none.
        if self.rows("SELECT name FROM sqlite_master WHERE type IN ('view', 'trigger')"):
            raise ValueError("it holds views or triggers")
        self._read_layout()
        version = self.version
        stored = self._stored_checksum(SCHEMA, (0,))
        if version != map_schema.VERSION and stored == self._schema_checksum(map_schema.VERSION):
            raise ValueError("the format's version in its header has changed")
        if version > map_schema.VERSION:
            raise newer_format(path, version)
        if version < 1:
            raise ValueError("it has no format version")
        needs_checksums = self.has_checksums or version >= map_schema.FIRST_WITH_CHECKSUMS
        if needs_checksums and stored != self._schema_checksum(version):
            raise ValueError("its list of tables has a wrong checksum")
        if lost := map_schema.tables_of(min(version, 2)) - self.tables.keys():
            raise ValueError(f"it has no table `{min(lost)}`")
        if path.stat().st_size % self.rows("PRAGMA page_size")[0][0]:
            raise ValueError("its last page is not whole")

    def _connect_writable(self, path: Path) -> None:
        with self.reading(), named_errors(path):
            with path.open("rb") as file:
                if file.read(19)[18] > 2:  # SQLite would call it read-only.
                    raise ValueError("its header forbids writing")
            self.connection = sqlite3.connect(path)
            if self.rows("PRAGMA journal_mode") != [("wal",)]:
                # A kill during the switch would leave a journal that no reader can roll back.
                self.connection.execute("PRAGMA journal_mode = OFF")
            # Freed pages are zeroed, so that salvage cannot bring a deleted row back.
            self.connection.executescript(
                "PRAGMA trusted_schema = OFF; PRAGMA journal_mode = WAL; PRAGMA secure_delete = ON;"
                "PRAGMA synchronous = NORMAL; PRAGMA journal_size_limit = 4000000"
            )
        self._upgrade()

    def _upgrade(self) -> None:
        """Add the tables and the checksums that the file lacks, in one transaction."""
        statements = map_schema.statements(is_log=self._kind == LOG_ID)
        present = {*self.tables, "checksums"} if self.has_checksums else self.tables.keys()
        if statements.keys() <= present and self.version == map_schema.VERSION:
            return
        with self.transaction():
            execute = self.connection.execute
            for table in statements:
                if table not in present:
                    execute(statements[table])
            execute(f"PRAGMA application_id = {self._kind}")
            execute(f"PRAGMA user_version = {map_schema.VERSION}")
            for table in () if self.has_checksums else self.tables:
                for key, row in self.scan(table):
                    self._store_checksum(table, key, checksum(table, row))
            self._read_layout()
            self._store_checksum(SCHEMA, (0,), self._schema_checksum(map_schema.VERSION))

    def _read_layout(self) -> None:
        self.tables = {}
        for (table,) in self.rows("SELECT name FROM sqlite_master WHERE type = 'table'"):
            columns = self.rows("SELECT name, pk FROM pragma_table_info(?)", table)
            key = tuple(name for name, rank in sorted(columns, key=lambda c: c[1]) if rank)
            self.tables[table] = Layout(tuple(name for name, _ in columns), key or ("rowid",))
        self.has_checksums = self.tables.pop("checksums", None) is not None

    def _schema_checksum(self, version: int) -> int:
        entries = self.rows("SELECT type, name, tbl_name, sql FROM sqlite_master ORDER BY name")
        return checksums.schema_checksum(version, entries)

    def _stored_checksum(self, table: str, key: Row) -> int | None:
        if not self.has_checksums:
            return None
        query = "SELECT crc FROM checksums WHERE key = ? AND name = ?"
        found = self.connection.execute(query, (label_of(key), table)).fetchone()
        return found[0] if found else None

    def _store_checksum(self, table: str, key: Row, crc: int) -> None:
        self.connection.execute(_STORE_CHECKSUM, (label_of(key), table, crc))


def create(path: Path, kind: int, meta: dict[str, str], overwrite: bool = False) -> None:
    with closing(Database(None, kind)) as empty:
        with empty.transaction():
            for item in meta.items():
                empty.put("meta", *item)
        empty.copy_to(path, overwrite)


def check_is_file(path: Path) -> None:
    if path.is_dir():
        raise CatslamError(f"{path} is a folder; give a file, such as {path / 'map.catslam'}")
    if not path.is_file():
        raise CatslamError(f"there is no file {path}; check the path")


def newer_format(path: Path, version: int) -> CatslamError:
    return CatslamError(
        f"{path} has format version {version}, and this release reads up to "
        f"{map_schema.VERSION}; upgrade catslam_ros"
    )


def _plain(values: Row) -> Row:
    return tuple(pack("", value) for value in values)
