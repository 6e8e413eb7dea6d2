"""One process may write a map, or any number may localise in it."""

import fcntl
import os
import struct
import time
from pathlib import Path
from typing import IO

from catslam_ros.errors import CatslamError
from catslam_ros.formats.drafts import check_writable

LOCK_WAIT_S = 5.0
"""How long to wait for the lock, since a killed node's worker may still be saving."""

LOCK_BYTE = 2**30 + 512
"""The byte after those that SQLite locks, in the page that it never fills.

NFS turns `flock` into a lock on every byte, which would shut out SQLite itself.
"""


def lock(path: Path, shared: bool = False) -> IO[bytes]:
    """Held until the returned file is closed, or its process ends. A writer needs write access."""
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
