"""Tells a reset of the clock, as when a bag loops, from a late message or a stray stamp."""

from collections import Counter
from collections.abc import Collection
from typing import Generic, TypeVar

RESET_NS = 10**9
"""A step back by more than this may be a reset. A smaller one is a message out of order."""
LEAP_NS = 600 * 10**9
"""A stamp that is this far ahead of every stream may be a stray."""

Item = TypeVar("Item")


def has_looped(last_ns: float | None, stamp_ns: int) -> bool:
    """Whether the stamps seem to have started again."""
    return last_ns is not None and stamp_ns < last_ns - RESET_NS


class ClockGuard(Generic[Item]):
    """A filter that holds back a stream whose stamps have jumped, until the jump is confirmed.

    It is confirmed once every stream has jumped, or one has run on for a second. So a reset falls
    at the same place in each stream, whichever arrives first. A stream that returns to the old
    clock before then had stray stamps, and those items are dropped.
    """

    def __init__(self, streams: Collection[str], dropped: Counter[str]) -> None:
        self._streams = set(streams)
        self._dropped = dropped
        self._last_ns: dict[str, int] = {}
        self._held: dict[str, list[tuple[int, Item]]] = {}

    @property
    def is_holding(self) -> bool:
        return bool(self._held)

    def add(self, stream: str, stamp_ns: int, item: Item) -> list[Item | None]:
        """The items that may pass now. None marks a reset, and those after it have the new time."""
        last_ns = self._last_ns.get(stream)
        if last_ns is not None and last_ns <= stamp_ns <= last_ns + LEAP_NS and not self._held:
            self._last_ns[stream] = stamp_ns
            return [item]
        newest_ns = max(self._last_ns.values(), default=None)
        has_leapt = last_ns is not None and newest_ns is not None and stamp_ns > newest_ns + LEAP_NS
        if not (has_leapt or has_looped(last_ns, stamp_ns)):
            # What leapt ahead was no stray if the other streams have since caught up with it.
            rows = self._held.pop(stream, [])
            passed = [it for ns, it in rows if last_ns is not None and last_ns < ns <= stamp_ns]
            if strays := len(rows) - len(passed):
                self._dropped[f"{stream} with a stray stamp"] += strays
            self._last_ns[stream] = max(stamp_ns, stamp_ns if last_ns is None else last_ns)
            return [*passed, item]
        held = self._held.setdefault(stream, [])
        held.append((stamp_ns, item))
        all_jumped = len(self._streams) > 1 and self._held.keys() >= self._streams
        return self.release() if all_jumped or abs(stamp_ns - held[0][0]) > RESET_NS else []

    def release(self) -> list[Item | None]:
        """Take any jump as confirmed."""
        held = self._held
        self._held = {}
        is_reset = any(has_looped(self._last_ns[name], rows[0][0]) for name, rows in held.items())
        if is_reset:
            self._last_ns.clear()
        self._last_ns |= {stream: rows[-1][0] for stream, rows in held.items()}
        items = [item for rows in held.values() for _, item in rows]
        return [None, *items] if is_reset else [*items]
