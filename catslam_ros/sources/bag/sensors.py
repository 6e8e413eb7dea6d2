"""The calibration, mounts and odometry that a bag's chosen topics give."""

import logging

import numpy as np

from catslam_ros.errors import CatslamError
from catslam_ros.geometry import poses
from catslam_ros.geometry.camera import Camera
from catslam_ros.geometry.stereo import StereoCamera
from catslam_ros.geometry.stereo_info import CameraInfo, camera_from_info, stereo_from_infos
from catslam_ros.odometry.track import OdometryTrack
from catslam_ros.sensors import messages, mounts
from catslam_ros.sensors.mounts import Mount
from catslam_ros.sources.bag import selection
from catslam_ros.sources.bag.survey import BagSurvey, Topic

log = logging.getLogger(__name__)


class BagSensors:
    """A sensor that TF does not tie to `base` may be tied to the camera `anchor`."""

    def __init__(self, bag: BagSurvey, base: str, anchor: Topic, given: dict[Topic, Mount]) -> None:
        self._bag, self._base, self._placed = bag, base, dict(given)
        self._anchor = anchor.frame, self._camera_mount(anchor, None)

    def mount(self, frame: str) -> Mount | None:
        return mounts.locate(self._bag.frames, self._base, frame, self._anchor)

    def laser_fault(self, laser: Topic) -> str:
        """Why it cannot be used, if it cannot."""
        if self.mount(laser.frame):
            return laser.fault
        return (
            f"there is no static transform from '{self._base}' to '{laser.frame}'; "
            "record /tf_static, or correct ros.base_frame"
        )

    def camera(self, images: Topic) -> Camera:
        info, mount = self._info(images), self._camera_mount(images, self._anchor)
        if info is None:
            log.warning("%s has no calibrated CameraInfo, so closures are not metric", images.name)
            return Camera(*images.size, mount=mount)
        return camera_from_info(info, f"the CameraInfo of {images.name}", mount)

    def stereo(self, left: Topic, right: Topic) -> StereoCamera:
        between = self._bag.frames.mount(left.frame, right.frame)
        infos = self._info(left), self._info(right)
        try:
            if infos[0] is None or infos[1] is None:
                raise CatslamError("stereo needs a calibrated CameraInfo of each side; record both")
            mount = self._camera_mount(left, self._anchor)
            return stereo_from_infos(infos[0], infos[1], mount, between[0] if between else None)
        except CatslamError as error:
            raise CatslamError(
                f"{self._bag.path}: {error}, or use one camera with --set ros.cameras={left.name}"
            ) from None

    def odometry(self, topic: Topic) -> OdometryTrack:
        moved_from_base = self._bag.frames.mount(topic.frame or self._base, self._base)
        if moved_from_base is None:
            raise CatslamError(
                f"{topic.name} moves '{topic.frame}', which has no static transform to "
                f"'{self._base}'; unset ros.base_frame"
            )
        track, (stamps_ns, numbers) = OdometryTrack(), topic.in_order
        rows = np.reshape(topic.poses, (-1, 7))[numbers]
        usable = np.isfinite(rows).all(axis=1) & rows[:, 3:].any(axis=1)
        if not usable.any():
            raise CatslamError(f"{topic.name} has only NaN or zero quaternions; give --odometry")
        if not usable.all():
            log.warning("%s: skipped %d poses with NaN or no quaternion", topic.name, sum(~usable))
        rows = rows[usable]
        if topic.frame not in ("", self._base):
            rows = poses.to_xyz_quat(
                poses.from_xyz_quat(rows) @ poses.from_xyz_quat(moved_from_base)
            )
        for stamp_ns, row in zip(stamps_ns[usable].tolist(), rows, strict=True):
            track.add(stamp_ns, row)
        return track

    def _camera_mount(self, images: Topic, anchor: tuple[str, Mount] | None) -> Mount:
        if images not in self._placed:
            self._placed[images], fault = mounts.camera_mount(
                self._bag.frames, self._base, images.name, images.frame, anchor
            )
            if fault:
                log.warning("%s: %s", self._bag.path, fault)
        return self._placed[images]

    def _info(self, images: Topic) -> CameraInfo | None:
        if images.fault:
            raise CatslamError(f"{images.name}: {images.fault}")
        topic = selection.camera_info(self._bag, images)
        if topic is None or not (info := messages.camera_info(topic.first)).k[0]:
            return None
        info = info.fitted(*images.size, topic.name)
        return info.rectified() if messages.is_rectified(images.name) else info
