"""Calibration files: KITTI's calib.txt and ROS's camera_info YAML."""

import re
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from catslam_ros.arrays import Array, Pose
from catslam_ros.errors import CatslamError
from catslam_ros.formats.text import check_numbers, read_text, split_fields
from catslam_ros.formats.yaml_files import read_yaml
from catslam_ros.geometry import poses
from catslam_ros.geometry.camera import Camera
from catslam_ros.geometry.stereo_info import CameraInfo, camera_from_info, checked

Schema = TypeVar("Schema", bound=BaseModel)


class _Matrix(BaseModel):
    """The schema of a matrix in a camera_info file."""

    model_config = ConfigDict(allow_inf_nan=False)
    data: tuple[float, ...]


class _Intrinsics(_Matrix):
    """The schema of the 3x3 camera matrix."""

    data: tuple[float, ...] = Field(min_length=9, max_length=9)


class _CameraInfo(BaseModel):
    """The schema of a camera_info YAML file."""

    image_width: int
    image_height: int
    camera_matrix: _Intrinsics
    distortion_model: str = "plumb_bob"
    distortion_coefficients: _Matrix
    rectification_matrix: _Matrix = _Matrix(data=())
    projection_matrix: _Matrix = _Matrix(data=())


def read_kitti_matrix(path: Path, label: str) -> Array | None:
    """The 3x4 matrix in the row `label`, such as P0 or Tr, if there is one."""
    rows = [
        (f"{path} line {line}", match[1])
        for line, text in enumerate(read_text(path).split("\n"), 1)
        if (match := re.match(rf'[\s"]*{label}\b[\s":=,;]*([^#]*)', text, re.IGNORECASE))
    ]
    if not rows:
        return None
    if len(rows) > 1:
        raise CatslamError(f"{path} has {len(rows)} rows named {label}; keep one")
    where, text = rows[0]
    values = [float(field) for field in check_numbers(split_fields(text), where)]
    if len(values) != 12 or not np.isfinite(values).all():
        raise CatslamError(f"{where} is not a 3x4 matrix; write 12 numbers after '{label}:'")
    return np.reshape(values, (3, 4))


def read_kitti_projection(path: Path, label: str) -> Array:
    matrix = read_kitti_matrix(path, label)
    form = f"'{label}: fx 0 cx tx 0 fy cy 0 0 0 1 0'"
    if matrix is None:
        raise CatslamError(f"{path} has 0 rows named {label}; it needs one: {form}")
    if matrix[2, :3].tolist() != [0, 0, 1]:
        raise CatslamError(f"{path} row {label} is not a projection matrix; write {form}")
    return matrix


def read_kitti_calibration(path: Path, label: str, width: int, height: int) -> Camera:
    """The camera of the projection matrix in the row `label`."""
    (fx, _, cx, _), (_, fy, cy, _), _ = read_kitti_projection(path, label).tolist()
    where = f"{path} row {label}"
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
    return camera_from_info(read_info(path, width, height), str(path))


def read_info(path: Path, *size: int) -> CameraInfo:
    """A camera_info file, which must be for images of this width and height, if they are given."""
    file = validated(_CameraInfo, read_yaml(path), path)
    info = CameraInfo(
        file.image_width, file.image_height, file.distortion_model,
        file.camera_matrix.data, file.distortion_coefficients.data,
        file.rectification_matrix.data, file.projection_matrix.data,
    )  # fmt: skip
    if size:
        info.check_size(size[0], size[1], str(path))
    return info


def rigid(matrix: Array, where: str) -> Pose:
    """The transform in a matrix's first three rows."""
    rotation = matrix[:3, :3]
    if not np.allclose(rotation @ rotation.T, np.eye(3), atol=1e-2) or np.linalg.det(rotation) < 0:
        raise CatslamError(f"{where} holds no rotation; give a rigid transform, row by row")
    return poses.from_motion(poses.to_motion(poses.compose(rotation, matrix[:3, 3])))


def validated(schema: type[Schema], content: dict[str, Any], where: Path | str) -> Schema:
    """Check content such as a YAML file's, and name its first fault."""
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
        raise CatslamError(f"{where}: {name} {reason}") from None
