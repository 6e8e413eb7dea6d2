"""Our own layout for panoramas and rigs: a rig.yaml, and a folder for each sensor."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, field_validator

from catslam_ros.errors import CatslamError
from catslam_ros.formats.calibration import validated
from catslam_ros.formats.image_files import (
    ImageFiles,
    counted_times,
    find,
    first_size,
    folder_times,
    list_images,
)
from catslam_ros.formats.scan_files import ScanFiles, open_scan_folder
from catslam_ros.formats.yaml_files import read_yaml
from catslam_ros.geometry.camera import LOOKING_FORWARD, Camera, Model, Rig
from catslam_ros.geometry.stereo_info import checked
from catslam_ros.sensors.frames import IDENTITY
from catslam_ros.sources.datasets.depth_files import DepthFiles
from catslam_ros.sources.datasets.folder import Folder
from catslam_ros.sources.datasets.imu_files import read_imu

RIG_FILE = "rig.yaml"


class _Strict(BaseModel):
    """The base of rig.yaml's schemas, which refuses unknown keys and empty values."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    @field_validator("*", mode="before")
    @classmethod
    def _is_filled_in(cls, value: object) -> object:
        if value is None:
            raise ValueError("it is empty; give a value or remove the key")
        return value


def _checked_mount(mount: tuple[float, ...]) -> tuple[float, ...]:
    if len(mount) != 7 or abs(math.hypot(*mount[3:]) - 1) > 0.01:
        raise ValueError("it must be x, y, z and a unit quaternion qx, qy, qz, qw")
    return mount


_Mount = Annotated[tuple[float, ...], AfterValidator(_checked_mount)]


class _CameraFields(_Strict):
    """The schema of a camera's calibration and mount."""

    width: int | None = None
    height: int | None = None
    model: Model | None = None
    focal_px: tuple[float, float] | None = None
    centre_px: tuple[float, float] | None = None
    distortion: tuple[float, ...] = ()
    mount: _Mount = LOOKING_FORWARD


class _Entry(_CameraFields):
    """The schema of a camera with its image folder."""

    folder: str = Field(min_length=1)


class _Stereo(_Strict):
    """The schema of a stereo pair."""

    left: _Entry
    right: _Entry
    times: str = ""


class _Depth(_Entry):
    """The schema of the first camera's depth, which is registered unless it has a calibration."""


class _Laser(_Strict):
    """The schema of a laser."""

    folder: str = Field(min_length=1)
    mount: _Mount


class _Imu(_Strict):
    """The schema of an IMU, or of its gyro or its accelerometer alone."""

    file: str = Field(min_length=1)
    mount: _Mount = IDENTITY


class _RigFile(_Strict):
    """The schema of rig.yaml."""

    cameras: list[_Entry] = Field(default=[], max_length=16)
    stereo: _Stereo | None = None
    depth: _Depth | None = None
    lasers: list[_Laser] = Field(default=[], max_length=16)
    imu: list[_Imu] = Field(default=[], max_length=2)


def is_rig_folder(path: Path) -> bool:
    return find(path, RIG_FILE) is not None


def open_rig_folder(root: Path, depth_unit_m: float = 0.0) -> Folder:
    rig_file = find(root, RIG_FILE) or root / RIG_FILE
    content = validated(_RigFile, read_yaml(rig_file), rig_file)
    if not (content.cameras or content.stereo or content.lasers):
        raise CatslamError(
            f"{rig_file} has no camera or laser; add 'cameras', 'stereo' or 'lasers'"
        )
    cameras = pairs = depths = None
    if content.cameras:
        rig, files = _images(content.cameras, rig_file)
        cameras = ImageFiles(rig, files, folder_times(root, len(files[0])))
    if content.depth:
        if content.stereo or not cameras:
            raise CatslamError(
                f"{rig_file}: 'depth' goes with the first of 'cameras', and no 'stereo'"
            )
        pairs = ImageFiles(cameras.rig[:1], cameras.files[:1], cameras.stamps_ns)
        depths = _depths(content.depth, pairs, rig_file, depth_unit_m)
    if stereo := content.stereo:
        rig, files = _images([stereo.left, stereo.right], rig_file)
        if stereo.times:
            pairs = ImageFiles(rig, files, counted_times(root / stereo.times, len(files[0])))
        elif cameras and len(cameras.stamps_ns) != len(files[0]):
            raise CatslamError(
                f"{rig_file}: there are {len(files[0])} stereo pairs to {len(cameras.stamps_ns)} "
                "frames; name a file of the pairs' own times with 'times' under 'stereo'"
            )
        else:
            pairs = ImageFiles(rig, files, folder_times(root, len(files[0])))
    if len({laser.folder for laser in content.lasers}) < len(content.lasers):
        raise CatslamError(f"{rig_file} lists a laser twice; give each its own folder")
    lasers = [_laser(item, rig_file) for item in content.lasers]
    imus = {item.file: read_imu(root / item.file, item.file, item.mount) for item in content.imu}
    return Folder("rig", root, cameras, pairs, lasers, depths, imus=list(imus.values()))


def _depths(entry: _Depth, images: ImageFiles, rig_file: Path, unit_m: float) -> DepthFiles:
    folder, where = _located(entry, rig_file, "depth")
    paths = list_images(folder)
    (image,) = images.rig
    if len(paths) != len(images.stamps_ns):
        raise CatslamError(
            f"{where} has {len(paths)} images, but the first camera has {len(images.stamps_ns)}; "
            "give it one for each instant"
        )
    lens = None
    if entry.model_fields_set - {"folder", "width", "height"}:
        lens = _camera(entry, *first_size(folder, paths), where)
        lens = lens if "mount" in entry.model_fields_set else replace(lens, mount=image.mount)
    return DepthFiles(folder, image, lens, [(path, 0) for path in paths], unit_m)


def _images(entries: list[_Entry], rig_file: Path) -> tuple[Rig, list[list[Path]]]:
    cameras = []
    files: list[list[Path]] = []
    for entry in entries:
        folder, where = _located(entry, rig_file, "camera")
        paths = list_images(folder)
        cameras.append(_camera(entry, *first_size(folder, paths), where))
        if paths in files:
            raise CatslamError(f"{where} is listed twice; give each camera its own folder")
        if files and len(paths) != len(files[0]):
            raise CatslamError(
                f"{where} has {len(paths)} images, but the first camera has {len(files[0])}; "
                "give every camera one image for each instant"
            )
        files.append(paths)
    return tuple(cameras), files


def _laser(entry: _Laser, rig_file: Path) -> ScanFiles:
    return open_scan_folder(_located(entry, rig_file, "laser")[0], entry.folder, entry.mount)


def _located(entry: _Entry | _Laser, rig_file: Path, kind: str) -> tuple[Path, str]:
    """The sensor's folder, and its name for messages."""
    folder = rig_file.parent / entry.folder
    where = f"{rig_file}, {kind} {entry.folder!r}"
    if not folder.is_dir():
        raise CatslamError(f"{where}: there is no such folder beside it; correct the name")
    return folder, where


def camera_from_fields(fields: dict[str, Any], where: str) -> Camera:
    """The camera that these keys of rig.yaml describe. They must include its size."""
    entry = validated(_CameraFields, fields, where)
    if not (entry.width and entry.height):
        raise CatslamError(f"{where} has no pixels; give its width and height")
    return _camera(entry, entry.width, entry.height, where)


def _camera(entry: _CameraFields, width: int, height: int, where: str) -> Camera:
    if entry.width not in (None, width) or entry.height not in (None, height):
        raise CatslamError(
            f"{where}: the images are {width}x{height}, not the size given; "
            "correct the size, and scale the calibration to match"
        )
    has_lens = bool(entry.focal_px or entry.centre_px or entry.distortion)
    model = entry.model or ("pinhole" if has_lens else "unknown")
    if model == "unknown":
        if has_lens:
            raise CatslamError(f"{where}: an unknown model has no calibration; name the model")
        return Camera(width, height, mount=entry.mount)
    if entry.focal_px is None and model != "panorama":
        raise CatslamError(f"{where}: a {model} camera needs focal_px; add 'focal_px: [fx, fy]'")
    focal_px = entry.focal_px or (width / math.tau, width / math.tau)
    centre_px = entry.centre_px or ((width - 1) / 2, (height - 1) / 2)
    camera = Camera(width, height, model, focal_px, centre_px, entry.distortion, entry.mount)
    return checked(camera, where)
