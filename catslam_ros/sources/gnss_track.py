"""A recording's fixes, which are held beside its other events as the odometry is."""

from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Iterator, Sequence
from operator import attrgetter

from catslam_ros.formats.tum import format_span
from catslam_ros.records.events import Event, GnssFix
from catslam_ros.records.findings import name_fault
from catslam_ros.sensors.buffers import MEMORY_NS
from catslam_ros.sensors.kinds.gnss import OTHER_CLOCK, fault_of

LEAD_NS = 10**9
"""No frame waits for a fix. So each is given this early, and a replay is repeatable."""
OTHER_CLOCK_NS = 3600 * 10**9
"""A receiver may be logged for longer than the other sensors, but not by so much."""
_STAMP = attrgetter("stamp_ns")


def usable_fixes(fixes: Sequence[GnssFix], frames_ns: Sequence[int]) -> list[GnssFix]:
    """In order. The others are counted, and their faults named."""
    if not fixes:
        return []
    name = fixes[0].sensor
    faults = Counter(map(fault_of, fixes))
    sound = sorted((fix for fix in fixes if not fault_of(fix)), key=_STAMP)

    def within(slack_ns: int) -> list[GnssFix]:
        first = bisect_left(sound, frames_ns[0] - slack_ns, key=_STAMP)
        return sound[first : bisect_right(sound, frames_ns[-1] + slack_ns, key=_STAMP)]

    kept = within(MEMORY_NS)
    if astray := len(sound) - len(within(OTHER_CLOCK_NS) if kept else kept):
        spans = format_span([fix.stamp_ns for fix in sound]), format_span(frames_ns)
        faults["{} (the fixes span {} and the frames {})".format(OTHER_CLOCK, *spans)] = astray
    for fault, count in faults.items():
        if fault:
            name_fault("gnss_fixes", f"{name}: dropped {count} of {len(fixes)} GNSS fixes {fault}")
    return kept


def with_fixes(fixes: Sequence[GnssFix], events: Iterator[Event], ahead: bool) -> Iterator[Event]:
    """The events, each after the fixes up to its stamp, or a little beyond if `ahead`."""
    sent = 0
    for event in events:
        due = bisect_right(fixes, event.stamp_ns + ahead * LEAD_NS, key=_STAMP)
        yield from fixes[sent:due]
        sent = max(sent, due)
        yield event
