"""Keyframes, and what a map holds of them."""

from dataclasses import dataclass, field
from typing import Literal, NewType, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry.camera import Camera
from catslam_ros.geometry.clouds import Cloud
from catslam_ros.records.events import GnssFix

KeyframeIndex = NewType("KeyframeIndex", int)
"""Rises through the whole map and is published, with gaps where keyframes were not kept."""
MotionSource: TypeAlias = Literal["metric", "scanline", "steps"]
VERTICAL_FACTOR = 2.0
"""A satellite receiver's noise in height, over that on the level."""


@dataclass(frozen=True, eq=False)
class Landmarks:
    """Features that a stereo camera placed in 3D, in a keyframe's base frame."""

    points: Array
    descriptors: Array
    camera_centres: Array
    """The left and the right camera's centre."""
    pixel_rad: float

    def bearings(self, side: int = 0) -> Array:
        """The unit ray to each point from the left (0) or the right (1) camera."""
        rays = self.points - self.camera_centres[side]
        return np.asarray(rays / np.linalg.norm(rays, axis=1, keepdims=True))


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
class UnaryFactor:
    """A measurement of one keyframe's pose: a point or direction of the base, seen in the map."""

    kind: Literal["position", "gravity"]
    in_base: Array
    """The sensor's lever arm, or the unit vector that points up."""
    in_map: Array
    information: Array
    """3x3, in the map's axes. It may be singular: an altimeter's is zero but for z."""

    @classmethod
    def position(
        cls, in_map: ArrayLike, information: ArrayLike, lever_arm: ArrayLike = (0, 0, 0)
    ) -> "UnaryFactor":
        return cls("position", *(np.array(a, float) for a in (lever_arm, in_map, information)))

    @classmethod
    def gravity(cls, up_in_base: ArrayLike, sigma_rad: float) -> "UnaryFactor":
        """`up_in_base` is what an accelerometer at rest reads, in any unit."""
        up = np.array(up_in_base, float)
        information = np.eye(3) / sigma_rad**2
        return cls("gravity", up / np.linalg.norm(up), np.array([0.0, 0.0, 1.0]), information)


@dataclass(frozen=True)
class GeoPose:
    """Where a keyframe's base is on Earth, as estimated from many fixes."""

    latitude: float
    longitude: float
    altitude_m: float
    """NaN if the receiver gives none."""
    heading_rad: float
    """From east, toward north."""
    sigma_m: float
    """Along each level axis."""
    sigma_rad: float
    is_planar: bool
    """Whether the odometry reports no height, so that the altitude must not bend the map."""


@dataclass(frozen=True, eq=False)
class Mending:
    """What a camera has to say of the odometry's step from the keyframe before."""

    correction: Pose | None
    """The true step is the reported one times this."""
    heading_variance: float
    """To be added to the step's."""


@dataclass(frozen=True, eq=False)
class Keyframe:
    """A frame chosen for recognition and mapping."""

    index: KeyframeIndex
    stamp_ns: int
    odom_from_base: Pose
    """Once it has been numbered, this includes every `mending` of its session so far."""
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
    """None if there is no model, or if it shed or skipped this keyframe."""
    overlap: int | None = None
    """Its distinct matches with the keyframe before. It is not stored."""
    follows_gap: bool = False
    """Whether the odometry fell silent since the keyframe before. It is not stored."""
    factors: tuple[UnaryFactor, ...] = ()
    """They enter the graph if the keyframe is metric and the map keeps it."""
    rolls_deg: tuple[float, ...] = ()
    """By which each camera's descriptors and patches were turned level. Empty if none was."""
    scan_descriptor: Array | None = None
    """What the detector gets in place of a laser's cloud. It is not stored."""
    mending: Mending | None = None
    """It is not stored."""
    unmended: Pose | None = None
    """The robot's own `odom_from_base`, if that differs. It is not stored."""
    gnss: GnssFix | None = None
    """The last fix, mounted where the antenna then was from this base. It is not stored."""
    geo_pose: GeoPose | None = None
    """Set if the keyframe comes from another map, which had it."""

    @property
    def has_image(self) -> bool:
        """False if another sensor made the keyframe. A blank image still counts as one."""
        return bool(self.rig or len(self.words))

    @property
    def patch_summary(self) -> Array | None:
        return self.patches.summary if self.patches else None


@dataclass(frozen=True, eq=False)
class OdometryEdge:
    """A keyframe's pose relative to an earlier, kept one: from odometry, or from localising."""

    parent: KeyframeIndex
    parent_from_base: Pose
    covariance: Array


@dataclass(frozen=True, eq=False)
class KeyframeSummary:
    """A kept keyframe as the graph and the detector need it to carry on from a saved map."""

    index: KeyframeIndex
    session: int
    stamp_ns: int
    motion: MotionSource
    odom_from_base: Pose
    map_from_base: Pose
    odometry_edge: OdometryEdge | None
    """None for the first of a session, or the first after the robot was lost."""
    words: Array
    patch_summary: Array | None = None
    factors: tuple[UnaryFactor, ...] = ()
    geo_pose: GeoPose | None = None


@dataclass(frozen=True, eq=False)
class Revisit:
    """The cloud of a keyframe that was not kept, which brings the grid up to date."""

    index: KeyframeIndex
    nearest: OdometryEdge
    """From the kept keyframe that it belongs to, which has only its latest revisit."""
    cloud: Cloud


@dataclass(frozen=True, eq=False)
class KeyframeCloud:
    """What the map is drawn from: the whole cloud of a kept keyframe, or of a revisit."""

    index: KeyframeIndex
    keyframe: KeyframeIndex
    """The kept one that it moves with, which is itself unless it is a revisit."""
    keyframe_from_base: Pose
    map_from_base: Pose
    """As it was last stored."""
    is_linked: bool
    """Whether the robot drove there from the keyframe with the index before."""
    cloud: Cloud

    @property
    def is_revisit(self) -> bool:
        return self.index != self.keyframe
