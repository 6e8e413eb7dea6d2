"""A camera: its lens, and where it sits on the robot."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, TypeAlias

import cv2
import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry import poses

Model: TypeAlias = Literal["unknown", "pinhole", "fisheye", "panorama"]

LOOKING_FORWARD = (0.0, 0.0, 0.0, -0.5, 0.5, -0.5, 0.5)
"""The mount of a camera at the base's origin: optical axes in REP 103 axes."""
_VERTICAL = np.cos(np.radians(35))
"""Tilted this little from the vertical, an ordinary lens has the zenith or the nadir in view."""


@dataclass(frozen=True)
class Camera:
    """A camera model: intrinsics, distortion and mount.

    Optical axes are x right, y down, z forward. `pinhole` takes OpenCV's distortion coefficients
    (ROS's plumb_bob and rational_polynomial) and `fisheye` the four of ROS's equidistant. A
    `panorama` is equirectangular: `focal_px` is pixels per radian of azimuth and of elevation, and
    `centre_px` lies on the optical axis. An `unknown` camera has no calibration.
    """

    width: int
    height: int
    model: Model = "unknown"
    focal_px: tuple[float, float] = (0.0, 0.0)
    centre_px: tuple[float, float] = (0.0, 0.0)
    distortion: tuple[float, ...] = ()
    mount: tuple[float, ...] = LOOKING_FORWARD
    """`base_from_camera` as x, y, z, qx, qy, qz, qw, which survives a ROS message bit for bit."""

    @property
    def calibrated(self) -> bool:
        return self.model != "unknown"

    @property
    def is_vertical(self) -> bool:
        """Whether it looks up or down, so that its image turns with the robot's heading."""
        return self.model != "panorama" and bool(abs(self.base_from_camera[2, 2]) > _VERTICAL)

    @cached_property
    def base_from_camera(self) -> Pose:
        return poses.from_xyz_quat(self.mount)

    @property
    def matrix(self) -> Array:
        (fx, fy) = self.focal_px
        (cx, cy) = self.centre_px
        return np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1.0]])

    def scaled(self, width: int, height: int, scale: float | None = None) -> "Camera":
        """The camera of its images when they are resized. By default nothing is cropped."""
        scales = np.array([scale or width / self.width, scale or height / self.height])
        (fx, fy) = scales * self.focal_px
        (cx, cy) = scales * np.add(self.centre_px, 0.5) - 0.5
        lens = {"focal_px": (float(fx), float(fy)), "centre_px": (float(cx), float(cy))}
        return replace(self, width=width, height=height, **lens)  # type: ignore[arg-type]

    def bearings(self, pixels: Array) -> Array:
        """Unit rays in optical axes, one for each row of x, y. Needs a calibration."""
        pixels = np.asarray(pixels, dtype=float)
        flat = (pixels - self.centre_px) / self.focal_px
        if self.model == "panorama":
            azimuth, dip = flat.T
            level = np.cos(dip)
            return np.column_stack([level * np.sin(azimuth), np.sin(dip), level * np.cos(azimuth)])
        if self.model == "fisheye":
            return self._fisheye_bearings(flat)
        if len(pixels) and any(self.distortion):
            flat = self._undistort(pixels[:, None])[:, 0]
        rays = np.column_stack([flat, np.ones(len(flat))])
        return np.asarray(rays / np.linalg.norm(rays, axis=1, keepdims=True))

    def _fisheye_bearings(self, flat: Array) -> Array:
        """OpenCV's inverse goes through the plane z = 1, so it is wrong near and beyond 90°."""
        angles = np.linspace(0, np.pi, 4096)
        radii = angles * np.polyval([*self.distortion[::-1], 1.0], angles**2)
        # The polynomial describes the lens only until it turns back.
        rising = 1 + int(np.append(np.diff(radii) > 0, False).argmin())
        radius = np.linalg.norm(flat, axis=1, keepdims=True)
        angle = np.interp(radius, radii[:rising], angles[:rising])
        return np.hstack([flat * np.sin(angle) / np.maximum(radius, 1e-12), np.cos(angle)])

    def _undistort(self, pixels: Array) -> Array:
        distortion = np.array(self.distortion)
        # The default of five iterations leaves pixels of error in a wide lens's corners.
        criteria = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 50, 1e-4)
        # OpenCV 5 merged the two.
        undistort: Callable[..., Array] = getattr(cv2, "undistortPointsIter", cv2.undistortPoints)
        return np.asarray(
            undistort(pixels, self.matrix, distortion, R=np.eye(3), P=np.eye(3), criteria=criteria)
        )


Rig: TypeAlias = tuple[Camera, ...]
"""The cameras whose simultaneous images together describe a place."""


def bearings_in_base(rig: Rig, cameras: Array, pixels: Array) -> Array:
    """Unit rays in the base's axes. `cameras` says which of the rig's saw each pixel."""
    directions = np.zeros((len(pixels), 3))
    for number, camera in enumerate(rig):
        own = cameras == number if len(rig) > 1 else slice(None)
        directions[own] = camera.bearings(pixels[own]) @ camera.base_from_camera[:3, :3].T
    return directions
