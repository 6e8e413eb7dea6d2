"""One process may write a map, or any number may localise in it."""

import fcntl
import time
from pathlib import Path
from typing import IO

from catslam_ros.errors import CatslamError
from catslam_ros.storage.map_reader import MapReader

LOCK_WAIT_S = 5.0
"""How long to wait for the lock, since a killed node's worker may still be saving."""


def lock(path: Path, shared: bool = False) -> IO[bytes]:
    """Held until the returned file is closed, or its process ends."""
    file, deadline = path.open("rb"), time.monotonic() + LOCK_WAIT_S
    while not _take(file, shared):
        if time.monotonic() > deadline:
            doing = "localising in" if _take(file, shared=True) else "writing"
            file.close()
            raise CatslamError(f"another process is {doing} {path}; use another file, or a copy")
        time.sleep(0.1)
    return file


def _take(file: IO[bytes], shared: bool) -> bool:
    try:
        fcntl.flock(file, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


class SharedMap(MapReader):
    """A checked, read-only map, which no process can write for as long as it is open."""

    def __init__(self, path: Path, vocabulary_identity: str) -> None:
        super().__init__(path)
        try:
            self.check_vocabulary(vocabulary_identity)
            self.check_whole()
            self._lock = lock(path, shared=True)
        except CatslamError:
            super().close()
            raise

    def close(self) -> None:
        super().close()
        self._lock.close()
