"""Where a sensor's events wait for the frame or the keyframe that they go with."""

from collections import deque
from collections.abc import Callable
from typing import Generic, TypeVar

from catslam_ros.records.events import Event

MEMORY_NS = 4 * 10**9
"""Events that are older than this, before the frame in hand, are forgotten."""
MAX_AGE_NS = 200_000_000
"""An image that is older than this no longer shows what the robot sees at a frame."""

E = TypeVar("E", bound=Event)


class Buffer(Generic[E]):
    """The last few seconds of events, each of which goes to one keyframe."""

    def __init__(
        self, max_events: int = 3000, size_of: Callable[[E], int] = lambda _: 0, max_size: int = 0
    ) -> None:
        self.events: deque[E] = deque()
        self._max_events = max_events
        self._size_of = size_of
        self._max_size = max_size
        self._size = 0

    def add(self, event: E) -> str:
        """Returns why the event was dropped, or else nothing."""
        self.events.append(event)
        self._size += self._size_of(event)
        while len(self.events) > self._max_events or self._size > self._max_size:
            self._size -= self._size_of(self.events.popleft())
        return ""

    def advance(self, stamp_ns: int) -> None:
        """Forget what no frame from this stamp on can use."""
        while self.events and self.events[0].stamp_ns < stamp_ns - MEMORY_NS:
            self._size -= self._size_of(self.events.popleft())

    def take(self, stamp_ns: int) -> list[E]:
        """Those up to this stamp that have not been taken yet."""
        due = [event for event in self.events if 0 <= stamp_ns - event.stamp_ns <= MEMORY_NS]
        self.events = deque(event for event in self.events if event.stamp_ns > stamp_ns)
        self._size = sum(map(self._size_of, self.events))
        return due


class LatestBuffer(Buffer[E]):
    """A camera's events, of which a frame takes only the last. It may serve several frames."""

    def add(self, event: E) -> str:
        if self.events and event.stamp_ns < self.events[-1].stamp_ns:
            self.events.clear()
        return super().add(event)

    def advance(self, stamp_ns: int) -> None:
        while len(self.events) > 1 and self.events[1].stamp_ns <= stamp_ns:
            self.events.popleft()

    def take(self, stamp_ns: int) -> list[E]:
        self.advance(stamp_ns)
        is_recent = self.events and 0 <= stamp_ns - self.events[0].stamp_ns <= MAX_AGE_NS
        return [self.events[0]] if is_recent else []
