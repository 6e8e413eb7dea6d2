"""A robot's calibrated cameras and mounts, from CameraInfo, TF and `ros.mounts`."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from scipy.spatial.transform import Rotation

from catslam_ros.config import NO_DEPTH
from catslam_ros.errors import CatslamError
from catslam_ros.geometry import poses
from catslam_ros.geometry.camera import LOOKING_FORWARD, Camera
from catslam_ros.geometry.depth import DepthCamera, registered_lens
from catslam_ros.geometry.stereo import StereoCamera
from catslam_ros.geometry.stereo_info import CameraInfo, camera_from_info, stereo_from_infos
from catslam_ros.records.events import Sensors
from catslam_ros.sensors.camera_infos import as_sent
from catslam_ros.sensors.frames import IDENTITY, FrameTree, Mount

STALE_JOINT_NS = 250_000_000
"""A joint's last value may be this old without a warning, as it often is when a recording ends."""
_UPRIGHT = 0.95
"""A camera link's z axis is up, where an optical frame's is ahead."""
RESIZED, SAME_SCALE = 1.25, 1.15
"""Ratios between the principal point and the image's centre, and between that of each axis."""


@dataclass(frozen=True)
class CameraTopic:
    """What a bag or a live topic has shown of one camera."""

    name: str
    """As `ros.mounts` would name it."""
    topic: str
    frame: str
    size: tuple[int, int]
    info_topic: str
    info: CameraInfo | None
    mount: Mount | None
    """From `ros.mounts`, which overrules TF."""
    is_depth: bool = False
    """Whether it is the depth of the camera before it, in place of a right image."""

    def image_info(self) -> CameraInfo | None:
        """The calibration of the images as they are sent: binned, cropped or rectified."""
        return as_sent(self.info, self.size, self.topic, self.info_topic)

    @property
    def scale_doubt(self) -> str:
        """What to say if K seems to be that of a resized image, or else nothing.

        A crop moves the principal point too, but hardly by the same factor on both axes.
        """
        if self.info is None or not (self.info.k[0] and self.info.width and self.info.height):
            return ""
        info = self.info
        across, down = 2 * info.k[2] / info.width, 2 * info.k[5] / info.height
        if across <= 0 or not 1 / SAME_SCALE < down / across < SAME_SCALE:
            return ""
        if 1 / RESIZED < across < RESIZED or 1 / RESIZED < down < RESIZED:
            return ""
        return (
            f"{self.info_topic} has its principal point at {info.k[2]:.0f}, {info.k[5]:.0f} in "
            f"{info.width}x{info.height}, so K seems to be for images {across:.2g} times that "
            "size; scale K and P with the image, or calibrate again"
        )

    @property
    def info_fault(self) -> str:
        return f"{self.info_topic} {'has K = 0' if self.info else 'is silent'}"


class Calibration:
    """The builder of a robot's `Sensors`. What it can do without goes to `warn`."""

    def __init__(self, frames: FrameTree, warn: Callable[[str], None]) -> None:
        self._frames = frames
        self._warn = warn
        self._last_stereo: tuple[Any, StereoCamera] | None = None

    def is_complete(
        self, base: str, stereo: Sequence[CameraTopic], cameras: Sequence[CameraTopic]
    ) -> bool:
        """Whether every CameraInfo and mount has arrived."""
        return (
            bool(base)
            and all(camera.info for camera in (*stereo, *cameras))
            and all(self._image_from_depth(stereo[0], c) for c in stereo if c.is_depth)
            and not self._awaits_sides(stereo)
            and all(
                camera.mount or self._frames.mount(base, camera.frame, jointed=True)
                for camera in (*stereo[:1], *cameras)
            )
        )

    def sensors(
        self, base: str, stereo: Sequence[CameraTopic], cameras: Sequence[CameraTopic]
    ) -> Sensors:
        """With no `cameras`, the stereo camera's left recognises places. It adds no devices."""
        self._base = base
        self._stereo = stereo[:1]
        self._cameras = cameras
        self._reference: tuple[str, Mount] | None = None
        """The frame and the mount of the first camera, for sensors that TF joins only to it."""
        self._device_mounts: dict[str, Mount | None] = {}
        if not (stereo or cameras):
            return Sensors(())
        first, *others = *stereo[:1], *cameras
        found = [self._camera_mount(first)]
        self._reference = first.frame, found[0]
        for camera in (*stereo, *cameras):
            if doubt := camera.scale_doubt:
                self._warn(doubt)
        found += map(self._camera_mount, others)
        rig = tuple(map(self._camera, cameras, found[len(stereo[:1]) :]))
        build = self._depth_camera if stereo and stereo[1].is_depth else self._stereo_camera
        pair = build(stereo[0], stereo[1], found[0]) if stereo else None
        return Sensors((pair.left,) if pair and not rig else rig, pair)

    def device_mount(self, frame: str) -> Mount:
        """Call `sensors` first, since TF may connect a device only to the first camera."""
        mount = self._device_mounts.get(frame)
        mount = mount or locate(self._frames, self._base, frame, self._reference)
        if mount is None:
            raise CatslamError(
                f"there is no static transform from '{self._base}' to '{frame}'; publish one, "
                "or correct ros.base_frame"
            )
        self._device_mounts[frame] = mount
        return mount

    def depth_mount(self, name: str, frame: str) -> Mount:
        """Of a depth camera that only draws the map. A guess would draw obstacles in the air."""
        fix = f"or set ros.mounts to ['{name} X Y Z ROLL PITCH YAW']"
        if frame.lstrip("/") == self._base or not self.is_placed(frame):
            raise CatslamError(
                f"there is no static transform from '{self._base}' to an optical frame '{frame}'; "
                f"publish one, {fix}"
            )
        mount = self.device_mount(frame)
        if _may_lack_optical_rotation(mount, frame):
            raise CatslamError(
                f"its frame '{frame}' has it look straight up, so it may lack the optical "
                f"rotation; stamp the images with an optical frame (z ahead, x right), {fix}"
            )
        return mount

    def is_placed(self, frame: str) -> bool:
        """Whether `device_mount` has an answer."""
        return bool(locate(self._frames, self._base, frame, self._reference))

    def imu_mount(self, topic: str, frame: str) -> Mount:
        """As `device_mount`, but with a guess if TF has none, since drivers often leave it out."""
        with suppress(CatslamError):
            return self.device_mount(frame)
        if "optical" not in frame.lower():
            mount, axes = IDENTITY, "the base's axes"
        elif self._reference:
            mount, axes = self._reference[1], "the camera's axes"
        else:
            mount, axes = LOOKING_FORWARD, "the axes of a camera that looks forward"
        self._warn(
            f"there is no static transform from '{self._base}' to '{frame}', so the IMU on "
            f"{topic} is taken to have {axes}; publish one"
        )
        return mount

    def antenna_mount(self, topic: str, frame: str, given_m: Sequence[float]) -> Mount:
        """As given, or else by TF, or else at the base, since drivers often leave it out."""
        if given_m:
            return (*given_m, *IDENTITY[3:])
        with suppress(CatslamError):
            return self.device_mount(frame)
        self._warn(
            f"there is no static transform from '{self._base}' to '{frame}', so the antenna of "
            f"{topic} is taken to be at the base; publish one, or set ros.gnss_antenna_m"
        )
        return IDENTITY

    def moves(self, frame: str) -> bool:
        """Whether a joint between the base and a sensor's frame has moved."""
        joints = self._frames.joints_between(self._base, frame).values()
        return any(joint.has_moved for joint in joints) and bool(
            self._frames.mount(self._base, frame, jointed=True)
        )

    def moved_mount(self, frame: str, stamp_ns: int, segment: int = -1) -> Mount | None:
        """A sensor's mount at a stamp. None if it is fixed, and so is as `sensors` gave it."""
        if not self.moves(frame):
            return None
        for child, joint in self._frames.joints_between(self._base, frame).items():
            if joint.has_moved and stamp_ns - joint.end_ns(segment) > STALE_JOINT_NS:
                self._warn(
                    f"the transform to '{child}' on TF is older than the images or scans that "
                    "it moves, so its last value is used; check the joint's publisher"
                )
        return self._frames.transform_at(self._base, frame, stamp_ns, segment)

    def camera_mounts(self, is_stereo: bool, stamp_ns: int, segment: int) -> list[Mount | None]:
        """`moved_mount` of the stereo camera's left side, or else of each of the other cameras."""
        cameras = self._stereo if is_stereo else self._cameras
        return [None if c.mount else self.moved_mount(c.frame, stamp_ns, segment) for c in cameras]

    def _awaits_sides(self, stereo: Sequence[CameraTopic]) -> bool:
        """Only TF tells depthai-ros's negative P[3] on the left from exchanged cameras."""
        if not stereo or stereo[1].is_depth or not (info := stereo[0].info):
            return False
        return info.p[3] < 0 and not self._frames.mount(stereo[0].frame, stereo[1].frame)

    def _camera_mount(self, camera: CameraTopic) -> Mount:
        if camera.mount:
            return camera.mount
        mount, fault = camera_mount(
            self._frames, self._base, camera.name, camera.frame, self._reference
        )
        if fault:
            self._warn(fault)
        return mount

    def _camera(self, camera: CameraTopic, mount: Mount) -> Camera:
        if info := camera.image_info():
            return camera_from_info(info, camera.info_topic, mount)
        self._warn(
            f"{camera.topic} has no calibrated CameraInfo ({camera.info_fault}), "
            "so closures are not metric"
        )
        return Camera(*camera.size, mount=mount)

    def _image_from_depth(self, image: CameraTopic, depth: CameraTopic) -> Mount | None:
        if depth.frame.lstrip("/") in ("", image.frame.lstrip("/")):
            return IDENTITY
        return self._frames.mount(image.frame, depth.frame)

    def _depth_camera(self, image: CameraTopic, depth: CameraTopic, mount: Mount) -> StereoCamera:
        """Depth with no CameraInfo of its own is taken to be registered to the image."""
        if (info := image.image_info()) is None:
            raise CatslamError(
                f"the depth on {depth.topic} needs the image's calibration, and "
                f"{image.info_fault}; publish it, or set ros.depth={NO_DEPTH}"
            )
        left = camera_from_info(info, image.info_topic, mount)
        between = self._image_from_depth(image, depth)
        if depth.info_topic != image.info_topic and (own := depth.image_info()):
            right = camera_from_info(own, depth.info_topic, mount)
        else:
            try:
                right = registered_lens(left, *depth.size)
            except CatslamError as error:
                raise CatslamError(f"{depth.topic}: {error}, on {depth.info_topic}") from None
            if between != IDENTITY:
                self._warn(
                    f"{depth.topic} has a frame of its own, but {depth.info_fault}, so it is taken "
                    "to be registered to the image; publish its CameraInfo"
                )
                between = IDENTITY
        if between is None:
            self._warn(
                f"there is no static transform from '{image.frame}' to '{depth.frame}', so the "
                "depth is taken to be seen from the image's place; publish one"
            )
        elif between != IDENTITY:
            pose = left.base_from_camera @ poses.from_xyz_quat(between)
            right = replace(right, mount=tuple(poses.to_xyz_quat(pose).tolist()))
        return DepthCamera(left, right)

    def _stereo_camera(self, left: CameraTopic, right: CameraTopic, mount: Mount) -> StereoCamera:
        try:
            ours, theirs = left.image_info(), right.image_info()
            if ours is None or theirs is None:
                fault = (right if ours else left).info_fault
                raise CatslamError(
                    f"stereo needs a calibrated CameraInfo of each side, and {fault}; publish both"
                )
            between = self._frames.mount(left.frame, right.frame)
            if left.mount and between and between[0] < 0:  # ros.mounts overrules a wrong TF.
                between = None
            given = ours, theirs, mount, between[0] if between else None
            if self._last_stereo is None or self._last_stereo[0] != given:
                self._last_stereo = given, stereo_from_infos(*given)
        except CatslamError as error:
            raise CatslamError(
                f"{error}, or use one camera with ros.cameras={left.name} and no ros.stereo"
            ) from None
        return self._last_stereo[1]


def given_mounts(entries: list[str]) -> dict[str, Mount]:
    """`base_from_optical` by camera name, from the entries of `ros.mounts`."""
    mounts = {}
    for name, *words in map(str.split, entries):
        numbers = list(map(float, words))
        turn = Rotation.from_euler("xyz", numbers[3:], degrees=True).as_matrix()
        pose = poses.compose(turn, numbers[:3]) @ poses.from_xyz_quat(LOOKING_FORWARD)
        mounts[name] = tuple(poses.to_xyz_quat(pose).tolist())
    return mounts


def locate(
    frames: FrameTree, base: str, frame: str, reference: tuple[str, Mount] | None
) -> Mount | None:
    """`reference` is the frame and the mount of a camera, for sensors that TF joins only to it."""
    if mount := frames.mount(base, frame, jointed=True):
        return mount
    if frame and reference and (offset := frames.mount(reference[0], frame)):
        pose = poses.from_xyz_quat(reference[1]) @ poses.from_xyz_quat(offset)
        return tuple(poses.to_xyz_quat(pose).tolist())
    return None


def camera_mount(
    frames: FrameTree, base: str, name: str, frame: str, reference: tuple[str, Mount] | None
) -> tuple[Mount, str]:
    """The mount, and what is wrong with it, if anything."""
    fix = f"or set ros.mounts to ['{name} X Y Z ROLL PITCH YAW']"
    link = f"static transform from '{base}' to '{frame}'"
    mount = locate(frames, base, frame, reference if reference and reference[0] != frame else None)
    if mount is None or frame == base:
        guess = f"{name} is taken to look forward from the base"
        return LOOKING_FORWARD, f"there is no {link}, so {guess}; publish one, {fix}"
    if _may_lack_optical_rotation(mount, frame):
        doubt = f"the {link} has {name} look straight up, so it may lack the optical rotation"
        return mount, f"{doubt}; stamp the images with an optical frame (z ahead, x right), {fix}"
    return mount, ""


def _may_lack_optical_rotation(mount: Mount, frame: str) -> bool:
    """A frame that is named as optical (REP 103) is believed, until `MountCheck` sees it move."""
    return bool(poses.from_xyz_quat(mount)[2, 2] > _UPRIGHT) and "optical" not in frame.lower()
