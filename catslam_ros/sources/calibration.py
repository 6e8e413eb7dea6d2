"""Calibration files: KITTI's calib.txt, ROS's camera_info YAML, and the checks that all share."""

import re
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from catslam_ros.errors import CatslamError
from catslam_ros.geometry.camera import Camera, Model
from catslam_ros.sources.text import check_numbers, read_text, read_yaml, split_fields

Schema = TypeVar("Schema", bound=BaseModel)

_DISTORTION_COUNTS = {"pinhole": (4, 5, 8, 12, 14), "fisheye": (4,)}
ROS_MODELS: dict[str, Model] = {
    "plumb_bob": "pinhole",
    "rational_polynomial": "pinhole",
    "equidistant": "fisheye",
    "fisheye": "fisheye",
}


class _Matrix(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)
    data: tuple[float, ...]


class _Intrinsics(_Matrix):
    data: tuple[float, ...] = Field(min_length=9, max_length=9)


class _CameraInfo(BaseModel):
    image_width: int
    image_height: int
    camera_matrix: _Intrinsics
    distortion_model: str = "plumb_bob"
    distortion_coefficients: _Matrix


def read_kitti_calibration(path: Path, label: str, width: int, height: int) -> Camera:
    """The camera of the 3x4 projection matrix in the row `label`, such as P0."""
    rows = [
        (f"{path} line {line}", match[1])
        for line, text in enumerate(read_text(path).split("\n"), 1)
        if (match := re.match(rf'[\s"]*{label}\b[\s":=,;]*([^#]*)', text, re.IGNORECASE))
    ]
    if len(rows) != 1:
        raise CatslamError(
            f"{path} has {len(rows)} rows named {label}; "
            f"it needs one: '{label}: fx 0 cx 0 0 fy cy 0 0 0 1 0'"
        )
    where, text = rows[0]
    values = [float(field) for field in check_numbers(split_fields(text), where)]
    if len(values) != 12 or not np.isfinite(values).all() or values[8:11] != [0, 0, 1]:
        raise CatslamError(
            f"{where} is not a projection matrix; "
            f"write 12 numbers: '{label}: fx 0 cx 0 0 fy cy 0 0 0 1 0'"
        )
    fx, cx, fy, cy = values[0], values[2], values[5], values[6]
    # The file states no size, so only the principal point can reveal resized images.
    if not (0.4 < cx / width < 0.6 and 0.3 < cy / height < 0.7):
        raise CatslamError(
            f"{where} suits images of about {2 * cx:.0f}x{2 * cy:.0f}, not {width}x{height}; "
            f"scale the first 8 numbers of {label} as the images were scaled, "
            "or describe a cropped camera in a rig.yaml"
        )
    return checked(Camera(width, height, "pinhole", (fx, fy), (cx, cy)), where)


def read_camera_info(path: Path, width: int, height: int) -> Camera:
    """The camera of the raw, unrectified images that a ROS calibration describes."""
    info = validated(_CameraInfo, read_yaml(path), path)
    if (info.image_width, info.image_height) != (width, height):
        raise CatslamError(
            f"{path} is for images of {info.image_width}x{info.image_height}, not "
            f"{width}x{height}; use images of that size, or calibrate at this one"
        )
    model = ROS_MODELS.get(info.distortion_model.strip().lower())
    if model is None:
        raise CatslamError(
            f"{path}: distortion_model {info.distortion_model!r} is unknown; "
            f"use one of {', '.join(ROS_MODELS)}"
        )
    fx, _, cx, _, fy, cy, *_ = info.camera_matrix.data
    distortion = info.distortion_coefficients.data
    return checked(Camera(width, height, model, (fx, fy), (cx, cy), distortion), str(path))


def checked(camera: Camera, where: str) -> Camera:
    """Refuse a calibration that no real lens has."""
    if min(camera.focal_px) <= 0:
        raise CatslamError(f"{where}: the focal length must be positive; give it in pixels")
    cx, cy = camera.centre_px
    if not (0 <= cx <= camera.width and 0 <= cy <= camera.height):
        raise CatslamError(
            f"{where}: the centre ({cx:g}, {cy:g}) is outside the {camera.width}x{camera.height} "
            "images; scale the calibration as the images were scaled"
        )
    counts = _DISTORTION_COUNTS.get(camera.model, (0,))
    if camera.distortion and len(camera.distortion) not in counts:
        raise CatslamError(
            f"{where}: a {camera.model} camera cannot have {len(camera.distortion)} distortion "
            f"coefficients; give {' or '.join(map(str, counts))}"
        )
    return camera


def validated(schema: type[Schema], content: dict[str, Any], path: Path) -> Schema:
    """Check a YAML file's content, and name its first fault."""
    try:
        return schema.model_validate(content)
    except ValidationError as error:
        # A misspelt key also shows as a missing one, but the misspelling is the cause.
        first = min(error.errors(), key=lambda item: item["type"] != "extra_forbidden")
        name = ".".join(map(str, first["loc"]))
        fault = first["msg"].replace("Input", "it", 1).removeprefix("Value error, ")
        reason = {
            "missing": "is missing; add it",
            "extra_forbidden": "is not a known key; correct or remove it",
        }.get(first["type"], f"is wrong: {fault}")
        raise CatslamError(f"{path}: {name} {reason}") from None
