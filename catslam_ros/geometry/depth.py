"""A depth camera, as a stereo camera whose right eye is virtual: disparity = f b / depth."""

from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np

from catslam_ros.arrays import Array, Image, Pose
from catslam_ros.errors import CatslamError
from catslam_ros.geometry import poses, registration
from catslam_ros.geometry.camera import Camera
from catslam_ros.geometry.stereo import StereoCamera, common_pinhole

VIRTUAL_BASELINE_M = 0.08
"""A pixel of this disparity is about as sure as a pixel of the image, on the usual sensors."""
MAX_AREA_PX = 120_000
"""Larger images are halved. Their depth has no finer detail, and their blur outgrows a patch."""
_MAX_APART_M, _MAX_APART_RAD = 0.5, np.pi / 4
_NEGLIGIBLE_PX = 0.3


@dataclass(frozen=True)
class DepthCamera(StereoCamera):
    """A calibrated depth camera.

    `left` describes the raw image, and `right` the raw depth image, which holds float32 metres
    along its own optical axis, and zero where it is unknown. For registered depth they are equal.
    """

    def __post_init__(self) -> None:
        for what, camera in (("image", self.left), ("depth image", self.right)):
            if camera.model not in ("pinhole", "fisheye") or not min(camera.focal_px) > 0:
                raise CatslamError(
                    f"the depth camera's {what} has no pinhole or fisheye calibration; give one"
                )
        apart_m = poses.distance_m(self.left_from_right)
        apart_rad = poses.angle_rad(self.left_from_right)
        if apart_m > _MAX_APART_M or apart_rad > _MAX_APART_RAD:
            raise CatslamError(
                f"the depth image's frame is {apart_m:.2f} m and {np.degrees(apart_rad):.0f} "
                "degrees from the image's; give both of one camera, in optical axes and metres"
            )

    @cached_property
    def baseline_m(self) -> float:
        return VIRTUAL_BASELINE_M

    @cached_property
    def is_registered(self) -> bool:
        """Whether the depth shows the image's own view."""
        size = self.right.width, self.right.height
        return self.right in (self.left, self.left.scaled(*size))

    @cached_property
    def rectified(self) -> Camera:
        """The ideal camera, in which the image and the depth are both given."""
        return self._reduced if self._is_ideal else common_pinhole([(self._reduced, np.eye(3))])

    @cached_property
    def views(self) -> tuple[tuple[Camera, Array], ...]:
        return (self.left, np.eye(3)), (self.right, self.left_from_right[:3, :3])

    def rectify(self, left: Image, right: Array) -> tuple[Image, Array]:
        """The ideal camera's image and inverse depth."""
        return self.rectify_left(left), self.register(self.resample(right))

    def rectify_left(self, image: Image) -> Image:
        self._check_size("image", self.left, image)
        for _ in range(self._halvings):
            even = image[: image.shape[0] & ~1, : image.shape[1] & ~1]
            image = cv2.resize(even, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)
        if self._is_ideal:
            return image
        return cv2.remap(image, *self._maps[0], cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)

    def resample(self, depths_m: Array) -> Array:
        """The inverse depth in the ideal camera's axes, but still from the depth sensor's place."""
        self._check_size("depth image", self.right, depths_m)
        if self.right == self.rectified:
            return np.asarray(registration.inverted(depths_m))
        inverse = registration.resample(depths_m, *self._maps[1])
        return np.asarray(inverse if self._tilts is None else inverse * self._tilts)

    def register(self, resampled: Array, image_from_later: Pose | None = None) -> Array:
        """Carry what `resample` gave to the image's place.

        `image_from_later` is the ideal camera's motion from the image's stamp to the depth's.
        """
        pose = poses.compose(np.eye(3), self.left_from_right[:3, 3])
        pose = pose if image_from_later is None else image_from_later @ pose
        if self.shift_px(pose) < _NEGLIGIBLE_PX:
            return resampled
        return np.asarray(registration.reproject(resampled, self.lens, pose))

    def own_motion(self, of_base: Pose | None) -> Pose:
        """The ideal camera's motion when the base makes this one. None is no motion."""
        mount = self.left.base_from_camera
        return np.eye(4) if of_base is None else np.asarray(poses.invert(mount) @ of_base @ mount)

    def shift_px(self, motion: Pose) -> float:
        """About how far a motion shifts what is a metre away."""
        return self.rectified.focal_px[0] * (poses.distance_m(motion) + poses.angle_rad(motion))

    @cached_property
    def _halvings(self) -> int:
        area_px = self.left.width * self.left.height
        return max(int(np.ceil(np.log2(area_px / MAX_AREA_PX) / 2)), 0)

    @cached_property
    def _reduced(self) -> Camera:
        if (factor := 2**self._halvings) == 1:
            return self.left
        return self.left.scaled(self.left.width // factor, self.left.height // factor, 1 / factor)

    @property
    def _is_ideal(self) -> bool:
        return self.left.model == "pinhole" and not any(self.left.distortion)

    @cached_property
    def _maps(self) -> list[tuple[Array, Array]]:
        return [self._map_to(self._reduced, np.eye(3)), self._map_to(*self.views[1])]

    @cached_property
    def _tilts(self) -> Array | None:
        """Each pixel's depth along the sensor's axis, over that along the image's. None is 1."""
        axis = self.left_from_right[:3, 2]
        ideal = self.rectified
        if np.allclose(axis, (0, 0, 1), rtol=0, atol=1e-6):
            return None
        pixels = np.mgrid[: ideal.width, : ideal.height].T
        flat = (pixels - ideal.centre_px) / ideal.focal_px
        return np.asarray(flat @ axis[:2] + axis[2], np.float32)


def registered_lens(image: Camera, width: int, height: int) -> Camera:
    """The camera of a depth image that shows the image's view, perhaps at another size."""
    if abs(width * image.height - height * image.width) > max(image.width, image.height):
        raise CatslamError(
            f"the depth image is {width}x{height}, which does not fit the calibration of the "
            f"{image.width}x{image.height} image; register it to that image, or give it a "
            "calibration of its own"
        )
    is_same = (width, height) == (image.width, image.height)
    return image if is_same else image.scaled(width, height)
