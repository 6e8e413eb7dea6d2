"""The values that pass from stage to stage. Stamps are nanoseconds, so they compare exactly."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import zip_longest
from typing import Literal, TypeAlias

import numpy as np

from catslam_ros.arrays import Array, Image, Pose
from catslam_ros.geometry import poses
from catslam_ros.geometry.camera import Camera
from catslam_ros.geometry.clouds import Cloud, Scan
from catslam_ros.geometry.stereo import StereoCamera
from catslam_ros.timing import Costs

Method: TypeAlias = Literal["two_view", "pnp", "stereo", "icp", "patches", "given"]
"""How a closure was verified. A `given` one is a pose from `initialpose`, and was not."""
FoundBy: TypeAlias = Literal["words", "patches", "both", "path"]
"""Which kinds of evidence put a match above chance. With neither, earlier keyframes led to it."""
MotionSource: TypeAlias = Literal["metric", "scanline", "steps"]
Colour: TypeAlias = Callable[[], Image | None]
"""Decodes an image again as RGB, when it is wanted. It gives None for a grey camera."""


@dataclass(frozen=True, eq=False)
class Frame:
    """One image from each camera of the rig, and the odometry at that instant if there is any."""

    stamp_ns: int
    images: tuple[Image, ...]
    odom_from_base: Pose | None = None
    colours: tuple[Colour | None, ...] = ()
    """One for each image, or none."""
    masks: tuple[Array | None, ...] = ()
    """Likewise. See `appearance.masks`."""
    mounts: tuple[tuple[float, ...] | None, ...] = ()
    """Likewise: the mount at this stamp of each camera that is on a moving joint."""
    lags_ns: tuple[int, ...] = ()
    """Likewise: each image's stamp less the frame's, if the cameras are not triggered together."""

    def mounted(self, rig: tuple[Camera, ...]) -> tuple[Camera, ...]:
        """The cameras where they were at this stamp."""
        pairs = zip_longest(rig, self.mounts)
        return tuple(replace(camera, mount=mount) if mount else camera for camera, mount in pairs)

    def coloured(self) -> tuple[Image, ...]:
        """The images, in RGB where their camera has colour."""
        decoded = [colour() if colour else None for colour in self.colours]
        pairs = zip_longest(self.images, decoded)
        return tuple(grey if rgb is None else rgb for grey, rgb in pairs)


@dataclass(frozen=True, eq=False)
class StereoFrame:
    """A raw stereo pair, or a depth camera's image with its depth in metres as `right`."""

    stamp_ns: int
    left: Image
    right: Image
    colour: Colour | None = None
    """Of the left image."""
    masks: tuple[Array | None, Array | None] = (None, None)
    mount: tuple[float, ...] | None = None
    """The left camera's at this stamp, if it is on a moving joint."""
    lag_ns: int = 0
    """The depth's stamp less the image's."""
    lag_motion: Pose | None = None
    """The base's motion over that time, once the odometry has told it."""

    def left_frame(self) -> Frame:
        return Frame(self.stamp_ns, (self.left,), colours=(self.colour,), mounts=(self.mount,))

    def carrier_at(self, odom_from_base: Pose, left: Camera) -> Pose:
        """Where the base would be, if the camera had got to where it is on its calibrated mount."""
        if self.mount is None:
            return odom_from_base
        moved = poses.from_xyz_quat(self.mount) @ poses.invert(left.base_from_camera)
        return np.asarray(odom_from_base @ moved)


@dataclass(frozen=True, eq=False)
class RectifiedPair:
    """A keyframe's pair, rectified and reduced for dense stereo.

    A depth camera's `right` is float32, and holds the inverse depths.
    """

    left: Image
    right: Image
    colour: Image | None
    focal_px: Array
    centre_px: Array
    baseline_m: float
    keyframe_from_camera: Pose
    masks: tuple[Array | None, ...] = (None, None)


@dataclass(frozen=True, eq=False)
class MaskUpdate:
    """A camera's mask that has appeared, grown much or gone."""

    camera: str
    share: float
    """Of the image that is now hidden."""
    picture: bytes
    """A JPEG of the mask over the image, for people."""


@dataclass(frozen=True, eq=False)
class OdometrySample:
    """One reading of the odometry. It holds NaN or a zero quaternion while that is lost."""

    stamp_ns: int
    xyz_quat: tuple[float, ...]
    """`odom_from_base`, as it was given."""
    step_covariance: Array | None = None
    """Of the step since the previous sample. Only our own odometry's is believed."""


Event: TypeAlias = Frame | StereoFrame | Scan | OdometrySample


@dataclass(frozen=True)
class Sensors:
    """The calibrated sensors of a robot or a recording."""

    rig: tuple[Camera, ...]
    """The cameras that recognise places. It may be just the stereo camera's left."""
    stereo: StereoCamera | None = None
    lasers: tuple[str, ...] = ()
    """The `sensor` of each stream of scans."""

    @property
    def left_is_rig(self) -> bool:
        return self.stereo is not None and self.rig == (self.stereo.left,)


@dataclass(frozen=True, eq=False)
class Landmarks:
    """Features that a stereo camera placed in 3D, in a keyframe's base frame."""

    points: Array
    descriptors: Array
    camera_centres: Array
    """The left and the right camera's centre."""
    pixel_rad: float


@dataclass(frozen=True, eq=False)
class Features:
    """Image features and their descriptors, a row each."""

    pixels: Array = field(default_factory=lambda: np.zeros((0, 2), np.float32))
    """x, y in the camera's own image."""
    cameras: Array = field(default_factory=lambda: np.zeros(0, np.uint8))
    """Which camera of the rig saw it."""
    descriptors: Array = field(default_factory=lambda: np.zeros((0, 32), np.uint8))

    def __len__(self) -> int:
        return len(self.pixels)


@dataclass(frozen=True, eq=False)
class Patches:
    """The patch features of a keyframe's images, a row each. See `appearance.patches`."""

    grids: tuple[tuple[int, int], ...]
    """The rows and columns of each camera's patches."""
    tokens: Array
    """Zero where a patch is hidden."""
    brightness: Array
    summary: Array
    """The tokens pooled, for finding candidates."""


@dataclass(frozen=True, eq=False)
class Keyframe:
    """A frame chosen for recognition. `index` has gaps where the map did not keep keyframes."""

    index: int
    stamp_ns: int
    odom_from_base: Pose
    motion: MotionSource = "metric"
    """Where that pose came from. Only `metric` poses are in metres and make a trajectory."""
    words: Array = field(default_factory=lambda: np.zeros(0, np.uint16))
    """The words present, ascending."""
    features: Features = field(default_factory=Features)
    rig: tuple[Camera, ...] = ()
    thumbnail: bytes = b""
    """A small JPEG, for people."""
    session: int = 0
    motion_covariance: Array | None = None
    """The 6x6 covariance of previous-keyframe-from-this, where our own odometry measured it."""
    landmarks: Landmarks | None = None
    cloud: Cloud | None = None
    unseen_m: float = 0.0
    """How far the robot drove since the previous keyframe while no images came."""
    patches: Patches | None = None
    """None if there is no model, or if it shed this keyframe."""
    overlap: int | None = None
    """Its distinct matches with the keyframe before. It is not stored."""
    follows_gap: bool = False
    """Whether the odometry fell silent since the keyframe before. It is not stored."""

    @property
    def patch_summary(self) -> Array | None:
        return self.patches.summary if self.patches else None


@dataclass(frozen=True, eq=False)
class PatchMatch:
    """The patches that correspond between a query and a keyframe that they say is the same view."""

    keyframe: int
    pairs: Array
    """A row for each: the query's patch, and the keyframe's."""
    is_relit: bool
    """Whether the light has changed, so that words and corners are expected to fail."""


@dataclass(frozen=True)
class Hypothesis:
    """A detector's best guess at which earlier place the `query` keyframe shows."""

    query: int
    position: float
    """The paper's continuous index t: keyframe indices, and fractions between them."""
    log_odds: float
    reversed: bool = False
    """Whether the robot faces the other way than it did then."""
    appearance_log_odds: float | None = field(default=None, compare=False)
    """Before the drift model was consulted, if it was. The drive log does not store it."""
    found_by: FoundBy = field(default="words", compare=False)
    patch_match: PatchMatch | None = field(default=None, compare=False)

    @property
    def match(self) -> int:
        return round(self.position)

    @property
    def looks_probable(self) -> bool:
        """Whether it is likelier than not by appearance, whatever the drift model says."""
        odds = self.appearance_log_odds
        return (self.log_odds if odds is None else odds) > 0


@dataclass(frozen=True, eq=False)
class Belief:
    """A sample of a detector's particles, each with the summed weight of its neighbours."""

    positions: Array
    """Continuous keyframe indices."""
    weights: Array
    flipped: Array


@dataclass(frozen=True, eq=False)
class Closure:
    """A hypothesis that passed a geometric test. `query` and `match` are keyframe indices."""

    query: int
    match: int
    log_odds: float
    reversed: bool
    method: Method
    inliers: int
    metric: bool
    """Whether the pose was measured. If not, it says only "here, facing this way or the other"."""
    match_from_query: Pose
    covariance: Array
    query_session: int = 0
    query_stamp_ns: int = 0
    """With the session, it identifies a query that the map did not keep. Neither is stored."""
    appearance_log_odds: float | None = None
    """Of its hypothesis. It is not stored."""


@dataclass(frozen=True, eq=False)
class Candidate:
    """A kept keyframe that resembles the view of a robot that has yet to be found in the map."""

    match: int
    distinct_matches: int = 0
    closure: Closure | None = None
    yaw_rad: float = 0.0
    """Of the query from the match, roughly, by those matches. The verifier fills in all three."""


@dataclass(frozen=True, eq=False)
class ClosureUpdate:
    """The closures whose status changed at one keyframe. They may belong to earlier keyframes."""

    accepted: tuple[Closure, ...] = ()
    withdrawn: tuple[Closure, ...] = ()


@dataclass(frozen=True)
class Serial:
    """A frame's serial number, by which a stage that restarts can tell what has been done."""

    source: int = 0
    """Random, and new each time a front end starts."""
    breaks: int = 0
    """How often its odometry or its clock has jumped."""
    frame: int = 0


@dataclass(frozen=True, eq=False)
class Cursor:
    """The last keyframe that was numbered."""

    index: int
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
class OdometryEdge:
    """A keyframe's pose relative to an earlier, kept one: from odometry, or from localising."""

    parent: int
    parent_from_base: Pose
    covariance: Array


@dataclass(frozen=True, eq=False)
class Place:
    """A kept keyframe as the graph and the detector need it to carry on from a saved map."""

    index: int
    session: int
    stamp_ns: int
    motion: MotionSource
    odom_from_base: Pose
    map_from_base: Pose
    odometry_edge: OdometryEdge | None
    """None for the first of a session, or the first after the robot was lost."""
    words: Array
    patch_summary: Array | None = None


@dataclass(frozen=True, eq=False)
class Revisit:
    """The cloud of a keyframe that was not kept, which brings the grid up to date."""

    index: int
    nearest: OdometryEdge
    """From the kept keyframe that it belongs to, which has only its latest revisit."""
    cloud: Cloud


@dataclass(frozen=True, eq=False)
class Kidnap:
    """The finding that the robot was carried off while mapping."""

    keyframes: tuple[int, ...]
    """It happened just before one of these, so each starts a session."""
    closures: tuple[Closure, ...]
    """Those that show where it was put down."""


@dataclass(frozen=True, eq=False)
class KeyframeResult:
    """The back end's result for one keyframe: its pose, and the closures that changed."""

    keyframe: int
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
    cursor: Cursor | None
    done: Serial | None
    """The last keyframe that it took."""
    vocabulary_identity: str
