"""Keyframes, and what a map holds of them."""

from dataclasses import dataclass, field
from typing import Literal, TypeAlias

import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry.camera import Camera
from catslam_ros.geometry.clouds import Cloud

MotionSource: TypeAlias = Literal["metric", "scanline", "steps"]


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
class OdometryEdge:
    """A keyframe's pose relative to an earlier, kept one: from odometry, or from localising."""

    parent: int
    parent_from_base: Pose
    covariance: Array


@dataclass(frozen=True, eq=False)
class KeyframeSummary:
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
