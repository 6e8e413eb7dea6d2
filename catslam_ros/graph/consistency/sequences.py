"""Gathers closures into clusters where there is no odometry in metres."""

from collections import deque
from dataclasses import dataclass, field

import numpy as np

from catslam_ros.graph.consistency.evidence import MAX_PENDING, OPEN_CLUSTERS, PATIENCE, Support
from catslam_ros.records.closures import Closure

# How far a match may be from where the cluster leads: in keyframes, and as a share of the gap.
SLACK, SLACK_SHARE = 3, 0.25
MAX_RUN_GAP = 6
"""Closures that are more keyframes apart may line up by chance, unless each leads by itself."""
CHANCE_CLARITY = -0.4


@dataclass(eq=False)
class _Sequence:
    """A cluster whose matches advance along the old path as its queries do along the new."""

    first: Closure
    last: Closure
    pending: deque[Closure] = field(default_factory=lambda: deque(maxlen=MAX_PENDING))
    support: Support = field(default_factory=Support)
    usual: deque[float] = field(default_factory=lambda: deque(maxlen=PATIENCE))
    """The clarity of the latest closures that were settled."""

    def leads_to(self, closure: Closure) -> bool:
        gap, advance = closure.query - self.last.query, closure.match - self.last.match
        pace = float(np.sign(advance))  # At first, even the direction is not known.
        if abs(span := self.last.match - self.first.match) > SLACK:
            pace = span / (self.last.query - self.first.query)
        is_soon = gap <= (PATIENCE if closure.appearance.lead_nats > 0 else MAX_RUN_GAP)
        return is_soon and abs(advance - pace * gap) <= SLACK + SLACK_SHARE * gap

    def add(self, closure: Closure) -> tuple[Closure, ...]:
        """Returns the closures that are now accepted."""
        seen = closure.appearance
        follows = 0 < closure.query - self.last.query <= MAX_RUN_GAP
        self.last = closure
        self.support.add(closure.match, seen)
        if not follows:
            firm = (c for c in self.pending if _has_corners(c) and c.appearance.lead_nats > 0)
            self.pending = deque(firm, MAX_PENDING)
        if follows or _has_corners(closure) or seen.clarity >= 1:
            self.pending.append(closure)
        is_leading = _has_corners(closure) or seen.lead_nats > 0
        return self._confirmed() if is_leading and self.support.margin_nats() >= 0 else ()

    def _confirmed(self) -> tuple[Closure, ...]:
        """The pending closures that clear views have followed, and so the robot had not left.

        Patches count by how much nearer they are to the cluster's usual clarity than to chance.
        """
        clarities = [each.appearance.clarity for each in self.pending]
        even = np.clip((np.median(self.usual or clarities or 0) + CHANCE_CLARITY) / 2, 0, 1)
        gains = clarities - even * np.array([not _has_corners(each) for each in self.pending])
        since = np.cumsum(gains[::-1])[::-1]
        count = np.flatnonzero(since >= 1).max(initial=-1) + 1
        self.usual += clarities[:count]
        settled = [(self.pending.popleft(), total) for total in since[:count]]
        return tuple(each for each, total in settled if total >= -1 or _has_corners(each))


def _has_corners(closure: Closure) -> bool:
    return closure.method != "patches"


class SequenceFilter:
    """The consistency filter where there is no cycle to test, so appearance alone decides."""

    def __init__(self) -> None:
        self._open: list[_Sequence] = []

    def add_closure(self, closure: Closure) -> tuple[Closure, ...]:
        """Take the newest keyframe's closure, and return those that are now accepted."""
        if self._open and self._open[0].last is closure:  # It was taken before keeping resumed.
            return ()
        continued = (sequence for sequence in self._open if sequence.leads_to(closure))
        sequence = next(continued, None) or _Sequence(closure, closure)
        self._open = [sequence, *(s for s in self._open if s is not sequence)][:OPEN_CLUSTERS]
        return sequence.add(closure)
