"""A camera or a stereo pair from the values of ROS's CameraInfo, in a message or a file."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from catslam_ros.arrays import Pose
from catslam_ros.errors import CatslamError
from catslam_ros.geometry import poses
from catslam_ros.geometry.camera import LOOKING_FORWARD, Camera, Model
from catslam_ros.geometry.stereo import MIN_BASELINE_M, StereoCamera

_log = logging.getLogger(__name__)

PANORAMA_MODEL = "equirectangular"
"""Our `distortion_model` for a panorama, whose K is in pixels per radian."""
ROS_MODELS: dict[str, Model] = {
    "plumb_bob": "pinhole",
    "rational_polynomial": "pinhole",
    "equidistant": "fisheye",
    "fisheye": "fisheye",
    PANORAMA_MODEL: "panorama",
}
_DISTORTION_COUNTS = {"pinhole": (4, 5, 8, 12, 14), "fisheye": (4,)}
BASELINE_TOLERANCE = 0.1
"""TF often holds the nominal baseline, which may differ from the calibrated one by this share."""


@dataclass(frozen=True)
class CameraInfo:
    """The fields of sensor_msgs/CameraInfo, with matrices flattened by rows."""

    width: int
    height: int
    distortion_model: str
    k: Sequence[float]
    d: Sequence[float]
    r: Sequence[float]
    p: Sequence[float]
    binning: tuple[int, int] = (0, 0)
    roi: tuple[int, int, int, int] = (0, 0, 0, 0)
    """x, y, width and height, in pixels before binning. Zeros mean the whole sensor."""

    @property
    def sizes(self) -> list[tuple[int, int]]:
        """Of the images for which it can be `fitted`."""
        (across, down) = (max(n, 1) for n in self.binning)
        captured = (self.roi[2] or self.width) // across, (self.roi[3] or self.height) // down
        return [(self.width, self.height), captured]

    def check_size(self, width: int, height: int, where: str) -> None:
        if (self.width, self.height) != (width, height):
            raise CatslamError(
                f"{where} is for images of {self.width}x{self.height}, not {width}x{height}; "
                "use images of that size, or calibrate at this one"
            )

    def fitted(self, width: int, height: int, where: str) -> "CameraInfo":
        """Of images of this size. Some drivers have applied their binning and region already."""
        info = self if (self.width, self.height) == (width, height) else self._as_captured()
        info.check_size(width, height, where)
        return info

    def _as_captured(self) -> "CameraInfo":
        (x, y, _, _) = self.roi
        (across, down) = (max(n, 1) for n in self.binning)
        # A binned pixel's centre is the middle of those that it joins.
        captured_from_full = np.array([
            [1 / across, 0, (0.5 - x) / across - 0.5],
            [0, 1 / down, (0.5 - y) / down - 0.5],
            [0, 0, 1],
        ])  # fmt: skip
        k, p = (
            tuple((captured_from_full @ np.reshape(matrix, (3, -1))).ravel().tolist())
            for matrix in (self.k, self.p)
        )
        return CameraInfo(*self.sizes[1], self.distortion_model, k, self.d, self.r, p)

    def rectified(self) -> "CameraInfo":
        """Of the rectified images, which P alone describes."""
        k = tuple(float(self.p[at]) for at in (0, 1, 2, 4, 5, 6, 8, 9, 10))
        return replace(self, distortion_model="", k=k, d=(), r=tuple(np.eye(3).ravel().tolist()))


def camera_from_info(
    info: CameraInfo, where: str, mount: tuple[float, ...] = LOOKING_FORWARD
) -> Camera:
    """The camera of the raw images, which R and P do not concern."""
    if len(info.k) != 9 or not np.isfinite([*info.k, *info.d]).all():
        raise CatslamError(f"{where} is malformed; give 9 finite numbers in K, and no NaN in D")
    model = ROS_MODELS.get(info.distortion_model.strip().lower() or "plumb_bob")
    if model is None:
        raise CatslamError(
            f"{where} has the unknown distortion model {info.distortion_model!r}; "
            f"use one of {', '.join(ROS_MODELS)}"
        )
    fx, _, cx, _, fy, cy, *_ = map(float, info.k)
    distortion = tuple(map(float, info.d)) if any(info.d) else ()
    if model == "fisheye":
        distortion = _fisheye_coefficients(distortion)
    size = int(info.width), int(info.height)
    return checked(Camera(*size, model, (fx, fy), (cx, cy), distortion, mount), where)


def _fisheye_coefficients(d: tuple[float, ...]) -> tuple[float, ...]:
    """k1 to k4. Orbbec keeps a pinhole's order, k1 k2 p1 p2 k3 k4 k5 k6, and others pad with 0."""
    if len(d) == 8 and not any(d[2:4] + d[6:]):
        return d[:2] + d[4:6]
    return d if any(d[4:]) else d[:4]


def info_from_camera(camera: Camera) -> CameraInfo:
    """By ROS's convention, an uncalibrated camera's matrices are zero."""
    if not camera.calibrated:
        return CameraInfo(camera.width, camera.height, "", [0.0] * 9, [], [0.0] * 9, [0.0] * 12)
    name = next(name for name, model in ROS_MODELS.items() if model == camera.model)
    d = camera.distortion or (0.0,) * (4 + (camera.model == "pinhole"))
    k, r, p = (m.ravel().tolist() for m in (camera.matrix, np.eye(3), camera.matrix @ np.eye(3, 4)))
    name = "rational_polynomial" if len(d) > 5 else name
    return CameraInfo(camera.width, camera.height, name, k, d, r, p)


def infos_from_stereo(camera: StereoCamera) -> list[CameraInfo]:
    """The left and the right one."""
    infos = []
    for (lens, rotation), offset_m in zip(camera.views, (0.0, camera.baseline_m), strict=True):
        p = camera.rectified.matrix @ np.c_[np.eye(3), [-offset_m, 0, 0]]
        infos.append(
            replace(info_from_camera(lens), r=rotation.ravel().tolist(), p=p.ravel().tolist())
        )
    return infos


def checked(camera: Camera, where: str) -> Camera:
    """Refuse a calibration that no real lens has."""
    if not np.isfinite([*camera.focal_px, *camera.distortion]).all():
        raise CatslamError(f"{where}: the focal length or distortion is not finite; correct it")
    if min(camera.focal_px) <= 0:
        raise CatslamError(f"{where}: the focal length must be positive; give it in pixels")
    cx, cy = camera.centre_px
    if not (0 <= cx < camera.width and 0 <= cy < camera.height):
        raise CatslamError(
            f"{where}: the centre ({cx:g}, {cy:g}) is outside the {camera.width}x{camera.height} "
            "images; scale the calibration as the images were scaled"
        )
    counts = _DISTORTION_COUNTS.get(camera.model, (0,))
    if camera.distortion and len(camera.distortion) not in counts:
        raise CatslamError(
            f"{where}: a {camera.model} camera cannot have {len(camera.distortion)} coefficients "
            f"of distortion; give {' or '.join(map(str, counts))}"
        )
    return camera


def stereo_from_infos(
    left: CameraInfo,
    right: CameraInfo,
    mount: tuple[float, ...],
    tf_baseline_m: float | None = None,
) -> StereoCamera:
    """The camera of the raw images. `mount` is the left optical frame's, as in `Camera`.

    `tf_baseline_m` is the right optical frame's x in the left's. It checks P's baseline, and
    serves if P gives none.
    """
    left_camera, right_camera = _camera(left, "left", mount), _camera(right, "right", mount)
    offset = poses.compose(np.eye(3), (_baseline_m(left, right, tf_baseline_m), 0, 0))
    left_from_right = poses.invert(_rectified_from_raw(left)) @ offset @ _rectified_from_raw(right)
    right_mount = poses.to_xyz_quat(left_camera.base_from_camera @ left_from_right)
    return StereoCamera(left_camera, replace(right_camera, mount=tuple(right_mount.tolist())))


def _camera(info: CameraInfo, side: str, mount: tuple[float, ...]) -> Camera:
    where = f"the {side} CameraInfo"
    sized = (len(info.k), len(info.r), len(info.p)) == (9, 9, 12)
    if not sized or not np.isfinite([*info.k, *info.d, *info.r, *info.p]).all():
        raise CatslamError(f"{where} is malformed; give 9 finite numbers in K and R, and 12 in P")
    if min(info.k[0], info.k[4], info.p[0]) <= 0:
        raise CatslamError(
            f"{where} has no focal length in K or P; "
            "calibrate the stereo pair, and give its driver the files"
        )
    rotation = np.reshape(info.r, (3, 3))
    if not np.allclose(rotation @ rotation.T, np.eye(3), atol=1e-3) or np.linalg.det(rotation) < 0:
        raise CatslamError(
            f"{where} has an R that is not a rotation; "
            "calibrate the stereo pair, or give the identity if its images are rectified"
        )
    return camera_from_info(info, where, mount)


def _rectified_from_raw(info: CameraInfo) -> Pose:
    # The round trip removes the rounding of a calibration file.
    return poses.from_motion(poses.to_motion(poses.compose(np.reshape(info.r, (3, 3)), (0, 0, 0))))


def _baseline_m(left: CameraInfo, right: CameraInfo, tf_baseline_m: float | None) -> float:
    left_tx, right_tx = float(left.p[3]), float(right.p[3])
    baseline_m = 0.0 if left_tx == right_tx else float(left_tx / left.p[0] - right_tx / right.p[0])
    # A RealSense stamps both sides with one frame, and then TF says nothing.
    on_tf_m = tf_baseline_m if tf_baseline_m and abs(tf_baseline_m) >= MIN_BASELINE_M else 0.0
    swap = "the cameras are swapped; exchange the left and right topics or files"
    if on_tf_m < 0:
        raise CatslamError(
            f"TF puts the right camera on the left, by {-on_tf_m:.3f} m: either TF is wrong, so "
            f"correct it or overrule it with ros.mounts, or {swap}"
        )
    if left_tx < 0 and baseline_m < 0:
        if right_tx or not on_tf_m:
            raise CatslamError(
                f"the left CameraInfo has a right camera's P[3], {left_tx:g}: {swap}. If they are "
                "not, as with depthai-ros, publish TF between them or move P[3] to the right one"
            )
        baseline_m = -baseline_m  # depthai-ros measures from the right camera.
    if baseline_m >= MIN_BASELINE_M:
        if on_tf_m and abs(on_tf_m / baseline_m - 1) > BASELINE_TOLERANCE:
            _log.warning(
                "P[3] gives a baseline of %.4f m, which is used, but TF has %.4f m; "
                "correct the wrong one, since the baseline scales every distance",
                *(baseline_m, on_tf_m),
            )
        return baseline_m
    fix = "set it to -fx times the baseline in metres"
    if right_tx == 0:
        fault = "is zero"
        fix = f"calibrate the cameras as a pair, or {fix}"
    elif right_tx == left_tx:
        fault = "equals the left's"
        fix = f"give each camera its own calibration, or {fix}"
    elif right_tx > 0:
        fault = f"is {right_tx:g}, the wrong sign, which makes the baseline negative"
    else:
        fault = f"is {right_tx:g}, which makes the baseline {1e3 * baseline_m:.2g} mm"
    fault = f"the right CameraInfo's P[3] {fault}"
    if not on_tf_m:
        raise CatslamError(f"{fault}; {fix}")
    _log.warning("%s, so TF's baseline of %.4f m is used; %s", fault, on_tf_m, fix)
    return on_tf_m
