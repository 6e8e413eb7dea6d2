"""What the sensors measure, as it enters the stages."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from itertools import zip_longest
from typing import Protocol, TypeAlias

import numpy as np

from catslam_ros.arrays import Array, Image, Pose
from catslam_ros.geometry import poses
from catslam_ros.geometry.camera import Camera
from catslam_ros.geometry.depth import DepthCamera
from catslam_ros.geometry.stereo import StereoCamera

Colour: TypeAlias = Callable[[], Image | None]
"""Decodes an image again as RGB, when it is wanted. It gives None for a grey camera."""


class Event(Protocol):
    """What one sensor measured at one instant. That of a `Device` has its name as `sensor`."""

    @property
    def stamp_ns(self) -> int: ...


@dataclass(frozen=True, eq=False)
class Frame:
    """One image from each camera of the rig. It has none if another sensor paces the frames."""

    stamp_ns: int
    images: tuple[Image, ...]
    odom_from_base: Pose | None = None
    """The simulator's odometry. The stages take theirs from `OdometrySample`."""
    colours: tuple[Colour | None, ...] = ()
    """One for each image, or none."""
    masks: tuple[Array | None, ...] = ()
    """Likewise. See `appearance.masks`."""
    mounts: tuple[tuple[float, ...] | None, ...] = ()
    """Likewise: the mount at this stamp of each camera that is on a moving joint."""
    lags_ns: tuple[int, ...] = ()
    """Likewise: each image's stamp less the frame's, if the cameras are not triggered together."""

    @property
    def stamps_ns(self) -> list[int]:
        """Of each image."""
        return [self.stamp_ns + lag_ns for lag_ns in self.lags_ns or [0] * len(self.images)]

    def mounted(self, rig: tuple[Camera, ...]) -> tuple[Camera, ...]:
        """The cameras where they were at this stamp."""
        pairs = zip_longest(rig, self.mounts)
        return tuple(replace(camera, mount=mount) if mount else camera for camera, mount in pairs)

    def coloured(self) -> tuple[Image, ...]:
        """The images, in RGB where their camera has colour."""
        decoded = [colour() if colour else None for colour in self.colours]
        pairs = zip_longest(self.images, decoded)
        return tuple(grey if rgb is None else rgb for grey, rgb in pairs)


@dataclass(frozen=True, eq=False)
class _LeftImage:
    """What a stereo camera and a depth camera both give. A depth camera's image is its `left`."""

    stamp_ns: int
    left: Image
    _: KW_ONLY
    colour: Colour | None = None
    masks: tuple[Array | None, Array | None] = (None, None)
    mount: tuple[float, ...] | None = None
    """The left camera's at this stamp, if it is on a moving joint."""

    def left_frame(self) -> Frame:
        return Frame(self.stamp_ns, (self.left,), colours=(self.colour,), mounts=(self.mount,))

    def carrier_at(self, odom_from_base: Pose, left: Camera) -> Pose:
        """Where the base would be, if the camera had got to where it is on its calibrated mount."""
        if self.mount is None:
            return odom_from_base
        moved = poses.from_xyz_quat(self.mount) @ poses.invert(left.base_from_camera)
        return np.asarray(odom_from_base @ moved)


@dataclass(frozen=True, eq=False)
class StereoFrame(_LeftImage):
    """A stereo camera's two raw images."""

    right: Image


@dataclass(frozen=True, eq=False)
class DepthFrame(_LeftImage):
    """A depth camera's raw image and depth."""

    depth_m: Array
    """Float32, and zero where it is unknown."""
    lag_ns: int = 0
    """The depth's stamp less the image's."""
    lag_motion: Pose | None = None
    """The base's motion over that time, once the odometry has told it."""
    is_unit_doubted: bool = False
    """If so, it must not draw the map."""


PairFrame: TypeAlias = StereoFrame | DepthFrame


@dataclass(frozen=True, eq=False)
class DepthView:
    """What a depth camera saw, and the lens that saw it, on its mount at that stamp."""

    lens: Camera
    depth_m: Array
    """Float32, and zero where it is unknown."""


@dataclass(frozen=True, eq=False)
class DepthImage:
    """One message of a depth camera that only draws the map."""

    stamp_ns: int
    sensor: str
    view: Callable[[], DepthView | None]
    """Decodes it, when it is wanted. It gives None if that is of no use, and names the fault."""


@dataclass(frozen=True, eq=False)
class RectifiedPair:
    """A keyframe's pair, rectified and reduced for dense stereo."""

    left: Image | None
    """None if there is only depth."""
    right: Image | None
    colour: Image | None
    focal_px: Array
    centre_px: Array
    baseline_m: float
    keyframe_from_camera: Pose
    masks: tuple[Array | None, ...] = (None, None)
    inverse_depth: Array | None = None
    """What a depth camera has in place of `right`."""


@dataclass(frozen=True, eq=False)
class MaskUpdate:
    """A camera's mask that has appeared, grown much or gone."""

    camera: str
    share: float
    """Of the image that is now hidden."""
    picture: bytes
    """A JPEG of the mask over the image, for people."""


@dataclass(frozen=True, eq=False)
class CameraCorrection:
    """What calibration has found of the stereo or depth camera, for the pair with this stamp."""

    stamp_ns: int
    change: Pose
    """It carries the given mount to where the image was taken, from the base at the stamp."""
    depth_factor: float
    is_unit_doubted: bool = False

    def mount(self, camera: Camera) -> tuple[float, ...]:
        return tuple(poses.to_xyz_quat(self.change @ camera.base_from_camera).tolist())


@dataclass(frozen=True, eq=False)
class Gravity:
    """Which way is up, by an IMU."""

    up_in_odom: Array
    sigma_rad: float


@dataclass(frozen=True, eq=False)
class OdometrySample:
    """One reading of the odometry. It holds NaN or a zero quaternion while that is lost."""

    stamp_ns: int
    xyz_quat: tuple[float, ...]
    """`odom_from_base`, as it was given."""
    step_covariance: Array | None = None
    """Of the step since the previous sample. Only our own odometry's is believed.

    It is infinite if that lost its place, so that the pose bears no relation to the last.
    """
    camera: CameraCorrection | None = None
    gravity: Gravity | None = None
    is_checked: bool = False
    """Whether a camera, a laser or a working gyro has a say in it."""

    @property
    def is_unrelated(self) -> bool:
        return self.step_covariance is not None and math.isinf(self.step_covariance[0, 0])


@dataclass(frozen=True, eq=False)
class ImuSample:
    """One message of an IMU, in its own axes and units. A half that it lacks is all zeros."""

    stamp_ns: int
    sensor: str
    mount: tuple[float, ...]
    """`base_from_sensor`."""
    angular_velocity: tuple[float, float, float]
    acceleration: tuple[float, float, float]
    """Specific force: at rest it points up."""


@dataclass(frozen=True, eq=False)
class GnssFix:
    """One position of a satellite receiver's antenna, in degrees on WGS 84."""

    stamp_ns: int
    sensor: str
    mount: tuple[float, ...]
    """`base_from_antenna`."""
    latitude: float
    longitude: float
    altitude_m: float = math.nan
    claimed_m: float = math.nan
    """The level sigma that the receiver claims, if it does."""
    status: int = 0
    """As in NavSatStatus, where a negative one is no fix."""


@dataclass(frozen=True)
class Device:
    """A sensor with one topic and a mount, such as a laser."""

    kind: str
    """Its name in the table of sensor kinds."""
    name: str
    mount: tuple[float, ...] | None = None
    """`base_from_sensor`. Live, it is known only from each message's frame."""


@dataclass(frozen=True)
class Sensors:
    """The calibrated sensors of a robot or a recording."""

    rig: tuple[Camera, ...]
    """The cameras that recognise places. It may be just the stereo camera's left."""
    stereo: StereoCamera | None = None
    devices: tuple[Device, ...] = ()
    pacer: str = ""
    """The stream at whose stamps keyframes are chosen, if it is not the usual one."""

    @property
    def left_is_rig(self) -> bool:
        return self.stereo is not None and self.rig == (self.stereo.left,)

    @property
    def lasers(self) -> tuple[Device, ...]:
        return self.of_kind("laser")

    @property
    def depth_cameras(self) -> tuple[Device, ...]:
        """Those that only draw the map."""
        return self.of_kind("depth_camera")

    @property
    def imus(self) -> tuple[Device, ...]:
        return self.of_kind("imu")

    @property
    def receivers(self) -> tuple[Device, ...]:
        return self.of_kind("gnss")

    def of_kind(self, kind: str) -> tuple[Device, ...]:
        return tuple(device for device in self.devices if device.kind == kind)

    def named_cameras(self) -> dict[str, Camera]:
        """Every camera by its name for people, in the order of `mask_images`."""
        cameras: dict[str, Camera] = {}
        stereo = None if isinstance(self.stereo, DepthCamera) else self.stereo
        if not (stereo and self.left_is_rig):
            for number, camera in enumerate(self.rig):
                cameras[f"camera {number}" if len(self.rig) > 1 else "the camera"] = camera
        if stereo:
            cameras |= {"the left camera": stereo.left, "the right camera": stereo.right}
        return cameras
