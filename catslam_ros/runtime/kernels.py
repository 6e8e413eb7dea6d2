"""Numba's `njit`, with a word to the user while it compiles and a cache that can be written."""

import atexit
import logging
import os
import shutil
import tempfile
from pathlib import Path

from numba import njit
from numba.core import config, event

__all__ = ["njit"]

log = logging.getLogger(__name__)


class _Notice(event.Listener):
    """A listener that explains the wait at the first kernel that is not in the cache."""

    def __init__(self) -> None:
        self.is_due = True

    def on_start(self, started: event.Event) -> None:
        # Numba also compiles small helpers of its own, which are never cached and take no time.
        if self.is_due and started.data["dispatcher"].__module__.startswith("catslam_ros."):
            self.is_due = False
            log.warning(
                "compiling numerical kernels, which can take a minute or more and is done once; "
                "`catslam setup` does it beforehand"
            )

    def on_end(self, ended: event.Event) -> None:
        pass


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def _find_cache() -> None:
    """Numba tries beside the sources and then the user's cache, and fails if both are read-only."""
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))  # noqa: PTH111
    usual = Path(__file__).with_name("__pycache__"), home / "numba"
    if not os.environ.get("NUMBA_CACHE_DIR") and not any(map(_is_writable, usual)):
        # Numba's cache holds code, so it goes in a new folder that no other user can write to.
        os.environ["NUMBA_CACHE_DIR"] = folder = tempfile.mkdtemp(prefix="catslam")
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        config.reload_config()
        log.warning(
            "neither the installed package nor %s can be written, so the kernels are compiled at "
            "every start; set NUMBA_CACHE_DIR to a folder that can be",
            home,
        )


notice = _Notice()
event.register("numba:compile", notice)
_find_cache()
