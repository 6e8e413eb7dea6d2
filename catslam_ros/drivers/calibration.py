"""A folder of camera_info YAML files, read whole so that a driver can pass them on unchanged."""

from collections.abc import Iterable
from pathlib import Path

from pydantic import BaseModel, FiniteFloat, ValidationInfo, field_validator

from catslam_ros.errors import CatslamError
from catslam_ros.formats.calibration import read_camera_info, validated
from catslam_ros.formats.drafts import user_path
from catslam_ros.formats.yaml_files import read_yaml
from catslam_ros.geometry.stereo_info import CameraInfo


class _Matrix(BaseModel):
    """The schema of a matrix in a camera_info file."""

    data: tuple[FiniteFloat, ...]


class _File(BaseModel):
    """The schema of a camera_info YAML file."""

    image_width: int
    image_height: int
    distortion_model: str = "plumb_bob"
    camera_matrix: _Matrix
    distortion_coefficients: _Matrix
    rectification_matrix: _Matrix
    projection_matrix: _Matrix

    @field_validator("rectification_matrix", "projection_matrix")
    @classmethod
    def _complete(cls, matrix: _Matrix, field: ValidationInfo) -> _Matrix:
        count = 12 if field.field_name == "projection_matrix" else 9
        if len(matrix.data) != count:
            raise ValueError(f"it needs {count} numbers")
        return matrix


def read_folder(folder: str, names: Iterable[str]) -> list[CameraInfo]:
    """NAME.yaml for each name; nothing if no folder is given."""
    if not folder:
        return []
    return [_read(user_path(folder) / f"{name}.yaml") for name in names]


def check_size(infos: Iterable[CameraInfo], size: tuple[int, int]) -> None:
    for info in infos:
        if (info.width, info.height) != size:
            raise CatslamError(
                f"the calibration is for images of {info.width}x{info.height}, not "
                f"{size[0]}x{size[1]}; calibrate on the images that this driver publishes"
            )


def _read(path: Path) -> CameraInfo:
    file = validated(_File, read_yaml(path), path)
    lens = read_camera_info(path, file.image_width, file.image_height)
    return CameraInfo(
        lens.width,
        lens.height,
        file.distortion_model,
        file.camera_matrix.data,
        file.distortion_coefficients.data,
        file.rectification_matrix.data,
        file.projection_matrix.data,
    )
