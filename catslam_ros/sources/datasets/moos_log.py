"""The wheels and lasers in New College's .alog. It runs to a gigabyte, so scans stay on disk."""

import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from decimal import Decimal
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from catslam_ros.errors import CatslamError
from catslam_ros.formats.image_files import OnCorrupt
from catslam_ros.formats.text import SECOND_NS
from catslam_ros.geometry import poses
from catslam_ros.geometry.clouds import Scan
from catslam_ros.odometry.track import OdometryTrack

log = logging.getLogger(__name__)

_ODOMETRY = "ODOMETRY_POSE"
_LASERS = {  # x, y, z in metres and roll, pitch, yaw in degrees, in the vehicle's axes
    "LMS_LASER_2D_LEFT": ((-0.27, -0.03, 0.495), (180, 90, -90)),
    "LMS_LASER_2D_RIGHT": ((0.27, -0.03, 0.495), (90, -90, 180)),
}
_BASE_YAW_RAD = np.pi / 2
"""The vehicle's forward axis is +y, and ours is +x."""
_RECORD = re.compile(rf"\s*[-0-9.]+\s+({'|'.join([_ODOMETRY, *_LASERS])})\s".encode())
_TIME = re.compile(rb"[\s,]time=\s*([0-9]{1,10}(?:\.[0-9]*)?)\s*(?:,|\n)", re.IGNORECASE)
_VALUE = re.compile(rb"(\w+)=\s*(?:\[[0-9x]+\]\s*\{([^{}]*)\}|([^,\s]*))")


@dataclass
class LoggedScans:
    """One laser's scans in a MOOS log, read on demand."""

    path: Path
    name: str
    mount: tuple[float, ...]
    offsets: dict[int, int] = field(default_factory=dict)
    """Where the line of each stamp starts."""

    @property
    def stamps_ns(self) -> list[int]:
        return sorted(self.offsets)

    def read(self, on_corrupt: OnCorrupt) -> Iterator[Scan]:
        with self.path.open("rb") as file:
            for stamp_ns, offset in sorted(self.offsets.items()):
                file.seek(offset)
                values = _values(file.readline())
                try:
                    start, step = (np.radians(float(values[k])) for k in (b"minangle", b"angres"))
                    scan = Scan.from_ranges(
                        stamp_ns, self.name, self.mount, start, step, _numbers(values[b"range"]),
                        intensities=_numbers(values.get(b"reflectance", b"")),
                    )  # fmt: skip
                except (KeyError, ValueError, CatslamError):
                    on_corrupt(Path(f"{self.path} at byte {offset}"))
                    continue
                yield scan


def read_moos_log(path: Path) -> tuple[OdometryTrack | None, list[LoggedScans]]:
    """Records are not in time order, so each goes by the time in its payload."""
    lasers = {name: LoggedScans(path, name, _mount(*place)) for name, place in _LASERS.items()}
    planar = {}
    bad_lines = []
    offset = 0
    with path.open("rb") as file:
        for number, line in enumerate(file, 1):
            start = offset
            offset = offset + len(line)
            if not (record := _RECORD.match(line)):
                continue
            try:
                stamp_ns = round(Decimal(_TIME.findall(line + b"\n")[0].decode()) * SECOND_NS)
                if (name := record[1].decode()) in lasers:
                    lasers[name].offsets[stamp_ns] = start
                else:
                    x_m, y_m, heading_rad = np.asarray_chkfinite(_numbers(_values(line)[b"pose"]))
                    planar[stamp_ns] = x_m, y_m, heading_rad + _BASE_YAW_RAD
            except (IndexError, KeyError, ValueError):
                bad_lines.append(number)
    if bad_lines:
        log.warning("%s: skipped %d bad records, from line %d", path, len(bad_lines), bad_lines[0])
    track = OdometryTrack()
    used = [laser for laser in lasers.values() if laser.offsets]
    for stamp_ns, (x_m, y_m, yaw_rad) in sorted(planar.items()):
        track.add(stamp_ns, (x_m, y_m, 0, 0, 0, np.sin(yaw_rad / 2), np.cos(yaw_rad / 2)))
    if not track and not used:
        raise CatslamError(
            f"{path} has no {_ODOMETRY} or laser record; give the log as it was published, in "
            "ASCII with one record to a line, or remove it"
        )
    return track or None, used


def _values(line: bytes) -> dict[bytes, bytes]:
    return {key.lower(): many or one for key, many, one in _VALUE.findall(line)}


def _numbers(text: bytes) -> list[float]:
    return list(map(float, text.replace(b",", b" ").split()))


def _mount(position_m: tuple[float, ...], angles_deg: tuple[int, ...]) -> tuple[float, ...]:
    rotation = Rotation.from_euler("xyz", angles_deg, degrees=True).as_matrix()
    pose = poses.from_planar(0, 0, -_BASE_YAW_RAD) @ poses.compose(rotation, position_m)
    return tuple(poses.to_xyz_quat(pose).tolist())
