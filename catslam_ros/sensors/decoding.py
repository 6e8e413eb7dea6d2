"""Our events from ROS messages, for a bag and live topics alike."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from catslam_ros.arrays import Array
from catslam_ros.errors import CatslamError
from catslam_ros.formats.tone_mapping import ToneMap
from catslam_ros.geometry.camera import Camera
from catslam_ros.records.events import Event, Sensors
from catslam_ros.sensors import depth_messages, messages
from catslam_ros.sensors.calibration import Calibration
from catslam_ros.sensors.depth_units import DepthUnits, no_depth
from catslam_ros.sensors.frames import Mount
from catslam_ros.sensors.kinds.cameras import RIG
from catslam_ros.sensors.kinds.imu import IMU
from catslam_ros.sensors.kinds.kind import Kind, Reading


class ImageDecoder(ABC):
    """The decoder of one topic's images. A subclass reports its faults."""

    def __init__(self, tone: ToneMap | None = None, units: DepthUnits | None = None) -> None:
        """With `units`, the images are depth."""
        self.units = units
        self.size: tuple[int, int] | None = None
        """The width and height of the last image that could be decoded."""
        self._tone = tone or ToneMap()

    @abstractmethod
    def on_corrupt(self, stamp_ns: int, error: CatslamError) -> None: ...

    @abstractmethod
    def on_resized(self, stamp_ns: int, lens: Camera) -> None: ...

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

    def calibrated(self, message: Any | None, stamp_ns: int, lens: Camera) -> Array | None:
        """The image if it fits the lens. Depth is in metres, and all unknown if it is unusable."""
        is_missing = message is None or (self.units and depth_messages.is_placeholder(message))
        image = None if is_missing else self.pixels(message, stamp_ns)
        if image is not None and self.size != (lens.width, lens.height):
            self.on_resized(stamp_ns, lens)
            image = None
        if self.units:
            return self.units.in_metres(no_depth(lens) if image is None else image)
        return image


@dataclass(frozen=True, eq=False)
class Stream:
    """One sensor, as a source of events."""

    kind: Kind[Any]
    name: str
    cameras: Sequence[ImageDecoder] = ()
    """One for each topic, unless it is a device."""

    def decode(
        self,
        group: Sequence[Any],
        stamps_ns: Sequence[int],
        sensors: Sensors,
        calibration: Calibration,
        segment: int = -1,
    ) -> Event | None:
        """`group` has a message or None for each topic. Returns None if an image is unusable."""
        decode: Callable[[Reading], Event] = self.kind.decode
        if not self.cameras:
            frame = group[0].header.frame_id
            fixed = self._device_mount(frame, calibration)
            mount = calibration.moved_mount(frame, stamps_ns[0], segment) or fixed
            return decode(Reading(self.name, group, stamps_ns, [mount]))
        stereo = None if self.kind.name == RIG.name else sensors.stereo
        lenses = (stereo.left, stereo.right) if stereo else sensors.rig
        decoded = list(map(ImageDecoder.calibrated, self.cameras, group, stamps_ns, lenses))
        if len(images := [image for image in decoded if image is not None]) < len(decoded):
            return None
        mounts = calibration.camera_mounts(bool(stereo), stamps_ns[0], segment)
        return decode(Reading(self.name, group, stamps_ns, mounts, images))

    def _device_mount(self, frame: str, calibration: Calibration) -> Mount:
        if self.kind.name == IMU.name:
            return calibration.imu_mount(self.name, frame)
        try:
            return calibration.device_mount(frame)
        except CatslamError as error:
            raise CatslamError(f"{self.name} is not used: {error}") from None
