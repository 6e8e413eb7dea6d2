"""The session and stamp of each kept keyframe, and of the last few that were not kept."""

from collections import deque
from collections.abc import Iterable

from catslam_ros.records import Keyframe, Place

MAX_PASSING = 500


class KeyframeIds:
    def __init__(self, places: Iterable[Place] = ()) -> None:
        self._known = {place.index: (place.session, place.stamp_ns) for place in places}
        self._passing: deque[int] = deque()

    def add(self, keyframe: Keyframe) -> None:
        self._known[keyframe.index] = keyframe.session, keyframe.stamp_ns

    def let_go(self, index: int) -> None:
        """This keyframe was not kept."""
        self._passing.append(index)
        if len(self._passing) > MAX_PASSING:
            self._known.pop(self._passing.popleft(), None)

    def stamp_ns(self, index: int) -> int:
        return self._known[index][1]

    def __getitem__(self, index: int) -> tuple[int, int, int]:
        """The session, the index and the stamp."""
        session, stamp_ns = self._known[index]
        return session, index, stamp_ns
