"""Which keyframes are on their way through the chain of nodes, so that an end can wait for them."""

import time
from collections import deque
from collections.abc import Iterable

from catslam_ros.msg import Packet
from catslam_ros.nodes.base import packets, topics
from catslam_ros.nodes.base.stage_node import StageNode
from catslam_ros.records.stages import Serial

MAX_COUNTED = 10_000
PATIENCE_S, MAX_WAIT_S = 10.0, 30.0
"""A wait ends after so long with no keyframe taken, or in all. Launchers kill a node after 60 s."""
GRACE_S = 2.0
"""If word_quantiser has not named its last keyframe so long after our signal, it is not ending."""
LEFT_OUT = "the map is closed without %d keyframes that were still on their way to it"


class InFlight:
    """The keyframes that word_quantiser has made, and the last stage has not yet taken.

    Each of the two keeps its side on a latched topic, which is read only when someone asks.
    """

    def __init__(self, node: StageNode, sends: str = "") -> None:
        """`sends` is `topics.MADE` in word_quantiser, and `topics.TAKEN` in the last stage."""
        self._node = node
        self._sends = sends
        if sends:
            self._publisher = node.advertise(Packet, sends, topics.latched())
        self._made: tuple[int, tuple[int, ...], bool] = 0, (), False
        """The source, its frame numbers, and whether it will make no more."""
        self._taken: deque[Serial] = deque(maxlen=MAX_COUNTED)
        self._first_seen: dict[int, float] = {}
        self._signalled: float | None = None
        self._last_wait: Wait | None = None
        self.last_taken_at = 0.0

    def connect(self) -> None:
        self._readers = {
            topic: self._node.poll(Packet, topic, topics.latched())
            for topic in (topics.MADE, topics.TAKEN)
            if topic != self._sends
        }

    def announce(self, serials: Iterable[Serial], is_last: bool = False) -> None:
        """Add keyframes that have been made, in order. Any may be given again."""
        source, frames = self.pending()
        for serial in serials:
            if serial.source != source:
                source = serial.source
                frames = ()
            if not frames or serial.frame > frames[-1]:
                frames = *frames[1 - MAX_COUNTED :], serial.frame
        if (made := (source, frames, is_last)) != self._made:
            self._made = made
            self._publisher.publish(packets.pack(made))

    def take(self, serial: Serial) -> None:
        """The last stage has done this keyframe. It may call from any thread."""
        self._taken.append(serial)
        self.last_taken_at = time.monotonic()
        if self._sends == topics.TAKEN:
            self._publisher.publish(packets.pack(serial))

    def pending(self) -> tuple[int, tuple[int, ...]]:
        """Their source, and their frame numbers."""
        for topic, reader in self._readers.items() if self._node.state == "active" else ():
            for _, message in reader.take():
                if topic == topics.MADE:
                    self._made = packets.unpack(message)
                else:
                    self.take(packets.unpack(message))
        source, frames, _ = self._made
        return source, tuple(frame for frame in frames if not self.has_passed(source, frame))

    def last_taken(self) -> Serial | None:
        self.pending()
        return self._taken[-1] if self._taken else None

    def has_passed(self, source: int, frame: int) -> bool:
        """Whether it or a later one has been taken."""
        last = self._taken[-1] if self._taken else None
        return last is not None and last.source == source and last.frame >= frame

    def count_missing(self, source: int, frames: Iterable[int]) -> int:
        """For the last stage, which alone knows each keyframe that it took."""
        return len(set(frames) - {s.frame for s in tuple(self._taken) if s.source == source})

    def report(self) -> None:
        """A stuck node cannot report its own backlog, so the last stage reports them all."""
        now = time.monotonic()
        self._first_seen = {frame: self._first_seen.get(frame, now) for frame in self.pending()[1]}
        what = "keyframes between word_quantiser and the map"
        self._node.health.queued(
            what, len(self._first_seen), min([now, *self._first_seen.values()])
        )

    def has_drained(self) -> bool:
        """Whether a node that has been signalled may end. Call it until it is true."""
        # This comes first, so that the last message of a node that has ended is read below.
        has_last_stage = self._is_sent(topics.TAKEN)
        self.pending()
        self._signalled = self._signalled or time.monotonic()
        if self._last_wait is None:
            may_make_more = not self._made[2] and self._is_sent(topics.MADE)
            if may_make_more and time.monotonic() - self._signalled < GRACE_S:
                return False
            self._last_wait = Wait(self)
        return self._last_wait.is_over or not has_last_stage

    def left_out(self) -> int:
        """For the last stage as it ends: those still on their way, or lost while it waited."""
        source, frames = self.pending()
        if (wait := self._last_wait) and wait.source == source:
            frames += wait.frames
        return self.count_missing(source, frames)

    def _is_sent(self, topic: str) -> bool:
        return bool(self._node.count_publishers(self._node.resolve_topic_name(topic)))


class Wait:
    """A wait for the keyframes that are in flight as it begins. Any thread may look at it."""

    def __init__(self, in_flight: InFlight) -> None:
        self._in_flight = in_flight
        self._began = time.monotonic()
        self.source, self.frames = in_flight.pending()

    @property
    def is_over(self) -> bool:
        if not self.frames or self._in_flight.has_passed(self.source, self.frames[-1]):
            return True
        now = time.monotonic()
        moved = max(self._began, self._in_flight.last_taken_at)
        return now - moved > PATIENCE_S or now - self._began > MAX_WAIT_S

    @property
    def left_out(self) -> int:
        return self._in_flight.count_missing(self.source, self.frames)
