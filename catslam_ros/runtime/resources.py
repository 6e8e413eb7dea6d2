"""Limits on a process's threads, and on the freed memory that glibc keeps for each thread."""

import ctypes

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
