"""What each stage passes to the next."""

from dataclasses import dataclass, field

from catslam_ros.arrays import Array, Pose
from catslam_ros.records.closures import (
    Belief,
    Candidate,
    Closure,
    ClosureUpdate,
    Hypothesis,
    Kidnap,
)
from catslam_ros.records.events import MaskUpdate, RectifiedPair
from catslam_ros.records.keyframes import Keyframe, KeyframeIndex, OdometryEdge
from catslam_ros.runtime.timing import Costs


@dataclass(frozen=True)
class Serial:
    """A frame's serial number, by which a stage that restarts can tell what has been done."""

    source: int = 0
    """Random, and new each time a front end starts."""
    breaks: int = 0
    """How often its odometry or its clock has jumped."""
    frame: int = 0


@dataclass(frozen=True, eq=False)
class LastKeyframe:
    """The last keyframe that was numbered."""

    index: KeyframeIndex
    session: int
    stamp_ns: int
    odom_from_base: Pose
    serial: Serial
    live: bool = True
    """False if it was read from a file, and so may be from another day."""


@dataclass(frozen=True, eq=False)
class ProcessedFrame:
    """A frame on its way through the pipeline. Each stage fills in its own fields."""

    stamp_ns: int
    odom_from_base: Pose
    keyframe: Keyframe | None = None
    hypothesis: Hypothesis | None = None
    closure: Closure | None = None
    costs: Costs = field(default_factory=dict)
    base_frame: str = "base_link"
    serial: Serial = Serial()
    epoch: int = 0
    """Which opening of a map the indices belong to."""
    rectified_pair: RectifiedPair | None = None
    """For the mapper alone. It does not travel with the frame from node to node."""
    stereo_masks: tuple[Array | None, Array | None] = (None, None)
    """For the landmark back end, which takes its pairs from the camera."""
    mask_updates: tuple[MaskUpdate, ...] = ()
    belief: Belief | None = None
    """For the drive log alone, and only if one is kept."""
    result: "KeyframeResult | None" = None
    """Set by `Slam`. Between nodes it travels in the acknowledgement."""
    candidates: tuple[Candidate, ...] = ()
    """Every place that the view resembles, at a session's start and after a break in the view."""
    follows_break: bool = False
    """Whether they are for a break. Those are frequent, so only the likeliest is measured."""
    was_shed: bool = False
    """Whether an overloaded stage passed it on unexamined, so that no closure means nothing."""


@dataclass(frozen=True, eq=False)
class KeyframeResult:
    """The back end's result for one keyframe: its pose, and the closures that changed."""

    keyframe: KeyframeIndex
    closures: ClosureUpdate
    map_from_base: Pose
    covariance: Array
    revised: bool
    """Whether earlier keyframes moved."""
    kept: bool = True
    """Whether the keyframe joined the map."""
    odometry_edge: OdometryEdge | None = None
    anchored: bool = True
    """False if it has no known relation to the map's first session, as after a kidnap."""
    drift_state: tuple[float, ...] = ()
    """What the graph's drift model has learnt, for the detector's copy."""
    kidnap: Kidnap | None = None
    """If set, a session has been split in the map, and every stage must read the map again."""
    nearest: OdometryEdge | None = None
    """Set if the keyframe was not kept, and its cloud is to be stored as a `Revisit`."""
    is_unconfirmed: bool = False
    """Whether the pose rests on a suggested one that no view has confirmed."""


@dataclass(frozen=True, eq=False)
class Acknowledgement:
    """The back end's reply to a frame that has been through every stage."""

    stamp_ns: int
    result: KeyframeResult | None
    costs: Costs
    fault: str = ""
    """Why the map file is no longer being written."""
    epoch: int = 0


@dataclass(frozen=True, eq=False)
class Progress:
    """How far the map server has got, for a stage that has restarted."""

    epoch: int
    cursor: LastKeyframe | None
    done: Serial | None
    """The last keyframe that it took."""
    vocabulary_identity: str
