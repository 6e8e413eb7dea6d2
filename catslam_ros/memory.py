"""glibc keeps what a process frees, in an arena for each thread. These make it keep less."""

import ctypes

_LIBC = ctypes.CDLL(None)
_M_ARENA_MAX = -8


def use_one_arena() -> None:
    """Call it before any thread starts. Python's threads seldom allocate at the same time."""
    if hasattr(_LIBC, "malloc_trim"):
        _LIBC.mallopt(_M_ARENA_MAX, 1)


def release_freed() -> None:
    if hasattr(_LIBC, "malloc_trim"):
        _LIBC.malloc_trim(0)
