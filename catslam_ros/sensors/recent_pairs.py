"""Holds recent stereo pairs until it is known which of them go with frames."""

from collections import deque

from catslam_ros.records.events import PairFrame

MAX_PAIRS = 100
MAX_AGE_NS = 200_000_000


class RecentPairs:
    """A bounded queue of stereo pairs, in the order of their stamps."""

    def __init__(self) -> None:
        self._pairs: deque[PairFrame] = deque(maxlen=MAX_PAIRS)

    @property
    def stamps_ns(self) -> list[int]:
        """Ascending."""
        return [pair.stamp_ns for pair in self._pairs]

    def add(self, pair: PairFrame) -> None:
        if self._pairs and pair.stamp_ns < self._pairs[-1].stamp_ns:
            self._pairs.clear()
        self._pairs.append(pair)

    def take(self, stamp_ns: int) -> PairFrame | None:
        """The last pair up to this stamp, if it is recent. Those before it are forgotten."""
        while len(self._pairs) > 1 and self._pairs[1].stamp_ns <= stamp_ns:
            self._pairs.popleft()
        if self._pairs and 0 <= stamp_ns - self._pairs[0].stamp_ns <= MAX_AGE_NS:
            return self._pairs[0]
        return None
