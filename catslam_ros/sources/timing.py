"""What the stamps alone tell of a recording's sensors: rates, gaps and silences."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.formats.tum import format_span
from catslam_ros.records.findings import name_fault

GAP_PERIODS, MIN_GAP_S = 3.5, 0.1
"""A gap is longer than both. Fast sensors send their samples in batches."""
START_NS = 3 * 10**9
"""Drivers start and stop this far apart, so silence at either end of a recording is no fault."""


@dataclass(frozen=True)
class Timing:
    """The stamps of one sensor, summed up."""

    name: str
    count: int
    rate_hz: float | None
    """Between its gaps. None for a single message."""
    gaps_s: list[float]
    latency_s: float | None
    """How long after its stamp a message was usually recorded, if a bag tells."""


def timing_of(
    name: str, stretches: Sequence[Sequence[int] | Array], latency_s: float | None = None
) -> Timing:
    """`stretches` has the rising stamps between each two resets of the clock."""
    steps_s = np.concatenate([[], *map(np.diff, stretches)]) / 1e9
    count = sum(map(len, stretches))
    if not len(steps_s):
        return Timing(name, count, None, [], latency_s)
    is_gap = steps_s > max(GAP_PERIODS * float(np.median(steps_s)), MIN_GAP_S)
    rate_hz = 1 / float(steps_s[~is_gap].mean())
    return Timing(name, count, rate_hz, steps_s[is_gap].tolist(), latency_s)


def is_heard_at(stamps_ns: Array, frames_ns: Array, near_ns: int) -> Array:
    """For each frame, whether one of these rising stamps is near it."""
    first, last = (np.searchsorted(stamps_ns, frames_ns + ns) for ns in (-near_ns, near_ns))
    return np.asarray(last > first)


def check_heard(kind: str, name: str, stamps_ns: Array, frames_ns: Array, near_ns: int) -> bool:
    """Name a sensor that is on another clock, or falls silent. False if it is of no use."""
    is_heard = is_heard_at(stamps_ns, frames_ns, near_ns)
    sensor = f"the {kind.replace('_', ' ')} {name}"
    if len(stamps_ns) and not is_heard.any():
        name_fault(
            f"{kind.lower()}_clock",
            f"{sensor} is not used: it spans {format_span(stamps_ns)} and the frames "
            f"{format_span(frames_ns)}; put both on one clock",
        )
        return False
    is_inner = (frames_ns > frames_ns[0] + START_NS) & (frames_ns < frames_ns[-1] - START_NS)
    if (is_inner & ~is_heard).any():
        name_fault(
            f"{kind.lower()}_silent",
            f"{sensor} is silent at {np.count_nonzero(~is_heard)} of {len(frames_ns)} "
            f"frames, within {format_span(frames_ns[~is_heard])}; check its driver and its cable",
        )
    return bool(is_heard.any())
