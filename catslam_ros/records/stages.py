"""What each stage passes to the next."""

from dataclasses import dataclass, field, replace

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry.geodesy import Datum
from catslam_ros.geometry.laser_scans import scan_of
from catslam_ros.geometry.scan_descriptor import describe
from catslam_ros.records.closures import (
    Belief,
    Candidate,
    Closure,
    ClosureUpdate,
    Hypothesis,
    Kidnap,
    Reason,
)
from catslam_ros.records.events import MaskUpdate, RectifiedPair
from catslam_ros.records.keyframes import Features, GeoPose, Keyframe, KeyframeIndex, OdometryEdge
from catslam_ros.runtime.timing import Costs


@dataclass(frozen=True)
class Serial:
    """A frame's serial number, by which a stage that restarts can tell what has been done."""

    source: int = 0
    """Random, and new each time word_quantiser starts."""
    breaks: int = 0
    """How often its odometry or its clock has jumped."""
    frame: int = 0

    def is_done_by(self, last: "Serial | None") -> bool:
        """Whether a redelivered frame is no later than the `last` one that was handled."""
        return last is not None and self.source == last.source and self.frame <= last.frame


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
    unmended: Pose | None = None
    """The robot's own `odom_from_base`, if that differs."""

    @classmethod
    def of(cls, keyframe: Keyframe, serial: Serial) -> "LastKeyframe":
        when = keyframe.index, keyframe.session, keyframe.stamp_ns
        return cls(*when, keyframe.odom_from_base, serial, unmended=keyframe.unmended)


@dataclass(frozen=True, eq=False)
class DescribedFrame:
    """From word_quantiser: a frame's pose, and its keyframe if it is one."""

    stamp_ns: int
    odom_from_base: Pose
    """Always the robot's own, as on TF."""
    keyframe: Keyframe | None = None
    serial: Serial = Serial()
    base_frame: str = "base_link"
    costs: Costs = field(default_factory=dict)
    mask_updates: tuple[MaskUpdate, ...] = ()
    stereo_masks: tuple[Array | None, Array | None] = (None, None)
    """For landmark_slam, which takes its pairs from the camera."""
    rectified_pairs: tuple[RectifiedPair, ...] = ()
    """One for each camera. They travel to the mapper on a topic of their own."""

    def numbered(
        self, index: KeyframeIndex, session: int, mended: Pose | None = None
    ) -> "DescribedFrame":
        """With the numbers and any `mended` pose that its keyframe has in the map."""
        if self.keyframe is None:
            return self
        keyframe = replace(self.keyframe, index=index, session=session)
        if mended is not None:
            keyframe = replace(keyframe, odom_from_base=mended, unmended=self.odom_from_base)
        return replace(self, keyframe=keyframe)

    def for_detector(self) -> "DescribedFrame":
        """Without the geometry, which is most of a keyframe's size."""
        if keyframe := self.keyframe:
            descriptor = keyframe.scan_descriptor
            if keyframe.cloud and keyframe.motion == "metric":
                descriptor = describe(scan_of(keyframe.cloud))
            bare = replace(keyframe, features=Features(), landmarks=None, cloud=None)
            keyframe = replace(bare, scan_descriptor=descriptor)
        where = self.stamp_ns, self.odom_from_base
        return DescribedFrame(*where, keyframe, self.serial, self.base_frame)


@dataclass(frozen=True, eq=False)
class Detection:
    """From loop_detector: a frame's numbers in the map, and the places that it may show."""

    serial: Serial = Serial()
    generation: int = 0
    """Of the map. It changes when a map is opened or a session is split, and so may the numbers."""
    index: KeyframeIndex = KeyframeIndex(0)
    session: int = 0
    hypothesis: Hypothesis | None = None
    belief: Belief | None = None
    """Only if a drive log is kept."""
    candidates: tuple[KeyframeIndex, ...] = ()
    """The keyframes that the view resembles, at a session's start or after a break in the view."""
    follows_break: bool = False
    """Whether they are for a break. Breaks are frequent, so only the likeliest are measured."""
    was_shed: bool = False
    """Whether an overloaded node passed the frame on unexamined."""
    costs: Costs = field(default_factory=dict)
    mended: Pose | None = None
    """The keyframe's `odom_from_base`, if any step of its session has been mended."""

    def shed(self) -> "Detection":
        """With nothing left to examine. The keyframe still goes into the map."""
        return replace(self, hypothesis=None, candidates=(), was_shed=True)


@dataclass(frozen=True, eq=False)
class VerifiedFrame:
    """From loop_verifier: a numbered frame, and what geometry made of its detection."""

    frame: DescribedFrame
    detection: Detection = field(default_factory=Detection)
    closure: Closure | None = None
    candidates: tuple[Candidate, ...] = ()
    reason: Reason = "not examined"
    """Why the hypothesis gave no closure, if it did not."""

    def shed(self) -> "VerifiedFrame":
        return VerifiedFrame(self.frame, self.detection.shed())


@dataclass(frozen=True, eq=False)
class Georeference:
    """The place on Earth of the map's frame."""

    datum: Datum
    earth_from_map: Pose
    """Into east and north of the datum."""


@dataclass(frozen=True, eq=False)
class KeyframeResult:
    """pose_graph's result for one keyframe: its pose, and the closures that changed."""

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
    closure: Closure | None = None
    """The keyframe's own, if the graph found it by matching its scan to the map."""
    geo_pose: GeoPose | None = None
    """The keyframe's place on Earth, by the fixes or by the map."""
    georeference: Georeference | None = None


@dataclass(frozen=True, eq=False)
class Acknowledgement:
    """From pose_graph: its reply to a frame that has been through every stage."""

    stamp_ns: int
    result: KeyframeResult | None
    costs: Costs
    fault: str = ""
    """Why the map file is no longer being written."""
    generation: int = 0


@dataclass(frozen=True, eq=False)
class ProcessedFrame:
    """From `Slam`: what all the stages made of a frame."""

    stamp_ns: int
    odom_from_base: Pose
    keyframe: Keyframe | None
    hypothesis: Hypothesis | None
    closure: Closure | None
    result: KeyframeResult | None
    costs: Costs


@dataclass(frozen=True, eq=False)
class GraphPoses:
    """From pose_graph: the relaxed pose of every kept keyframe."""

    generation: int
    indices: Array
    map_from_base: Pose
    anchored: Array
    """Which of them have a known relation to the map's frame."""
    stamp_ns: int = 0
    """Of the last."""


@dataclass(frozen=True, eq=False)
class Progress:
    """How far the map server has got, for a stage that has restarted."""

    generation: int
    last_keyframe: LastKeyframe | None
    done: Serial | None
    """Of the last keyframe that it took, in this map or an earlier one."""
    vocabulary_identity: str
