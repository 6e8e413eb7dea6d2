"""A sequence of the KITTI odometry benchmark. The base is at its left camera, or else its laser."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from catslam_ros.arrays import Pose
from catslam_ros.errors import CatslamError
from catslam_ros.formats.calibration import (
    read_kitti_calibration,
    read_kitti_matrix,
    read_kitti_projection,
    rigid,
)
from catslam_ros.formats.image_files import (
    ImageFiles,
    entries,
    find,
    first_size,
    list_images,
    read_times,
)
from catslam_ros.formats.scan_files import ScanFiles
from catslam_ros.geometry import poses
from catslam_ros.geometry.camera import LOOKING_FORWARD, Camera
from catslam_ros.geometry.stereo import MIN_BASELINE_M
from catslam_ros.sources.datasets.folder import Folder

log = logging.getLogger(__name__)

PERIOD_NS = 100_000_000
_GREY, _COLOUR = _LEFT_CAMERAS = 0, 2


def is_kitti(path: Path) -> bool:
    return _has_camera(path) or (path / "velodyne").is_dir()


def _has_camera(path: Path) -> bool:
    return any((path / f"image_{number}").is_dir() for number in _LEFT_CAMERAS)


def open_kitti(path: Path) -> Folder:
    if not _has_camera(path):
        return _open_laser_alone(path)
    folders = [path / f"image_{number}" for number in range(4)]
    images = [list_images(folder) if folder.is_dir() else [] for folder in folders]
    left = max(
        _LEFT_CAMERAS,
        key=lambda n: (bool(images[n] and images[n + 1]), bool(images[n]), folders[n].is_dir()),
    )
    size = first_size(folders[left], images[left])
    if not (calib := find(path, "calib.txt")):
        raise CatslamError(
            f"the KITTI folder {path} has no calib.txt; "
            f"add it, or give {folders[left]} itself as a plain folder of images"
        )
    camera = read_kitti_calibration(calib, f"P{left}", *size)
    clock = _Clock(path, images[left])
    stamps = dict(zip(images[left], clock.stamps_ns(images[left]), strict=True))
    lasers = _velodyne(path / "velodyne", calib, left, clock)
    cameras = None
    # The laser's points take their colour from the rig. The grey pair is sharper, and still tracks.
    if lasers and left != _COLOUR and len(images[_COLOUR]) >= len(images[left]):
        cameras = _colour_camera(calib, folders[_COLOUR], images[_COLOUR], clock)
    if not images[left + 1]:
        cameras = cameras or ImageFiles((camera,), [images[left]], list(stamps.values()))
        return Folder("kitti", path, cameras, lasers=lasers)

    right = _right_camera(calib, left, *first_size(folders[left + 1], images[left + 1]))
    partners = {file.stem: file for file in images[left + 1]}
    paired = [file for file in images[left] if file.stem in partners]
    counts = f"{path} has {len(images[left])} left and {len(images[left + 1])} right images"
    if not paired:
        raise CatslamError(f"{counts}, but no name in common; name both images of a pair alike")
    if len(paired) < max(len(images[left]), len(partners)):
        log.warning("%s; only the %d pairs are used", counts, len(paired))
    files = [paired, [partners[file.stem] for file in paired]]
    pairs = ImageFiles((camera, right), files, [stamps[file] for file in paired])
    return Folder("kitti", path, cameras, pairs, lasers)


def _open_laser_alone(path: Path) -> Folder:
    if not (files := files_in(path / "velodyne", ".bin")):
        raise CatslamError(f"{path} has no images, and no .bin files in velodyne/; add either")
    laser = _scan_files(files, (0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 1.0), _Clock(path, files))
    return Folder("kitti", path, lasers=[laser])


class _Clock:
    """The time of each frame, by the name of its file."""

    def __init__(self, root: Path, frames: list[Path]) -> None:
        self._path = find(root, "times.txt")
        self._times_ns = read_times(self._path) if self._path else []
        self._of_stem: dict[str, int] = {}
        if len(self._times_ns) == len(frames):
            self._of_stem = {f.stem: ns for f, ns in zip(frames, self._times_ns, strict=True)}
        if not self._path:
            log.warning("%s has no times.txt; the files' numbers are taken as 10 Hz frames", root)

    def stamps_ns(self, files: list[Path]) -> list[int]:
        numbers = [int(file.stem) for file in files if file.stem.isdecimal()]
        if len(set(numbers)) < len(numbers):
            raise CatslamError(f"{files[0].parent} has two files of one frame; keep one format")
        if all(file.stem in self._of_stem for file in files):
            return [self._of_stem[file.stem] for file in files]
        if len(numbers) == len(files) and not self._path and max(numbers) < 10**9:
            return [number * PERIOD_NS for number in numbers]
        if len(numbers) == len(files) and max(numbers) < len(self._times_ns):
            return [self._times_ns[number] for number in numbers]
        kind = "scans" if files[0].suffix.lower() == ".bin" else "images"
        raise CatslamError(
            f"{self._path or files[0].parent} has {len(self._times_ns)} times for {len(files)} "
            f"{kind}, {files[0].name} to {files[-1].name}; give each frame a line in times.txt"
        )


def _right_camera(calib: Path, left: int, width: int, height: int) -> Camera:
    labels = f"P{left}", f"P{left + 1}"
    camera = read_kitti_calibration(calib, labels[1], width, height)
    matrices = (read_kitti_projection(calib, label) for label in labels)
    left_x_m, right_x_m = (-float(matrix[0, 3] / matrix[0, 0]) for matrix in matrices)
    if (baseline_m := right_x_m - left_x_m) < MIN_BASELINE_M:
        raise CatslamError(
            f"{calib}: {' and '.join(labels)} give a baseline of {baseline_m + 0:.3g} m; make the "
            f"4th number of {labels[1]} that of {labels[0]} less fx times the baseline in metres"
        )
    return replace(camera, mount=(0.0, -baseline_m, 0.0, *LOOKING_FORWARD[3:]))


def _colour_camera(calib: Path, folder: Path, files: list[Path], clock: _Clock) -> ImageFiles:
    """The left colour camera, on a base that is at the left grey one."""
    camera = read_kitti_calibration(calib, f"P{_COLOUR}", *first_size(folder, files))
    grey_from_colour = from_camera_0(calib, _GREY) @ poses.invert(from_camera_0(calib, _COLOUR))
    mount = poses.to_xyz_quat(poses.from_xyz_quat(LOOKING_FORWARD) @ grey_from_colour)
    rig = (replace(camera, mount=tuple(mount.tolist())),)
    return ImageFiles(rig, [files], clock.stamps_ns(files))


def from_camera_0(calib: Path, number: int) -> Pose:
    """A projection's last column is K times the offset from camera 0."""
    projection = read_kitti_projection(calib, f"P{number}")
    return poses.compose(np.eye(3), np.linalg.solve(projection[:, :3], projection[:, 3]))


def files_in(folder: Path, suffix: str) -> list[Path]:
    found = entries(folder) if folder.is_dir() else []
    return [path for path in found if path.suffix.lower() == suffix and not path.is_dir()]


def _velodyne(folder: Path, calib: Path, left: int, clock: _Clock) -> list[ScanFiles]:
    if not (files := files_in(folder, ".bin")):
        return []
    if (matrix := read_kitti_matrix(calib, "Tr")) is None:
        log.warning("%s is not used: %s has no row Tr, which places the laser", folder, calib)
        return []
    offset = from_camera_0(calib, left)  # Tr leads to camera 0.
    pose = poses.from_xyz_quat(LOOKING_FORWARD) @ offset @ rigid(matrix, f"{calib} row Tr")
    return [_scan_files(files, tuple(poses.to_xyz_quat(pose).tolist()), clock)]


def _scan_files(files: list[Path], mount: tuple[float, ...], clock: _Clock) -> ScanFiles:
    spans = [(file, 0, file.stat().st_size) for file in files]
    return ScanFiles(files[0].parent.name, mount, clock.stamps_ns(files), spans)
