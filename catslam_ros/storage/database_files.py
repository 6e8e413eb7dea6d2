"""Locks a SQLite file, puts it in place or sets it aside, together with its write-ahead log."""

import fcntl
import os
import sqlite3
import struct
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from itertools import count
from pathlib import Path
from typing import IO

from catslam_ros.errors import CatslamError
from catslam_ros.formats.drafts import cannot_write, check_writable, draft_of, publish, write_errors

LOCK_WAIT_S = 5.0
"""How long to wait for the lock, since a killed node's worker may still be saving."""

LOCK_BYTE = 2**30 + 512
"""The byte after those that SQLite locks, in the page that it never fills.

NFS turns `flock` into a lock on every byte, which would shut out SQLite itself.
"""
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
    connect = partial(sqlite3.connect, uri=True, check_same_thread=False)
    connection = connect(uri)
    try:
        connection.execute("PRAGMA user_version")
    except sqlite3.DatabaseError:
        connection.close()
        if os.access(file.parent, os.W_OK, effective_ids=True) or Path(f"{file}-shm").exists():
            raise
        has_log = Path(f"{file}-wal").exists()
        connection = connect(f"{uri}&{'vfs=unix-none' if has_log else 'immutable=1'}")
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
    """Fold in the write-ahead log that a crash left, so that the file alone holds everything."""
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


def lock(path: Path, shared: bool = False) -> IO[bytes]:
    """One process may write a map, or any number may share it to localise.

    The lock is held until the returned file is closed, or its process ends.
    """
    if not shared:
        check_writable(path)
    deadline = time.monotonic() + LOCK_WAIT_S
    try:
        while True:
            file = path.open("rb" if shared else "r+b")
            # Whoever held the lock may have put another file under the name.
            if _take(file, shared) and os.path.samestat(os.fstat(file.fileno()), path.stat()):
                return file
            with file:
                if time.monotonic() > deadline:
                    doing = "localising in" if _take(file, shared=True) else "writing"
                    raise CatslamError(
                        f"another process is {doing} {path}; use another file, or a copy"
                    )
            time.sleep(0.1)
    except OSError as error:
        raise CatslamError(f"cannot use {path}: {error.strerror}; use another file") from None


def _take(file: IO[bytes], shared: bool) -> bool:
    kind = fcntl.F_RDLCK if shared else fcntl.F_WRLCK
    try:
        fcntl.fcntl(
            file, fcntl.F_OFD_SETLK, struct.pack("hhqqi4x", kind, os.SEEK_SET, LOCK_BYTE, 1, 0)
        )
    except (BlockingIOError, PermissionError):
        return False
    return True
