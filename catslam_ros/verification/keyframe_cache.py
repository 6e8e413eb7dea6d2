"""The keyframes that verification needs: the newest from memory, and the rest from the map."""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import TypeAlias

from catslam_ros.records.keyframes import Keyframe

RECENT, FETCHED = 60, 200

Fetch: TypeAlias = Callable[[int], Keyframe | None]


class KeyframeCache:
    """A cache of the newest keyframes, and of those last fetched from the map."""

    def __init__(self, fetch: Fetch) -> None:
        self._fetch = lru_cache(FETCHED)(fetch)
        self._recent: dict[int, Keyframe] = {}

    def add(self, keyframe: Keyframe) -> None:
        self._recent.pop(keyframe.index, None)
        self._recent[keyframe.index] = keyframe
        if len(self._recent) > RECENT:
            del self._recent[next(iter(self._recent))]

    def get(self, index: int) -> Keyframe | None:
        if index < 0 or index > next(reversed(self._recent), index):
            return None
        return self._recent.get(index) or self._fetch(index)


def walk(start: Keyframe, direction: int, most: int, fetch: Fetch) -> Iterator[Keyframe]:
    """The keyframes before (-1) or after (1) this one, for as long as the drive is unbroken."""
    for count in range(1, most + 1):
        other = fetch(start.index + direction * count)
        if other is None or other.session != start.session:
            return
        yield other
