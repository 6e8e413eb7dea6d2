"""Our own layout for panoramas and rigs: a rig.yaml, and a folder of images for each camera."""

import math
from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path

import numpy as np
import PIL.Image
import yaml
from pydantic import BaseModel, ConfigDict, Field, field_validator

from catslam_ros.errors import CatslamError
from catslam_ros.geometry.camera import LOOKING_FORWARD, Camera, Model, Rig
from catslam_ros.records import Frame
from catslam_ros.sources.calibration import checked, validated
from catslam_ros.sources.image_files import ImageFiles, first_size, folder_times, list_images
from catslam_ros.sources.text import read_yaml
from catslam_ros.sources.tum import format_stamp, write_tum

RIG_FILE = "rig.yaml"
JPEG_QUALITY = 92


class _Entry(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)
    folder: str = Field(min_length=1)
    width: int | None = None
    height: int | None = None
    model: Model | None = None
    focal_px: tuple[float, float] | None = None
    centre_px: tuple[float, float] | None = None
    distortion: tuple[float, ...] = ()
    mount: tuple[float, ...] = Field(default=LOOKING_FORWARD, min_length=7, max_length=7)

    @field_validator("*", mode="before")
    @classmethod
    def _is_filled_in(cls, value: object) -> object:
        if value is None:
            raise ValueError("it is empty; give a value or remove the key")
        return value


class _RigFile(BaseModel):
    model_config = ConfigDict(extra="forbid")
    cameras: list[_Entry] = Field(min_length=1, max_length=16)


def open_rig_folder(rig_file: Path) -> ImageFiles:
    root = rig_file.parent
    cameras = []
    files: list[list[Path]] = []
    for entry in validated(_RigFile, read_yaml(rig_file), rig_file).cameras:
        folder, where = root / entry.folder, f"{rig_file}, camera {entry.folder!r}"
        if not folder.is_dir():
            raise CatslamError(f"{where}: there is no such folder beside it; correct the name")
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
    return ImageFiles("rig", root, tuple(cameras), files, folder_times(root, len(files[0])))


def _camera(entry: _Entry, width: int, height: int, where: str) -> Camera:
    if entry.width not in (None, width) or entry.height not in (None, height):
        raise CatslamError(
            f"{where}: the images are {width}x{height}, not the size given; "
            "correct the size, and scale the calibration to match"
        )
    if abs(math.hypot(*entry.mount[3:]) - 1) > 0.01:
        raise CatslamError(f"{where}: mount must be x, y, z and a unit quaternion qx, qy, qz, qw")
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


def write_rig_folder(path: Path, rig: Rig, frames: Iterable[Frame]) -> None:
    """Save frames as a recording, with an odometry.tum if they have poses."""
    try:
        if path.exists() and (not path.is_dir() or any(path.iterdir())):
            raise CatslamError(f"{path} exists and is not an empty folder; choose a new one")
        _write(path, rig, frames)
    except OSError as error:
        raise CatslamError(f"cannot write to {path}: {error.strerror or error}") from None


def _write(path: Path, rig: Rig, frames: Iterable[Frame]) -> None:
    folders = [path / f"camera_{index}" for index in range(len(rig))]
    for folder in folders:
        folder.mkdir(parents=True)
    times, odometry = [], {}
    for index, frame in enumerate(frames):
        for folder, image in zip(folders, frame.images, strict=True):
            PIL.Image.fromarray(image).save(folder / f"{index:06d}.jpg", quality=JPEG_QUALITY)
        times.append(format_stamp(frame.stamp_ns) + "\n")
        if frame.odom_from_base is not None:
            odometry[frame.stamp_ns] = frame.odom_from_base
    (path / "times.txt").write_text("".join(times), encoding="utf-8")
    if odometry:
        write_tum(path / "odometry.tum", odometry.keys(), odometry.values())
    # Written last, so that an interrupted recording is not taken for a whole one.
    cameras = [_describe(camera, folder.name) for camera, folder in zip(rig, folders, strict=True)]
    text = yaml.safe_dump({"cameras": cameras}, sort_keys=False, default_flow_style=None)
    (path / RIG_FILE).write_text(text, encoding="utf-8")


def _describe(camera: Camera, folder: str) -> dict[str, object]:
    lens = () if camera.calibrated else ("focal_px", "centre_px", "distortion")
    # YAML cannot write NumPy's scalars.
    fields = {k: np.asarray(v).tolist() for k, v in asdict(camera).items() if k not in lens}
    return {"folder": folder, **fields}
