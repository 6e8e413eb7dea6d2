"""A loop closure at each step from hypothesis to acceptance."""

import math
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

from catslam_ros.arrays import Array, Pose
from catslam_ros.records.keyframes import KeyframeIndex

Method: TypeAlias = Literal["two_view", "pnp", "stereo", "icp", "patches", "given"]
"""How a closure was verified. A `given` one is a pose from `initialpose`, and was not."""
FoundBy: TypeAlias = Literal["words", "patches", "both", "scans", "path"]
"""The evidence that put a match above chance. `path` is none: earlier keyframes led to it."""
Reason: TypeAlias = Literal[
    "not examined",
    "too few matches",
    "no pose fits",
    "sensors disagree",
    "pose too vague",
    "too far",
    "still in view",
    "too little evidence",
    "odometry disagrees",
    "withdrawn",
]
"""Why a hypothesis is not an accepted closure. Where several hold, the last of them is given.
Users read these in loops.csv, and docs/troubleshooting.md explains each."""
MAX_WORD_LEAD_NATS = 1.0
"""Words alone never lead by enough, since an exact look-alike makes them sure too."""
FULL_VIEW_NATS = 0.25
"""The evidence of one view that agrees as well as a revisit's does."""
MAX_TURN_SIGMA_RAD = math.radians(2.0)
"""A pose that is less sure of its rotation rests on one wall or one strip of the scene, which a
second pose fits too."""


@dataclass(frozen=True, eq=False)
class PatchMatch:
    """The corresponding patches of a query and of a keyframe that seems to show the same view."""

    keyframe: KeyframeIndex
    pairs: Array
    """A row for each: the query's patch, and the keyframe's."""
    sigmas: float
    """How far this one view stands above chance, or below it."""


@dataclass(frozen=True)
class Hypothesis:
    """A detector's best guess at which earlier place the `query` keyframe shows."""

    query: KeyframeIndex
    position: float
    """The paper's continuous index t: keyframe indices, and fractions between them."""
    log_odds: float
    reversed: bool = False
    """Whether the robot faces the other way than it did then."""
    lead_nats: float | None = field(default=None, compare=False)
    """How far its path leads the best rival, by appearance alone. The drive log lacks it."""
    found_by: FoundBy = field(default="words", compare=False)
    patch_match: PatchMatch | None = field(default=None, compare=False)
    is_tracked: bool = field(default=False, compare=False)
    """Whether laser closures already follow the robot, so that no search is needed."""

    @property
    def match(self) -> KeyframeIndex:
        return KeyframeIndex(round(self.position))

    @property
    def lead(self) -> float:
        """In nats. A detector that measures none has its odds taken for it."""
        return min(self.log_odds, MAX_WORD_LEAD_NATS) if self.lead_nats is None else self.lead_nats

    @property
    def looks_probable(self) -> bool:
        """Whether it is likelier than not by appearance, whatever the drift model says."""
        return self.lead > 0


@dataclass(frozen=True, eq=False)
class Belief:
    """A detector's particles, or a sample of them with the summed weight of their neighbours."""

    positions: Array
    """Continuous keyframe indices."""
    weights: Array
    flipped: Array


@dataclass(frozen=True, eq=False)
class Alignment:
    """The relative pose that a geometric test measured."""

    match_from_query: Pose
    covariance: Array
    inliers: int
    view_nats: float | None = None
    """How much of the two views agrees, if the cameras have no say in that."""


@dataclass(frozen=True)
class Appearance:
    """What the views say for a closure."""

    lead_nats: float = MAX_WORD_LEAD_NATS
    """How far the path that led to it leads the best rival."""
    view_nats: float = FULL_VIEW_NATS
    """How much of its two views agrees. It is negative if the rest contradicts that."""
    clarity: float = 1.0
    """From 1 up, this one view shows the place. Chance gives 0, or less."""
    is_shape_only: bool = False
    """Whether it rests on a laser's scan alone."""


@dataclass(frozen=True, eq=False)
class Closure:
    """A hypothesis that passed a geometric test."""

    query: KeyframeIndex
    match: KeyframeIndex
    log_odds: float
    reversed: bool
    method: Method
    inliers: int
    metric: bool
    """Whether the pose was measured. If not, it says only "here, facing this way or the other"."""
    match_from_query: Pose
    covariance: Array
    measured: Appearance | None = None
    """It is not stored."""

    @property
    def appearance(self) -> Appearance:
        """Failing a measurement, its odds stand for all of it."""
        lead_nats = min(self.log_odds, MAX_WORD_LEAD_NATS)
        return self.measured or Appearance(lead_nats, FULL_VIEW_NATS * max(lead_nats, 0.0))


@dataclass(frozen=True, eq=False, kw_only=True)
class StampedClosure(Closure):
    """A closure that identifies its own query, as it must if the map does not keep that."""

    query_session: int
    query_stamp_ns: int


@dataclass(frozen=True, eq=False)
class Candidate:
    """What the verifier made of a kept keyframe that resembles the view of a lost robot."""

    match: KeyframeIndex
    distinct_matches: int = 0
    closure: Closure | None = None
    yaw_rad: float = 0.0
    """Of the query from the match, roughly, by those matches. Zero if they are too few."""
    is_near_suggestion: bool = False
    """Whether it is the one fit of a scan in the area around a suggested pose."""


@dataclass(frozen=True, eq=False)
class ClosureUpdate:
    """The closures whose status changed at one keyframe. They may belong to earlier keyframes."""

    accepted: tuple[Closure, ...] = ()
    withdrawn: tuple[Closure, ...] = ()
    reason: Reason = "not examined"
    """Why that keyframe's own closure waits, if it is not among the accepted."""

    def then(self, later: "ClosureUpdate") -> "ClosureUpdate":
        """The two as one. A closure that the later one changes back is in neither list."""
        accepted = self.accepted + later.accepted
        withdrawn = self.withdrawn + later.withdrawn
        return ClosureUpdate(
            tuple(each for each in accepted if each not in withdrawn),
            tuple(each for each in withdrawn if each not in accepted),
            later.reason,
        )


@dataclass(frozen=True, eq=False)
class Kidnap:
    """The finding that the robot was carried off while mapping."""

    keyframes: tuple[KeyframeIndex, ...]
    """It happened just before one of these, so each starts a session."""
    closures: tuple[Closure, ...]
    """Those that show where it was put down."""
