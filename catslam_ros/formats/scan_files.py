"""Scans stored as KITTI stores them: float32 x, y, z and reflectance for each point."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path

import numpy as np

from catslam_ros.errors import CatslamError
from catslam_ros.formats.image_files import OnCorrupt
from catslam_ros.formats.text import read_table
from catslam_ros.geometry.clouds import Scan

POINTS_FILE, SCANS_FILE = "points.bin", "scans.txt"
POINT_BYTES = 16


@dataclass
class ScanFiles:
    """One laser's scans on disk."""

    name: str
    mount: tuple[float, ...]
    stamps_ns: list[int]
    spans: list[tuple[Path, int, int]]
    """The file, offset and size in bytes of each scan."""

    def read(self, on_corrupt: OnCorrupt) -> Iterator[Scan]:
        for stamp_ns, (path, offset, size) in zip(self.stamps_ns, self.spans, strict=True):
            try:
                raw = np.fromfile(path, np.uint8, size, offset=offset)
                rows = raw.view("<f4").reshape(size // POINT_BYTES, 4)
            except (OSError, ValueError):
                on_corrupt(path)
                continue
            reflectance = rows[:0, 3] if np.isnan(rows[:, 3]).all() else rows[:, 3]
            yield Scan(stamp_ns, self.name, self.mount, rows[:, :3].copy(), reflectance.copy())


def open_scan_folder(folder: Path, name: str, mount: tuple[float, ...]) -> ScanFiles:
    """A rig folder's laser: all its points in one file, and each scan's time and size."""
    table = read_table(folder / SCANS_FILE, 2, "a time in seconds and a number of points")
    counts = table.numbers()[:, 1].tolist()
    for line, count in zip(table.lines, counts, strict=True):
        if count < 0 or not count.is_integer():
            raise CatslamError(f"{table.path} line {line}: {count:g} is no count; correct it")
    points = folder / POINTS_FILE
    sizes = [POINT_BYTES * int(count) for count in counts]
    if (size := points.stat().st_size) != sum(sizes):
        raise CatslamError(
            f"{points} has {size} bytes, but {SCANS_FILE} lists {sum(sizes) // POINT_BYTES} points "
            f"of {POINT_BYTES} bytes each; copy both again"
        )
    spans = [(points, end - size, size) for end, size in zip(accumulate(sizes), sizes, strict=True)]
    return ScanFiles(name, mount, table.rising_stamps_ns(), spans)


def pack_scan(scan: Scan) -> bytes:
    reflectance = scan.reflectance if len(scan.reflectance) else np.full(len(scan.points), np.nan)
    return np.column_stack([scan.points, reflectance]).astype("<f4").tobytes()
