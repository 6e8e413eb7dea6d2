"""Puts a SQLite file in place or sets it aside, together with its write-ahead log."""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from itertools import count
from pathlib import Path

from catslam_ros.errors import CatslamError
from catslam_ros.formats.drafts import cannot_write, draft_of, publish, write_errors
from catslam_ros.storage.map_lock import lock

_SIDECARS = ("-wal", "-shm", "-journal")


@contextmanager
def appearing(path: Path, overwrite: bool = False) -> Iterator[Path]:
    """As `drafted`, for a database. A file that any process has locked is never replaced."""
    with draft_of(path) as draft:
        with named_errors(path):
            yield draft
        put_in_place(draft, path, overwrite)


def connect_read_only(path: Path) -> sqlite3.Connection:
    """SQLite shares the index of a write-ahead log in FILE-shm, which it may be unable to create.

    Every writer has that file, so without it there is none, and the index can be in memory.
    """
    file = path.resolve()
    uri = f"{file.as_uri()}?mode=ro"
    connection = sqlite3.connect(uri, uri=True, check_same_thread=False)
    try:
        connection.execute("PRAGMA user_version")
    except sqlite3.DatabaseError:
        connection.close()
        if os.access(file.parent, os.W_OK, effective_ids=True) or Path(f"{file}-shm").exists():
            raise
        has_log = Path(f"{file}-wal").exists()
        connection = sqlite3.connect(
            f"{uri}&{'vfs=unix-none' if has_log else 'immutable=1'}",
            uri=True,
            check_same_thread=False,
        )
        connection.execute("PRAGMA locking_mode = EXCLUSIVE")
    return connection


def put_in_place(draft: Path, path: Path, overwrite: bool = False) -> None:
    settle(draft)
    with ExitStack() as stack:
        if path.exists():
            if not overwrite:
                raise CatslamError(f"{path} exists; choose a new name")
            stack.enter_context(lock(path))
            settle(path)
        for suffix in _SIDECARS:  # An earlier file's sidecars would corrupt this one.
            Path(f"{path.resolve()}{suffix}").unlink(missing_ok=True)
        publish((draft, path))


def rename(path: Path, target: Path) -> None:
    """The caller holds the lock."""
    settle(path)
    for suffix in _SIDECARS:
        Path(f"{target}{suffix}").unlink(missing_ok=True)
    for suffix in (*_SIDECARS, ""):
        if (part := Path(f"{path}{suffix}")).exists():
            part.rename(f"{target}{suffix}")


def remove(path: Path) -> None:
    if path.exists():
        with lock(path):
            for suffix in ("", *_SIDECARS):
                Path(f"{path}{suffix}").unlink(missing_ok=True)


def settle(path: Path) -> None:
    """Fold in the write-ahead log that a crash left, so that no kill can part it from its file."""
    if any(Path(f"{path.resolve()}{suffix}").exists() for suffix in _SIDECARS):
        with suppress(sqlite3.Error), closing(sqlite3.connect(path, timeout=0)) as connection:
            connection.execute("PRAGMA wal_checkpoint")
            connection.execute("PRAGMA journal_mode = MEMORY")


def spare_name(path: Path) -> Path:
    """The first of NAME.1.SUFFIX, NAME.2.SUFFIX and so on that is free."""
    names = (path.with_name(f"{path.stem}.{number}{path.suffix}") for number in count(1))
    return next(name for name in names if not (name.exists() or name.is_symlink()))


@contextmanager
def named_errors(path: Path | None) -> Iterator[None]:
    try:
        with write_errors(path or Path()):
            yield
    except sqlite3.OperationalError as error:
        raise cannot_write(path, error) from None
