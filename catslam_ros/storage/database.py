"""Opens, checks and creates the SQLite files, and words their errors for users."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from catslam_ros.errors import CatslamError
from catslam_ros.storage import map_schema
from catslam_ros.storage.database_files import appearing, named_errors

MAP_ID, LOG_ID = (int.from_bytes(tag, "big") for tag in (b"CATS", b"CATL"))


class Database:
    """A checked SQLite connection to a map or a drive log."""

    def __init__(self, path: Path | None, kind: int, writable: bool = False) -> None:
        """With no path, an empty one in memory."""
        self.path = path
        if path is None:
            self.connection = sqlite3.connect(":memory:")
            _lay_out(self.connection, kind)
            return
        if path.is_dir():
            raise CatslamError(f"{path} is a folder; give a file, such as {path / 'map.catslam'}")
        if not path.is_file():
            raise CatslamError(f"there is no file {path}; check the path")
        with self.reading():
            self.connection = sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", uri=True)
            self._check(kind)
        if writable:
            self.connection.close()
            with self.writing():
                self.connection = sqlite3.connect(path)
                self.connection.executescript(
                    "PRAGMA trusted_schema = OFF; PRAGMA journal_mode = WAL;"
                    "PRAGMA synchronous = NORMAL; PRAGMA journal_size_limit = 4000000"
                )

    @property
    def version(self) -> int:
        return int(self.rows("PRAGMA user_version")[0][0])

    def upgrade(self) -> None:
        """Bring an older map to today's format, each step in one transaction."""
        for version in range(self.version + 1, map_schema.VERSION + 1):
            with self.writing(), self.connection:
                self.connection.executescript(
                    f"BEGIN; {map_schema.UPGRADES[version]} PRAGMA user_version = {version}; COMMIT"
                )

    def has_table(self, name: str) -> bool:
        """A file of an earlier release is read as it is, and lacks the later tables."""
        return bool(self.rows("SELECT 1 FROM sqlite_master WHERE name = ?", name))

    def _check(self, kind: int) -> None:
        self.rows("PRAGMA trusted_schema = OFF")
        if self.rows("PRAGMA application_id")[0][0] != kind:
            what = "a map" if kind == MAP_ID else "a drive log"
            raise CatslamError(f"{self.path} is not {what}; give one that `catslam run` wrote")
        if self.version < 1:
            raise sqlite3.DatabaseError("it has no format version")
        if self.version > map_schema.VERSION:
            raise CatslamError(
                f"{self.path} has format version {self.version}, and this release reads up to "
                f"{map_schema.VERSION}; upgrade catslam_ros"
            )
        if self.path and self.path.stat().st_size % self.rows("PRAGMA page_size")[0][0]:
            raise sqlite3.DatabaseError("its last page is not whole")
        # Views and triggers can run code, and our schema has none.
        if self.rows("SELECT name FROM sqlite_master WHERE type IN ('view', 'trigger')"):
            raise sqlite3.DatabaseError("it holds views or triggers")

    def rows(self, query: str, *values: object) -> list[Any]:
        with self.reading():
            return self.connection.execute(query, values).fetchall()

    def put(self, table: str, *values: object) -> None:
        marks = ", ".join("?" * len(values))
        self.connection.execute(f"INSERT OR REPLACE INTO {table} VALUES ({marks})", values)

    def copy_to(self, path: Path, overwrite: bool = False) -> None:
        """The copy appears whole or not at all."""
        with appearing(path, overwrite) as draft, closing(sqlite3.connect(draft)) as copy:
            self.connection.backup(copy)
            copy.execute("PRAGMA journal_mode = DELETE")

    def close(self, tidy: bool = False) -> None:
        """`tidy` folds the write-ahead log in, so that even a reader leaves just one file."""
        if tidy:
            self.connection.execute("PRAGMA busy_timeout = 0")
            with suppress(sqlite3.OperationalError):  # Someone is reading it, or the disk is full.
                self.connection.execute("PRAGMA journal_mode = DELETE")
        self.connection.close()

    @contextmanager
    def reading(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, KeyError, TypeError, ValueError) as error:
            raise CatslamError(
                f"{self.path} is damaged, cut short or not a map ({error}); use another copy"
            ) from None

    @contextmanager
    def writing(self) -> Iterator[None]:
        with named_errors(self.path):
            yield


def create(path: Path, kind: int, meta: dict[str, str], overwrite: bool = False) -> None:
    with appearing(path, overwrite) as draft, closing(sqlite3.connect(draft)) as connection:
        _lay_out(connection, kind)
        with connection:
            connection.executemany("INSERT INTO meta VALUES (?, ?)", meta.items())


def _lay_out(connection: sqlite3.Connection, kind: int) -> None:
    tables = map_schema.MAP_TABLES + (map_schema.LOG_TABLES if kind == LOG_ID else "")
    connection.executescript(
        f"BEGIN; PRAGMA application_id = {kind}; PRAGMA user_version = {map_schema.VERSION};"
        f"{tables} COMMIT"
    )
