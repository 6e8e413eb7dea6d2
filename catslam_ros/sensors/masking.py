"""The mask of each camera, which is given in a file or learnt from keyframes."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import cv2
import numpy as np

from catslam_ros.appearance import masks
from catslam_ros.appearance.static_mask import StaticMask
from catslam_ros.arrays import Array, Image, Pose
from catslam_ros.errors import CatslamError
from catslam_ros.formats.mask_file import read_ignored
from catslam_ros.geometry.camera import Camera
from catslam_ros.geometry.depth import DepthCamera
from catslam_ros.geometry.stereo import StereoCamera
from catslam_ros.records.events import MaskUpdate, Sensors, StereoFrame
from catslam_ros.sensors.synchroniser import SynchronisedFrame

log = logging.getLogger(__name__)

GROWTH_RATIO, GROWTH_SHARE = 1.5, 0.02
"""A mask is reported again once it has grown by this factor, and by this share of the image."""
PICTURE_WIDTH_PX = 480
TINT_BGR = (0, 94, 213)


def given_masks(files: Sequence[str], sensors: Sensors) -> list[Array | None]:
    """`mask_images`, checked against the cameras."""
    cameras = sensors.named_cameras()
    if not files:
        return [None] * len(cameras)
    if len(files) != len(cameras):
        raise CatslamError(
            f"mask_images lists {len(files)}, and must list one image for each of: "
            f"{', '.join(cameras)}; a white image hides nothing"
        )
    return [_read(file, *named) for file, named in zip(files, cameras.items(), strict=True)]


def given_left_mask(files: Sequence[str], camera: StereoCamera) -> Array | None:
    """That of the rectified left image. The stereo camera's files are the last two.

    A depth camera's image is the first of the cameras, and its depth has no file.
    """
    own = files[:1] if isinstance(camera, DepthCamera) else files[-2:]
    raw = given_masks(own, Sensors((camera.left,), camera))
    return masks.rectified(camera, raw)[0]


class Masking:
    """The static masks of all the cameras, which are learnt from keyframes."""

    def __init__(self, files: Sequence[str], sensors: Sensors) -> None:
        self._sensors = sensors
        self._names = list(sensors.named_cameras())
        self._learners = [StaticMask(given) for given in given_masks(files, sensors)]
        self._reported = [(False, 0.0)] * len(self._names)
        """Whether anything had been learnt, and the share that was hidden."""
        self._logged = [0.0] * len(self._names)
        """The share that the log last gave, or 0."""

    @property
    def rig_masks(self) -> tuple[Array | None, ...]:
        return tuple(learner.mask for learner in self._learners[: len(self._sensors.rig)])

    @property
    def rims(self) -> tuple[Array | None, ...]:
        return tuple(learner.rim for learner in self._learners[: len(self._sensors.rig)])

    @property
    def stereo_masks(self) -> tuple[Array | None, Array | None]:
        if self._sensors.stereo is None:
            return None, None
        if isinstance(self._sensors.stereo, DepthCamera):
            return self._learners[0].mask, None
        return self._learners[-2].mask, self._learners[-1].mask

    def learn(self, synchronised: SynchronisedFrame) -> tuple[MaskUpdate, ...]:
        """Take a keyframe's images. Returns the masks that have appeared, grown or gone."""
        images = dict(enumerate(synchronised.frame.images))
        if isinstance(pair := synchronised.pair, StereoFrame):
            left = len(self._names) - 2
            images = {left: pair.left, left + 1: pair.right} | images
        pose = synchronised.odom_from_base
        return tuple(filter(None, (self._learn(n, images[n], pose) for n in sorted(images))))

    def applied(self, synchronised: SynchronisedFrame) -> SynchronisedFrame:
        """The same frame and pair, with their masks."""
        frame = synchronised.frame
        pair = synchronised.pair
        return replace(
            synchronised,
            frame=replace(frame, masks=self.rig_masks),
            pair=pair and replace(pair, masks=self.stereo_masks),
        )

    def _learn(self, number: int, image: Image, pose: Pose | None) -> MaskUpdate | None:
        learner, name = self._learners[number], self._names[number]
        learner.update(image, pose)
        share = 0.0 if learner.mask is None else float(learner.mask.mean())
        self._log(number, share)
        had_found, before = self._reported[number]
        if had_found == learner.has_found_any and not _has_grown(before, share):
            return None
        self._reported[number] = learner.has_found_any, share
        return MaskUpdate(name, share, _picture(image, learner.mask))

    def _log(self, number: int, share: float) -> None:
        """A mask applies at once, but the user is told only when later views have confirmed it."""
        learner, name = self._learners[number], self._names[number]
        if learner.is_confirmed and _has_grown(self._logged[number], share):
            self._logged[number] = share
            log.warning(
                "something is fixed in the image of %s, such as the robot's body, a lens rim or a "
                "caption, so %.0f%% of the image is masked",
                *(name, max(100 * share, 1)),
            )
        elif self._logged[number] and not learner.has_found_any:
            self._logged[number] = 0.0
            log.warning("what was fixed in the image of %s has gone, and is no longer masked", name)


def _has_grown(before: float, share: float) -> bool:
    return share > (before and max(GROWTH_RATIO * before, before + GROWTH_SHARE))


def _read(file: str, name: str, camera: Camera) -> Array | None:
    ignored = read_ignored(file)
    if ignored.shape != (camera.height, camera.width):
        raise CatslamError(
            f"the mask image {file} is {ignored.shape[1]}x{ignored.shape[0]}, but the images of "
            f"{name} are {camera.width}x{camera.height}; draw the mask over one of them"
        )
    return masks.from_pixels(ignored)


def _picture(image: Image, mask: Array | None) -> bytes:
    height = max(1, round(PICTURE_WIDTH_PX * image.shape[0] / image.shape[1]))
    small = cv2.resize(image, (PICTURE_WIDTH_PX, height), interpolation=cv2.INTER_AREA)
    picture = cv2.cvtColor(small, cv2.COLOR_GRAY2BGR)
    hidden = masks.to_pixels(mask, small.shape)
    picture[hidden] = (picture[hidden] + np.array(TINT_BGR)) // 2
    return bytes(cv2.imencode(".jpg", picture, [cv2.IMWRITE_JPEG_QUALITY, 70])[1])
