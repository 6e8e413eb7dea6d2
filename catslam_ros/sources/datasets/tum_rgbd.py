"""A folder in the layout of TUM's RGB-D benchmark (Sturm et al. 2012): rgb.txt and depth.txt."""

import logging
import re
from itertools import pairwise
from pathlib import Path

from catslam_ros.errors import CatslamError
from catslam_ros.formats.calibration import read_camera_info
from catslam_ros.formats.image_files import ImageFiles, entries, find, first_size
from catslam_ros.formats.listing import read_listing
from catslam_ros.formats.text import read_text
from catslam_ros.geometry.camera import Camera
from catslam_ros.sensors.pairing import DEPTH_WINDOW, group_stamps
from catslam_ros.sources.datasets.depth_files import DepthFiles
from catslam_ros.sources.datasets.folder import Folder

log = logging.getLogger(__name__)

UNIT_M = 1 / 5000
_FREIBURG = {
    "1": ((517.3, 516.5), (318.6, 255.3), (0.2624, -0.9531, -0.0054, 0.0026, 1.1633)),
    "2": ((520.9, 521.0), (325.1, 249.7), (0.2312, -0.7849, -0.0033, -0.0001, 0.9172)),
    "3": ((535.4, 539.2), (320.1, 247.6), ()),
}
"""The benchmark's published calibrations of its three colour cameras, at 640x480."""


def is_tum_rgbd(path: Path) -> bool:
    return bool(find(path, "rgb.txt") and find(path, "depth.txt"))


def open_tum_rgbd(path: Path, unit_m: float = 0.0) -> Folder:
    stamps_ns, images = _listing(path, "rgb.txt")
    depth_stamps_ns, depths = _listing(path, "depth.txt")
    camera = _camera(path, *first_size(path, images))
    what = f"rgb.txt and depth.txt in {path}"
    _, nearest = group_stamps([stamps_ns, depth_stamps_ns], DEPTH_WINDOW, what)
    chosen = [
        (depths[row], depth_stamps_ns[row] - stamp_ns) if row >= 0 else (None, 0)
        for row, stamp_ns in zip(nearest, stamps_ns, strict=True)
    ]
    pairs = ImageFiles((camera,), [images], stamps_ns)
    files = DepthFiles(path, camera, None, chosen, unit_m, UNIT_M)
    return Folder("tum_rgbd", path, pairs=pairs, depths=files)


def _listing(folder: Path, name: str) -> tuple[list[int], list[Path]]:
    path = find(folder, name) or folder / name
    table = read_listing(path, "'time image' with the time in seconds")
    listed = sorted(zip(table.stamps_ns(0), (folder / row[1] for row in table.rows), strict=True))
    kept = [listed[0], *(later for earlier, later in pairwise(listed) if later[0] > earlier[0])]
    if repeats := len(listed) - len(kept):
        log.warning("left out %d rows of %s that repeat a time", repeats, path)
    return [stamp_ns for stamp_ns, _ in kept], [file for _, file in kept]


def _camera(folder: Path, width: int, height: int) -> Camera:
    """From a camera_info file, or else from a name such as rgbd_dataset_freiburg1_desk."""
    files = [path for path in entries(folder) if path.suffix.lower() in (".yaml", ".yml")]
    named = [path for path in files if path.stem.lower() == "camera_info"]
    found = named or [path for path in files if "camera_matrix" in read_text(path)]
    if len(found) > 1:
        names = ", ".join(path.name for path in found)
        raise CatslamError(f"{folder} has {names}; name the colour camera's camera_info.yaml")
    if found:
        return read_camera_info(found[0], width, height)
    names = f"{folder.absolute().name} {folder.resolve().name}".lower()
    if not (match := re.search(r"(?<![a-z])(?:freiburg|fr)[-_ ]?([123])(?![0-9])", names)):
        raise CatslamError(
            f"{folder} has no calibration; put the colour camera's camera_info.yaml in it, or "
            "keep freiburg1, freiburg2 or freiburg3 in its name"
        )
    if (width, height) != (640, 480):
        raise CatslamError(
            f"the images in {folder} are {width}x{height}, but freiburg{match[1]}'s calibration "
            "is for 640x480; put a camera_info.yaml for this size in it"
        )
    return Camera(width, height, "pinhole", *_FREIBURG[match[1]])
