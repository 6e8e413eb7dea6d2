"""What every source of odometry is: sensor events in, relative motions with information out."""

from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.config import Config
from catslam_ros.geometry import poses
from catslam_ros.geometry.edge import carried
from catslam_ros.records.events import Event, Sensors
from catslam_ros.records.keyframes import MotionSource

UNMEASURED = np.diag([100.0, 100.0, 100.0, 1.0, 1.0, 1.0]) ** 2
"""The covariance of a step that nothing measured. A larger one would be ill-conditioned."""
NO_STEP = 1e-12 * np.eye(6)
"""The covariance of standing still: next to nothing, but invertible."""
NO_INFORMATION = np.zeros((6, 6))
UNRELATED = np.diag(np.full(6, np.inf))
"""The covariance of a step after which the pose bears no relation to the last."""
MAX_UNSUMMED = 200


@dataclass(frozen=True, eq=False)
class Motion:
    """The base's motion between two events. Both matrices are 6x6, as in `geometry.poses`."""

    stamp_ns: int
    odom_from_base: Pose
    """The source's own pose at the end. Steps multiplied together would gather rounding errors."""
    step: Pose
    """The previous base from this one."""
    information: Array
    """What this source measured itself, so that fusing it with its guess counts nothing twice.

    It is singular if a direction was not measured, as along a corridor or a bare wall.
    """
    covariance: Array
    """Of the step as it is reported, with whatever the guess supplied. It is always finite."""

    @staticmethod
    def of(stamp_ns: int, odom_from_base: Pose, step: Pose, information: Array) -> "Motion":
        """A motion that nothing but this `information` supports."""
        covariance = np.linalg.inv(information + np.linalg.inv(UNMEASURED))
        return Motion(stamp_ns, odom_from_base, step, information, covariance)


class Odometry(Protocol):
    """A source of odometry. `odometry.sources` lists them."""

    is_metric: ClassVar[bool]
    """Whether it is in metres. Any other only spaces keyframes, and word_quantiser runs it."""
    is_external: ClassVar[bool] = False
    """Whether the robot computes it, so that its samples are read from a topic or a file."""
    has_own_node: ClassVar[bool] = False
    """Whether a stage of ours computes it before word_quantiser, and publishes it."""
    needs_pairs: ClassVar[bool] = False
    """Whether it needs a stereo or a depth camera."""
    needs_scans: ClassVar[bool] = False
    """Whether it matches the scans of lasers."""
    needs_lidar: ClassVar[bool] = False
    """Whether those are 3D lidars, and not planar."""
    measures_motion: ClassVar[bool] = True
    """If not, every frame is a keyframe."""
    label: ClassVar[MotionSource] = "metric"
    """What a map stores as each keyframe's `motion`."""
    is_planar: bool
    """Whether it has reported no change of height. On the class: whether that can be so."""

    def __init__(self, config: Config, sensors: Sensors) -> None: ...

    def add(self, event: Event, guess: Motion | None = None) -> Motion | None:
        """Take any event. Returns the motion that ends at it, or None if there is none.

        `guess` is another source's motion over the same time, from which to start a search.
        """


class CovarianceChain:
    """An accumulator of odometry covariance over independent steps."""

    def __init__(self) -> None:
        self._poses: list[Pose | tuple[float, ...]] = []
        self._covariances: list[Array] = []
        """Each in the axes of its pose. They are summed only when asked for, and all at once."""

    def add(self, odom_from_base: Pose | tuple[float, ...], step_covariance: Array) -> None:
        """Take the step that ends at this pose, which may be x, y, z and a quaternion."""
        if len(self._poses) == MAX_UNSUMMED:
            self.at(self._stacked()[-1])
        self._poses.append(odom_from_base)
        self._covariances.append(step_covariance)

    def at(self, odom_from_base: Pose) -> Array | None:
        """The covariance so far, in the axes of a pose near the last. None before any step."""
        if not self._poses:
            return None
        total = carried(
            np.array(self._covariances), poses.invert(self._stacked()) @ odom_from_base
        ).sum(axis=0)
        self._poses = [odom_from_base]
        self._covariances = [(total + total.T) / 2]
        return self._covariances[0].copy()

    def _stacked(self) -> Pose:
        return np.array(
            [poses.from_xyz_quat(p) if isinstance(p, tuple) else p for p in self._poses]
        )
