"""Why hypotheses are not accepted closures, and the counts that a user is shown."""

from collections import Counter
from collections.abc import Mapping
from typing import Literal, NamedTuple, TypeAlias, get_args

from catslam_ros.records.closures import Reason
from catslam_ros.records.keyframes import KeyframeIndex
from catslam_ros.records.stages import KeyframeResult, VerifiedFrame

Standing: TypeAlias = Literal["verified", "probable", "improbable"]
"""How far a hypothesis got. Nearly every keyframe on new ground has an improbable one."""
Counts: TypeAlias = dict[Standing, dict[Reason, int]]

ODOMETRY_ADVICE = (
    "The odometry contradicts verified closures, as it should at a look-alike. If they are true, "
    "check the odometry's scale and turns, the camera's mount, odometry.translation_noise_m and "
    "odometry.rotation_noise_deg."
)
MAX_WAITING = 10_000
"""A robot may run for ever. An older closure stays in the counts even if it is accepted."""


class Refusal(NamedTuple):
    """Why a keyframe has no accepted closure so far."""

    standing: Standing
    reason: Reason


def changes(verified: VerifiedFrame, result: KeyframeResult) -> dict[KeyframeIndex, Refusal | None]:
    """By query, the refusals that one keyframe brings. None ends that of an accepted closure."""
    update = result.closures
    changed: dict[KeyframeIndex, Refusal | None] = {}
    if verified.closure or result.closure:
        changed[result.keyframe] = Refusal("verified", update.reason)
    elif guess := verified.detection.hypothesis:
        standing: Standing = "probable" if guess.looks_probable else "improbable"
        changed[result.keyframe] = Refusal(standing, verified.reason)
    changed |= {closure.query: Refusal("verified", "withdrawn") for closure in update.withdrawn}
    return changed | {closure.query: None for closure in update.accepted}


def by_standing(counts: Mapping[Refusal, int]) -> Counts:
    """Those that got furthest come first, and among them the commonest reason."""
    ranked = sorted(counts.items(), key=lambda item: (-item[1], item[0]))
    return {
        standing: {each.reason: n for each, n in ranked if each.standing == standing and n}
        for standing in get_args(Standing)
    }


def listed(counts: Mapping[Reason, int]) -> str:
    return ", ".join(f"{reason}: {count}" for reason, count in counts.items())


def advice(counts: Counts) -> str:
    return ODOMETRY_ADVICE if "odometry disagrees" in counts["verified"] else ""


def summary_lines(counts: Counts) -> list[str]:
    """For the end of a run."""
    lines = [
        f"{sum(reasons.values())} {standing} but not accepted ({listed(reasons)})"
        if standing != "improbable"
        else f"{sum(reasons.values())} improbable, as is usual on new ground ({listed(reasons)})"
        for standing, reasons in counts.items()
        if reasons
    ]
    return list(filter(None, [*lines, advice(counts)]))


class RefusalCounter:
    """The running counts of a live node, which has no drive log to take them from."""

    def __init__(self) -> None:
        self._counts: Counter[Refusal] = Counter()
        self._waiting: dict[KeyframeIndex, Refusal] = {}
        self._generation = 0

    @property
    def counts(self) -> Counts:
        return by_standing(self._counts)

    def add(self, verified: VerifiedFrame, result: KeyframeResult) -> None:
        if self._generation != verified.detection.generation:  # Indices may now be used again.
            self._generation = verified.detection.generation
            self._waiting.clear()
        for query, refusal in changes(verified, result).items():
            if earlier := self._waiting.pop(query, None):
                self._counts[earlier] -= 1
            if refusal:
                self._counts[refusal] += 1
                if refusal.standing == "verified":
                    self._waiting[query] = refusal
        while len(self._waiting) > MAX_WAITING:
            del self._waiting[next(iter(self._waiting))]
