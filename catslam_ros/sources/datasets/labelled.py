"""Clouds to label or to learn from: SemanticKITTI's scans, PLY files, and lists of classes."""

import colorsys
import logging
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import cv2
import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from catslam_ros.arrays import Array
from catslam_ros.errors import CatslamError
from catslam_ros.formats import calibration
from catslam_ros.formats.ply import read_vertices
from catslam_ros.formats.scan_files import POINT_BYTES
from catslam_ros.formats.yaml_files import read_yaml
from catslam_ros.geometry import poses
from catslam_ros.geometry.clouds import Cloud
from catslam_ros.mapping.colouring import colour, opaque
from catslam_ros.mapping.labels.model import BUILT_IN, MAX_CLASSES, LabelClass
from catslam_ros.mapping.map_cloud import UNSEEN_GREY
from catslam_ros.sources.datasets.kitti import files_in, from_camera_0

log = logging.getLogger(__name__)

_Byte = Annotated[int, Field(ge=0, le=255)]


class _Entry(BaseModel):
    """The schema of one class in a file of classes."""

    model_config = ConfigDict(extra="forbid")
    ids: tuple[int, ...] = Field(min_length=1)
    ground: bool = False
    colour: tuple[_Byte, _Byte, _Byte] | None = None


def read_classes(name: str) -> tuple[LabelClass, ...]:
    if name in BUILT_IN:
        return BUILT_IN[name]
    if not Path(name).is_file():
        raise CatslamError(f"there are no classes '{name}'; give {', '.join(BUILT_IN)} or a file")
    classes: list[LabelClass] = []
    for key, value in read_yaml(Path(name)).items():
        try:
            entry = _Entry.model_validate(value)
        except ValidationError:
            raise CatslamError(
                f"{name}: the class '{key}' is malformed; write it as "
                "{ids: [1, 2], ground: true, colour: [0, 255, 0]}, where only ids is required"
            ) from None
        if shared := set(entry.ids) & {number for item in classes for number in item.ids}:
            raise CatslamError(f"{name}: id {min(shared)} is in two classes; keep it in one")
        spare = tuple(int(v) for v in colorsys.hsv_to_rgb(len(classes) * 0.382 % 1, 0.75, 230))
        classes.append(LabelClass(str(key), entry.ids, entry.ground, entry.colour or spare))
    if not 2 <= len(classes) <= MAX_CLASSES:
        raise CatslamError(f"{name} has {len(classes)} classes; give 2 to {MAX_CLASSES}")
    return tuple(classes)


def cloud_files(path: Path) -> list[Path]:
    """The file itself, or a folder's scans, or else its PLY files."""
    if not path.exists():
        raise CatslamError(f"there is no {path}; check the name")
    files = (
        [path] if path.is_file() else files_in(path / "velodyne", ".bin") or files_in(path, ".ply")
    )
    if not files or files[0].suffix.lower() not in (".bin", ".ply"):
        raise CatslamError(
            f"{path} holds no cloud; give a .bin scan, a .ply file, or a folder with "
            "velodyne/*.bin or *.ply"
        )
    return files


def read_cloud(path: Path) -> Cloud:
    return _ply_cloud(path, read_vertices(path)) if _is_ply(path) else _scan_cloud(path)


def read_example(path: Path) -> tuple[Cloud, Array]:
    """A cloud, and the id of each point's class."""
    if _is_ply(path):
        vertices = read_vertices(path)
        if "label" not in vertices:
            raise CatslamError(f"{path} has no vertex property `label`; add one to train on it")
        return _ply_cloud(path, vertices), vertices["label"]
    cloud = _scan_cloud(path)
    file = _beside(path, "labels", ".label")
    if not file or file.stat().st_size != 4 * len(cloud):
        file = file or _sequence(path) / "labels" / f"{path.stem}.label"
        raise CatslamError(
            f"{file} is missing or does not have {len(cloud)} labels; give each point of {path} one"
        )
    # The upper half numbers the instance.
    return cloud, np.fromfile(file, "<u4") & 0xFFFF


def _beside(scan: Path, folder: str, *suffixes: str) -> Path | None:
    """The scan's namesake in another folder of its sequence."""
    names = (scan.stem + end for suffix in suffixes for end in (suffix, suffix.upper()))
    return next(filter(Path.is_file, (_sequence(scan) / folder / name for name in names)), None)


def _is_ply(path: Path) -> bool:
    return path.suffix.lower() == ".ply"


def _sequence(scan: Path) -> Path:
    return scan.absolute().parent.parent


def _checked(path: Path, points: Array) -> Array:
    if not len(points) or not np.isfinite(points).all():
        raise CatslamError(f"{path} has no points, or some that are not finite; remove those")
    return points


def _ply_cloud(path: Path, vertices: dict[str, Array]) -> Cloud:
    if not vertices.keys() >= set("xyz"):
        raise CatslamError(f"{path} has no vertex properties x, y and z; export it as a cloud")
    cloud = Cloud(_checked(path, np.column_stack([vertices[axis] for axis in "xyz"]).astype(float)))
    if "intensity" in vertices:
        cloud = replace(cloud, reflectance=vertices["intensity"].astype(np.float32))
    if vertices.keys() >= {"red", "green", "blue"}:
        rgb = np.c_[vertices["red"], vertices["green"], vertices["blue"]]
        if rgb.dtype != np.uint8:
            raise CatslamError(f"{path} has colours of type {rgb.dtype}; save them as uchar")
        if "label" in vertices and _is_palette(rgb, vertices["label"]):
            log.warning("%s is coloured by class, not by a camera, so its colours go unused", path)
            return cloud
        rgba = opaque(rgb)
        rgba[(rgb == UNSEEN_GREY).all(axis=1)] = 0
        cloud = replace(cloud, colours=rgba)
    return cloud


def _is_palette(rgb: Array, labels: Array) -> bool:
    """As `catslam label apply` writes it. Correcting its labels may have done away with a class."""
    return len(np.unique(rgb @ [1 << 16, 1 << 8, 1])) <= 2 * len(np.unique(labels))


def _scan_cloud(path: Path) -> Cloud:
    if path.stat().st_size % POINT_BYTES:
        raise CatslamError(f"{path} is not whole points of {POINT_BYTES} bytes; copy it again")
    rows = np.fromfile(path, "<f4").reshape(-1, 4)
    origin, origin_rows = np.zeros((1, 3), np.float32), np.zeros(len(rows), np.uint8)
    cloud = Cloud(_checked(path, rows[:, :3].copy()), rows[:, 3].copy(), origin, origin_rows)
    if not (file := _beside(path, "image_2", ".png", ".jpg")):
        return cloud
    if (image := cv2.imread(str(file))) is None:
        raise CatslamError(f"{file} is not an image; copy it again, or remove it")
    calib = _sequence(path) / "calib.txt"
    if not calib.is_file() or (matrix := calibration.read_kitti_matrix(calib, "Tr")) is None:
        raise CatslamError(f"{calib} is missing or has no row Tr, which image_2 needs; add it")
    camera = calibration.read_kitti_calibration(calib, "P2", image.shape[1], image.shape[0])
    offset = from_camera_0(calib, 2)
    laser_from_camera = poses.invert(offset @ calibration.rigid(matrix, f"{calib} row Tr"))
    camera = replace(camera, mount=tuple(poses.to_xyz_quat(laser_from_camera).tolist()))
    return colour(cloud, (camera,), [image[:, :, ::-1]])
