"""Limits on a process's threads, and on the memory that it holds but no longer uses."""

import ctypes
import mmap
import re
from pathlib import Path

import cv2
from threadpoolctl import threadpool_limits

_LIBC = ctypes.CDLL(None)
_M_ARENA_MAX = -8


def use_one_arena() -> None:
    """Call it before any thread starts. Python's threads seldom allocate at the same time."""
    if hasattr(_LIBC, "malloc_trim"):
        _LIBC.mallopt(_M_ARENA_MAX, 1)


def release_freed() -> None:
    if hasattr(_LIBC, "malloc_trim"):
        _LIBC.malloc_trim(0)


def use_one_thread() -> None:
    """On two cores and small matrices, the libraries' thread pools cost more than they save."""
    cv2.setNumThreads(1)
    threadpool_limits(1)


def release_code() -> None:
    """Let go of the libraries' pages that starting up has read, such as most of LLVM's.

    They are read-only, so any that is needed again is simply mapped again from its file.
    """
    smaps = Path("/proc/self/smaps")
    if not smaps.exists():
        return
    library = r"^(\w+)-(\w+) r-.p .*\.so[.\d]*\n(?:\w+: .*\n)*?Anonymous: +(\d+)"
    for start, end, changed_kb in re.findall(library, smaps.read_text("latin-1"), re.MULTILINE):
        if changed_kb == "0":  # The loader writes to some before it protects them.
            size = ctypes.c_size_t(int(end, 16) - int(start, 16))
            _LIBC.madvise(ctypes.c_void_p(int(start, 16)), size, mmap.MADV_DONTNEED)
