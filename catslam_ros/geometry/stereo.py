"""Two cameras side by side: rectification and triangulation."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import cv2
import numpy as np

from catslam_ros.arrays import Array, Image, Pose
from catslam_ros.errors import CatslamError
from catslam_ros.geometry import poses
from catslam_ros.geometry.camera import Camera

MIN_BASELINE_M = 1e-3
_MAX_BASELINE_M = 10.0
"""A longer one is in centimetres or millimetres, and would scale the whole map."""
_MAX_HALF_VIEW_RAD = np.radians(60)
"""A pinhole image that is any wider spends most of its pixels on its rim."""


@dataclass(frozen=True)
class StereoCamera:
    """A calibrated stereo camera.

    The cameras describe the raw images, and their mounts give the extrinsics.
    """

    left: Camera
    right: Camera

    def __post_init__(self) -> None:
        for side, camera in (("left", self.left), ("right", self.right)):
            if camera.model not in ("pinhole", "fisheye") or not min(camera.focal_px) > 0:
                raise CatslamError(
                    f"the {side} camera has no pinhole or fisheye calibration; "
                    "calibrate the stereo pair"
                )
        x, y, z = self.left_from_right[:3, 3]
        if not MIN_BASELINE_M <= self.baseline_m <= _MAX_BASELINE_M:
            raise CatslamError(
                f"the stereo baseline is {self.baseline_m:g} m; "
                "give the right camera's offset from the left, in metres"
            )
        if abs(x) < np.hypot(y, z):
            raise CatslamError(
                f"the right camera is at ({x:.3f}, {y:.3f}, {z:.3f}) m in the left's optical "
                "frame, not beside it; give both mounts in optical axes (x right, z forward)"
            )
        if x < 0:
            raise CatslamError(
                f"the right camera is {-x:.3f} m to the left of the left one; swap the two cameras"
            )
        if (apart_rad := poses.angle_rad(self.left_from_right)) > np.pi / 4:
            raise CatslamError(
                f"the stereo cameras are turned {np.degrees(apart_rad):.0f} degrees apart; "
                "give two that face the same way, with both mounts in optical axes"
            )

    @cached_property
    def baseline_m(self) -> float:
        return poses.distance_m(self.left_from_right)

    @cached_property
    def disparity_at_1m_px(self) -> float:
        return self.rectified.focal_px[0] * self.baseline_m

    @cached_property
    def lens(self) -> Array:
        """For kernels: the rectified fx, fy, cx and cy, and the baseline."""
        return np.array([*self.rectified.focal_px, *self.rectified.centre_px, self.baseline_m])

    @cached_property
    def rectified(self) -> Camera:
        """The ideal left camera. The ideal right one is `baseline_m` along its x axis."""
        if self._is_rectified:
            return self.left
        left_from_rectified = poses.compose(self.views[0][1].T, np.zeros(3))
        mount = tuple(poses.to_xyz_quat(self.left.base_from_camera @ left_from_rectified).tolist())
        return replace(common_pinhole(self.views), mount=mount)

    def rectify(self, left: Image, right: Image) -> tuple[Image, Image]:
        """Turn raw images into the ideal cameras'. Rectified ones come back untouched."""
        return self._rectified(0, left), self._rectified(1, right)

    def rectify_left(self, image: Image) -> Image:
        """The same for the left image alone, which may be in colour."""
        return self._rectified(0, image)

    def triangulate(self, pixels: Array, disparities: Array) -> Array:
        """Points in the rectified left optical frame (Moreno et al. 2009, eq. 9).

        `pixels` are rows of x, y in the rectified left image. Disparities must be positive.
        """
        camera = self.rectified
        flat = (np.asarray(pixels, float) - camera.centre_px) / camera.focal_px
        depths_m = self.disparity_at_1m_px / np.asarray(disparities, float)
        return np.asarray(np.column_stack([flat, np.ones(len(flat))]) * depths_m[:, None])

    def point_covariances(
        self, pixels: Array, disparities: Array, pixel_sigma_px: float, disparity_sigma_px: float
    ) -> Array:
        """The 3x3 covariance of each triangulated point (Moreno et al. 2009, eq. 10 and 11)."""
        points = self.triangulate(pixels, disparities)
        along = points * (disparity_sigma_px / np.asarray(disparities, float))[:, None]
        covariances = along[:, :, None] * along[:, None, :]
        for axis, focal_px in enumerate(self.rectified.focal_px):
            covariances[:, axis, axis] += (points[:, 2] * pixel_sigma_px / focal_px) ** 2
        return np.asarray(covariances)

    @cached_property
    def left_from_right(self) -> Pose:
        return np.asarray(poses.invert(self.left.base_from_camera) @ self.right.base_from_camera)

    @cached_property
    def _is_rectified(self) -> bool:
        left = self.left
        right = self.right
        ideal = poses.compose(np.eye(3), (self.baseline_m, 0, 0))
        return (
            left.model == right.model == "pinhole"
            and not any((*left.distortion, *right.distortion))
            and (left.width, left.height) == (right.width, right.height)
            and np.allclose(left.matrix, right.matrix, rtol=0, atol=1e-3)
            and np.allclose(self.left_from_right, ideal, rtol=0, atol=1e-6)
        )

    @cached_property
    def views(self) -> tuple[tuple[Camera, Array], ...]:
        """Each camera with its `rectified_from_raw`: x along the baseline, z between their own."""
        rotation, offset = self.left_from_right[:3, :3], self.left_from_right[:3, 3]
        x = offset / self.baseline_m
        y = np.cross(rotation[:, 2] + np.array([0, 0, 1]), x)
        y /= np.linalg.norm(y)
        rectified_from_left = np.array([x, y, np.cross(x, y)])
        return (self.left, rectified_from_left), (self.right, rectified_from_left @ rotation)

    @cached_property
    def _maps(self) -> list[tuple[Array, Array]]:
        return [self._map_to(*view) for view in self.views]

    def _map_to(self, camera: Camera, rectified_from_raw: Array) -> tuple[Array, Array]:
        """The x and y in a raw image of each ideal pixel."""
        lens = cv2.fisheye if camera.model == "fisheye" else cv2
        ideal = self.rectified
        distortion = np.array(camera.distortion or (0.0,) * 4)
        size = (ideal.width, ideal.height)
        xs, ys = lens.initUndistortRectifyMap(
            camera.matrix, distortion, rectified_from_raw, ideal.matrix, size, cv2.CV_32FC1
        )
        return xs, ys

    def _rectified(self, side: int, image: Image) -> Image:
        self._check_size(("left image", "right image")[side], (self.left, self.right)[side], image)
        if self._is_rectified:
            return image
        xs, ys = self._maps[side]
        return cv2.remap(image, xs, ys, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)

    @staticmethod
    def _check_size(what: str, camera: Camera, image: Image) -> None:
        if image.shape[:2] != (camera.height, camera.width):
            raise CatslamError(
                f"the {what} is {image.shape[1]}x{image.shape[0]} but its calibration "
                f"is for {camera.width}x{camera.height}; "
                "use images of that size, or calibrate at this one"
            )


def common_pinhole(views: Sequence[tuple[Camera, Array]]) -> Camera:
    """The widest ideal camera, of the first one's size, whose image all the cameras fill."""
    bounds = np.array([_inner_bounds(*view) for view in views])
    low = bounds[:, 0].max(axis=0)
    high = bounds[:, 1].min(axis=0)
    if not (low < high).all():
        raise CatslamError("the stereo cameras share no view; check their calibration")
    first = views[0][0]
    span_px = np.array([first.width, first.height]) - 1
    focal = float((span_px / (high - low)).max())
    cx, cy = (span_px / 2 - focal * (low + high) / 2).tolist()
    return Camera(first.width, first.height, "pinhole", (focal, focal), (cx, cy), mount=first.mount)


def _inner_bounds(camera: Camera, rectified_from_raw: Array) -> Array:
    """The least and greatest x, y on the rectified plane z = 1 that the camera sees all of."""
    last = np.array([camera.width, camera.height]) - 1.0
    bounds = np.empty((2, 2))
    for end, sign in enumerate((-1, 1)):
        for axis in range(2):
            border = np.linspace((0, 0), last, 17)
            border[:, axis] = end * last[axis]
            rays = camera.bearings(border) @ rectified_from_raw.T
            angles_rad = np.arctan2(sign * rays[:, axis], rays[:, 2])
            # A fisheye's corners may lie beyond its model, which then returns nonsense.
            nearest_rad = angles_rad[angles_rad > 0].min(initial=_MAX_HALF_VIEW_RAD)
            bounds[end, axis] = sign * np.tan(nearest_rad)
    return bounds
