"""Accepts closures between keyframes that have no odometry in metres."""

from collections import deque
from dataclasses import dataclass, field

from catslam_ros.graph.consistency.evidence import (
    ENOUGH_NATS,
    MAX_PENDING,
    OPEN_CLUSTERS,
    PATIENCE,
    Support,
)
from catslam_ros.records.closures import Closure

# How far a match may be from where the cluster leads: in keyframes, and as a share of the gap.
SLACK, SLACK_SHARE = 3, 0.25


@dataclass(eq=False)
class _Sequence:
    """A cluster whose matches advance along the old path as its queries do along the new."""

    first: Closure
    last: Closure
    pending: deque[Closure] = field(default_factory=lambda: deque(maxlen=MAX_PENDING))
    support: Support = field(default_factory=Support)

    def leads_to(self, closure: Closure) -> bool:
        gap, advance = closure.query - self.last.query, closure.match - self.last.match
        if abs(span := self.last.match - self.first.match) <= SLACK:
            span = advance  # Its direction is not yet known.
        miss = abs(advance - (gap if span > 0 else -gap))
        return gap <= PATIENCE and miss <= SLACK + SLACK_SHARE * gap


class SequenceFilter:
    """The consistency filter where there is no cycle to test, so the camera's evidence decides."""

    def __init__(self) -> None:
        self._open: list[_Sequence] = []

    def add_closure(self, closure: Closure) -> tuple[Closure, ...]:
        """Take the newest keyframe's closure, and return those that are now accepted."""
        if self._open and self._open[0].last is closure:  # It was taken before keeping resumed.
            return ()
        continued = (sequence for sequence in self._open if sequence.leads_to(closure))
        sequence = next(continued, None) or _Sequence(closure, closure)
        self._open = [sequence, *(s for s in self._open if s is not sequence)][:OPEN_CLUSTERS]
        sequence.last = closure
        sequence.pending.append(closure)
        sequence.support.add(closure.match, closure.log_odds)
        if sequence.support.nats < ENOUGH_NATS:
            return ()
        accepted = tuple(sequence.pending)
        sequence.pending.clear()
        return accepted
