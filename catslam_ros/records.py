"""The values that pass from stage to stage. Stamps are nanoseconds, so they compare exactly."""

from dataclasses import dataclass, field
from typing import Literal, TypeAlias

import numpy as np

from catslam_ros.arrays import Array, Image, Pose
from catslam_ros.geometry.camera import Rig

Method: TypeAlias = Literal["two_view", "pnp", "stereo", "icp"]
MotionSource: TypeAlias = Literal["metric", "scanline", "steps"]


@dataclass(frozen=True, eq=False)
class Frame:
    """One image from each camera of the rig, and the odometry at that instant if there is any."""

    stamp_ns: int
    images: tuple[Image, ...]
    odom_from_base: Pose | None = None


@dataclass(frozen=True, eq=False)
class Features:
    """Corners, a row each."""

    pixels: Array = field(default_factory=lambda: np.zeros((0, 2), np.float32))
    """x, y in the camera's own image."""
    cameras: Array = field(default_factory=lambda: np.zeros(0, np.uint8))
    """Which camera of the rig saw it."""
    descriptors: Array = field(default_factory=lambda: np.zeros((0, 32), np.uint8))

    def __len__(self) -> int:
        return len(self.pixels)


@dataclass(frozen=True, eq=False)
class Keyframe:
    """A place. `index` counts from 0 through the whole map."""

    index: int
    stamp_ns: int
    odom_from_base: Pose
    motion: MotionSource = "metric"
    """Where that pose came from. Only `metric` poses are in metres and make a trajectory."""
    words: Array = field(default_factory=lambda: np.zeros(0, np.uint16))
    """The words present, ascending."""
    features: Features = field(default_factory=Features)
    rig: Rig = ()
    thumbnail: bytes = b""
    """A small JPEG, for people."""
    session: int = 0
    motion_covariance: Array | None = None
    """The 6x6 covariance of previous-keyframe-from-this, where our own odometry measured it."""


@dataclass(frozen=True)
class Hypothesis:
    """A detector's best guess at which earlier place the `query` keyframe shows."""

    query: int
    position: float
    """The paper's continuous index t: keyframe indices, and fractions between them."""
    log_odds: float
    reversed: bool = False
    """Whether the robot faces the other way than it did then."""

    @property
    def match(self) -> int:
        return round(self.position)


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


@dataclass(frozen=True, eq=False)
class Ruling:
    """What the graph decided on taking one keyframe. Either list may name earlier keyframes."""

    accepted: tuple[Closure, ...] = ()
    withdrawn: tuple[Closure, ...] = ()
