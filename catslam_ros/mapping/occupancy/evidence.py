"""The evidence that a cell is occupied, in log odds, and how one keyframe changes it."""

from catslam_ros.runtime.kernels import njit

MIN_EVIDENCE, MAX_EVIDENCE = -8, 30
"""So three keyframes add an obstacle and four clear one, however long the cell was otherwise."""
NO_EVIDENCE = -128
HIDDEN = -127
"""No evidence either, but something hid the cell from a sensor that looked, so it is not free."""

# What one keyframe says of a cell. Rays miss thin things, so a hit counts for more.
HIT, MISS = 4, -1
CLEAR = -2
"""A miss that is sure, which also halves the evidence for an obstacle."""
DRIVEN = -3
"""The robot itself was there, which overrules all that was seen before."""


@njit(inline="always")
def updated(old: int, mark: int) -> int:
    old = 0 if old <= HIDDEN else old
    new = min(old, old // 2) + MISS if mark == CLEAR else old + mark
    return MIN_EVIDENCE if mark == DRIVEN else min(max(new, MIN_EVIDENCE), MAX_EVIDENCE)
