"""Numba's `njit`, with a word to the user while it compiles and a cache that can be written."""

import atexit
import logging
import os
import shutil
import tempfile
from collections.abc import Callable
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numba
from numba.core import config, event
from numba.extending import typeof_impl

log = logging.getLogger(__name__)

_deferred: list[str] = []


def njit(*signature: Any, **options: Any) -> Callable[[Callable[..., Any]], Any]:
    """As Numba's. A kernel with a signature is loaded on import, unless it has been deferred."""

    def decorate(function: Callable[..., Any]) -> Any:
        load = partial(numba.njit(*signature, **options), function)
        is_deferred = signature and function.__module__.startswith(tuple(_deferred))
        return _Deferred(load) if is_deferred else load()

    return decorate


def defer(*prefixes: str) -> None:
    """Have the modules whose names begin so load each kernel only when it is first called."""
    _deferred.extend(prefixes)


class _Deferred:
    """A kernel that takes no memory until it is used."""

    def __init__(self, load: Callable[[], Any]) -> None:
        self._load = load

    @cached_property
    def kernel(self) -> Any:
        return self._load()

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        return self.kernel(*arguments, **named)


# So that another kernel can call it.
typeof_impl.register(_Deferred)(lambda deferred, context: typeof_impl(deferred.kernel, context))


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
