"""The one rule by which a live stage that has fallen behind catches up."""

import time

LATE_S = 2.0


def is_behind(waiting: int, oldest_arrived: float) -> bool:
    """Whether a queue is late. A lone item never is, so the newest keyframe is always examined."""
    return waiting > 1 and time.monotonic() - oldest_arrived > LATE_S
