"""Our events from ROS messages, for a bag and live topics alike.

A camera that changes its resolution is resampled to the calibration in use, so that no later stage
notices, and neither tracking nor the session starts again.
"""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

from catslam_ros.arrays import Array, Image
from catslam_ros.errors import CatslamError
from catslam_ros.formats.tone_mapping import ToneMap
from catslam_ros.formats.tum import format_stamp
from catslam_ros.geometry.camera import Camera
from catslam_ros.geometry.depth import DepthCamera, registered_lens
from catslam_ros.geometry.resampling import Resampler
from catslam_ros.geometry.stereo_info import camera_from_info
from catslam_ros.records.events import Colour, DepthView, Event, Sensors
from catslam_ros.sensors import depth_messages, messages, topic_names
from catslam_ros.sensors.calibration import Calibration
from catslam_ros.sensors.camera_infos import CameraInfos, Size, as_sent
from catslam_ros.sensors.depth_units import DepthUnits, no_depth
from catslam_ros.sensors.frames import Mount
from catslam_ros.sensors.kinds.cameras import RIG
from catslam_ros.sensors.kinds.imu import IMU
from catslam_ros.sensors.kinds.kind import Kind, Reading

log = logging.getLogger(__name__)


class UnfittingImageError(CatslamError):
    """An image has a size for which there is no calibration, or none yet."""


class _Decoded(NamedTuple):
    """An image or its depth, as the lens in use would have taken it."""

    pixels: Array
    colour: Colour | None
    lens: Camera
    """That which really took it."""


class ImageDecoder(ABC):
    """The decoder of one topic's images. A subclass reports its faults."""

    def __init__(self, tone: ToneMap | None = None, units: DepthUnits | None = None) -> None:
        """With `units`, the images are depth."""
        self.units = units
        self.size: Size | None = None
        """Of the last image that could be decoded."""
        self.size_in_use: Size | None = None
        """That of the lens, once an image has fitted it."""
        self.is_unfitting = False
        """Whether the last image had a size with no calibration."""
        self._tone = tone or ToneMap()
        self._resampler: Resampler | None = None

    @property
    @abstractmethod
    def topic(self) -> str: ...

    @property
    @abstractmethod
    def infos(self) -> CameraInfos: ...

    @abstractmethod
    def on_corrupt(self, stamp_ns: int, error: CatslamError) -> None: ...

    @abstractmethod
    def on_unfitting(self, error: CatslamError) -> None: ...

    @abstractmethod
    def on_unusable(self, error: CatslamError) -> None:
        """Depth that stands alone has no calibration or no mount."""

    def view(self, message: Any, stamp_ns: int, mount: Callable[[], Mount]) -> DepthView | None:
        """Of depth that stands alone, where each image has a lens of its own size."""
        assert self.units
        if depth_messages.is_placeholder(message):
            return None
        if (values := self.pixels(message, stamp_ns)) is None:
            return None
        try:
            lens = replace(self.own_lens(values.shape[::-1]), mount=mount())
        except CatslamError as error:
            self.on_unusable(error)
            return None
        depth_m = self.units.in_metres(values)
        return DepthView(lens, depth_m) if depth_m.any() else None

    def pixels(self, message: Any, stamp_ns: int) -> Array | None:
        """The grey image or the depth's own values. None if the message is corrupt."""
        try:
            if self.units:
                image = depth_messages.depth_values(message)
            else:
                image = messages.grey_image(message, self._tone)
        except CatslamError as error:
            self.on_corrupt(stamp_ns, error)
            return None
        self.size = image.shape[1], image.shape[0]
        return image

    def calibrated(
        self, message: Any, stamp_ns: int, lens: Camera, shown: Camera | None, may_wait: bool
    ) -> _Decoded | None:
        """None if the image is unusable. Depth is in metres, and then is all unknown.

        `shown` is the lens that took the image to which this depth is registered, if it is.
        """
        is_missing = message is None or (self.units and depth_messages.is_placeholder(message))
        image = None if is_missing else self.pixels(message, stamp_ns)
        resampler = None
        if image is not None:
            try:
                resampler = self._resampler_to(lens, shown)
                self.is_unfitting = False
            except CatslamError as error:
                if may_wait:
                    raise UnfittingImageError(str(error)) from None
                self.is_unfitting = True
                self.on_unfitting(error)
                image = None
        if self.units:
            depths_m = self.units.in_metres(no_depth(lens) if image is None else image)
            if resampler:
                return _Decoded(resampler.depth(depths_m), None, resampler.lenses[0])
            return _Decoded(depths_m, None, lens)
        if image is None:
            return None
        colour = partial(messages.colour_image, message, image)
        if resampler:
            resampled = partial(_resampled_colour, resampler, colour)
            return _Decoded(resampler.image(image), resampled, resampler.lenses[0])
        return _Decoded(image, colour, lens)

    def _resampler_to(self, lens: Camera, shown: Camera | None) -> Resampler | None:
        """None if the last image fits the lens as it is."""
        assert self.size
        if self.size == (wanted := (lens.width, lens.height)):
            self.size_in_use = wanted
            return None
        if self.size_in_use != wanted:
            raise CatslamError("the calibration has yet to follow their size")
        source = self.own_lens(self.size, shown) if lens.calibrated else Camera(*self.size)
        if self._resampler is None or self._resampler.lenses != (source, lens):
            self._resampler = Resampler(source, lens)
        return self._resampler

    def own_lens(self, size: Size, shown: Camera | None = None) -> Camera:
        if shown and not self.infos.fits(size):
            return registered_lens(shown, *size)
        where = topic_names.info_topic(self.topic)
        if (info := as_sent(self.infos.best(size), size, self.topic, where)) is None:
            raise CatslamError(f"{where} has no calibration for that size; publish one")
        return camera_from_info(info, where)


def _resampled_colour(resampler: Resampler, colour: Colour) -> Image | None:
    return None if (pixels := colour()) is None else resampler.image(pixels)


@dataclass(frozen=True, eq=False)
class Stream:
    """One sensor, as a source of events."""

    kind: Kind[Any]
    name: str
    cameras: Sequence[ImageDecoder] = ()
    """One for each topic of images."""
    mount: Mount | None = None
    """A device's from `ros.mounts`, which overrules TF."""
    _named: set[Size] = field(default_factory=set, init=False)
    """The sizes to which it has been said to change."""

    def decode(
        self,
        group: Sequence[Any],
        stamps_ns: Sequence[int],
        sensors: Sensors,
        calibration: Calibration,
        segment: int = -1,
        may_wait: bool = False,
    ) -> Event | None:
        """`group` has a message or None for each topic. Returns None if an image is unusable.

        If the caller `may_wait` for a CameraInfo, an image with none raises `UnfittingImageError`.
        """
        decode: Callable[[Reading], Event] = self.kind.decode
        if not self.cameras:
            frame = group[0].header.frame_id
            fixed = self._device_mount(frame, calibration)
            mount = calibration.moved_mount(frame, stamps_ns[0], segment) or fixed
            return decode(Reading(self.name, group, stamps_ns, [mount]))
        if self.kind.topic:
            frame = group[0].header.frame_id
            if not self.mount:
                with suppress(CatslamError):  # Asking is what keeps a node listening to /tf.
                    calibration.device_mount(frame)
            place = partial(self._depth_mount, frame, stamps_ns[0], segment, calibration)
            view = partial(self.cameras[0].view, group[0], stamps_ns[0], place)
            return decode(Reading(self.name, group, stamps_ns, view=view))
        stereo = None if self.kind.name == RIG.name else sensors.stereo
        lenses = (stereo.left, stereo.right) if stereo else sensors.rig
        is_registered = isinstance(stereo, DepthCamera) and stereo.is_registered
        decoded: list[_Decoded] = []
        for camera, message, stamp_ns, lens in zip(
            self.cameras, group, stamps_ns, lenses, strict=False
        ):
            shown = decoded[0].lens if decoded and is_registered else None
            if not (image := camera.calibrated(message, stamp_ns, lens, shown, may_wait)):
                return None
            self._name_change(camera.topic, stamp_ns, image.lens, lens)
            decoded.append(image)
        images, colours, _ = zip(*decoded, strict=True)
        mounts = calibration.camera_mounts(bool(stereo), stamps_ns[0], segment)
        return decode(Reading(self.name, group, stamps_ns, mounts, images, colours))

    def _name_change(self, topic: str, stamp_ns: int, own: Camera, lens: Camera) -> None:
        if own is not lens and (size := (own.width, own.height)) not in self._named:
            self._named.add(size)
            log.warning(
                "%s changed to %dx%d at %s s, and is resampled to the %dx%d that is in use",
                *(topic, *size, format_stamp(stamp_ns)[:-6], lens.width, lens.height),
            )

    def _depth_mount(
        self, frame: str, stamp_ns: int, segment: int, calibration: Calibration
    ) -> Mount:
        if self.mount:
            return self.mount
        fixed = calibration.depth_mount(self.name, frame)
        return calibration.moved_mount(frame, stamp_ns, segment) or fixed

    def _device_mount(self, frame: str, calibration: Calibration) -> Mount:
        if self.kind.name == IMU.name:
            return calibration.imu_mount(self.name, frame)
        try:
            return calibration.device_mount(frame)
        except CatslamError as error:
            raise CatslamError(f"{self.name} is not used: {error}") from None
