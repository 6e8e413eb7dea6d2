"""A CARMEN log as a recording: its front and rear lasers, and its wheels."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.errors import CatslamError
from catslam_ros.formats.carmen import Beams, CarmenFile, Lines
from catslam_ros.formats.image_files import OnCorrupt
from catslam_ros.geometry.clouds import Scan
from catslam_ros.odometry.track import OdometryTrack
from catslam_ros.sources.datasets.folder import Folder
from catslam_ros.sources.datasets.stamp_repair import rising

LINE_TYPES = {
    "front": ("ROBOTLASER1", "ROBOTLASER0", "FLASER", "RAWLASER1"),
    "rear": ("ROBOTLASER2", "RLASER", "RAWLASER2"),
}
"""Those that may each hold the same scans of one laser, from the one that says most."""
NEARLY_ALL = 0.9
FIELDS_OF_VIEW_DEG = {180: 180, 360: 180, 400: 100, 540: 270, 682: 240, 768: 270, 1080: 270}
"""Of SICK's and Hokuyo's scanners, by the steps in a sweep. Its last beam may be left out."""
MAX_RANGE_M = 80.0
"""What CARMEN assumes for a line that does not say."""
MAX_RATE_HZ = 100
"""So a clock that counts whole seconds still serves."""
TOP_SHARE, PILE_RATIO = 0.02, 10
STRAYS = 10
"""So few of the longest readings are passed over, since a damaged digit can make them."""
MOUNT_TOLERANCE = 0.02
"""In metres and radians."""


class _Laser:
    """One laser's scans, which are made from their ranges as they are asked for."""

    def __init__(self, file: CarmenFile, side: str, lines: Lines) -> None:
        self.name = f"{side}_laser"
        self.own_stamps_ns = _own_stamps_ns(lines)
        self.stamps_ns: list[int] = rising(self.own_stamps_ns).tolist()
        self.poses = np.reshape(lines.poses, (-1, 2, 3))
        self.mount = _xyz_quat(*_mount(file, side, self.poses))
        self._ranges_m = np.asarray(lines.ranges_m)
        self._ends = lines.ends
        counts = np.diff(lines.ends, prepend=0).tolist()
        assumed = {count: _assumed_beams(file, side, count) for count in set(counts)}
        self._beams = [beams or assumed[n] for beams, n in zip(lines.beams, counts, strict=True)]
        stated_m = max(beams.max_range_m for beams in self._beams)
        # This parameter is often only the reach of the robot's check for collisions.
        no_return_m = _no_return_m(self._ranges_m) or file.number(f"robot_{side}_laser_max") or 0.0
        self._max_range_m = min((m for m in (stated_m, no_return_m) if m > 0), default=math.inf)

    def read(self, on_corrupt: OnCorrupt) -> Iterator[Scan]:
        start = 0
        for stamp_ns, end, beams in zip(self.stamps_ns, self._ends, self._beams, strict=True):
            sweep = beams.first_rad, beams.step_rad, self._ranges_m[start:end]
            yield Scan.from_ranges(stamp_ns, self.name, self.mount, *sweep, 0.0, self._max_range_m)
            start = end


def open_carmen_log(path: Path) -> Folder:
    file = CarmenFile(path)
    lasers = []
    for side, types in LINE_TYPES.items():
        found = [file.lines[name] for name in types]
        if most := max(map(len, found)):
            lines = next(lines for lines in found if len(lines) >= NEARLY_ALL * most)
            lasers.append(_Laser(file, side, lines))
    if not lasers:
        cause = "; {} {}".format(*file.damaged[0]) if file.damaged else ""
        raise CatslamError(
            f"{path} has no FLASER, RLASER, ROBOTLASER or RAWLASER line that can be read{cause}; "
            "give a log with laser scans"
        )
    source = Folder("carmen", path, lasers=lasers, odometry=_wheels(file, lasers[0]))
    stamps_ns = zip(lasers[0].stamps_ns, lasers[0].own_stamps_ns.tolist(), strict=True)
    source.own_stamps_ns = {used_ns: own_ns for used_ns, own_ns in stamps_ns if used_ns != own_ns}
    for name, why in file.damaged:
        source.skip(name, why)
    return source


def _own_stamps_ns(lines: Lines) -> Array:
    """Converters zero the times or round them to hours. Then the lines are a second apart."""
    clocks = (np.array(stamps_ns) for stamps_ns in (lines.stamps_ns, lines.logged_ns))
    running = (
        stamps_ns
        for stamps_ns in clocks
        if len(np.unique(stamps_ns)) > 1 + len(lines) // MAX_RATE_HZ
    )
    return next(running, lines.stamps_ns[0] + 10**9 * np.arange(len(lines)))


def _wheels(file: CarmenFile, laser: _Laser) -> OdometryTrack | None:
    """A scan's own line is best, since its pose was taken with the scan. None if all are zero."""
    if laser.poses[:, 1].any():
        stamps_ns, rows = laser.stamps_ns, laser.poses[:, 1]
    elif any((lines := file.lines["ODOM"]).poses):
        stamps_ns, rows = rising(_own_stamps_ns(lines)).tolist(), np.reshape(lines.poses, (-1, 3))
    elif laser.poses[:, 0].any():
        stamps_ns, rows = laser.stamps_ns, laser.poses[:, 0]
    else:
        return None
    track = OdometryTrack()
    for stamp_ns, row in zip(stamps_ns, rows.tolist(), strict=True):
        track.add(stamp_ns, _xyz_quat(*row))
    return track


def _mount(file: CarmenFile, side: str, poses: Array) -> tuple[float, float, float]:
    """The laser's pose as seen from the robot's, or else what the parameters say.

    The two drift apart in a log whose laser poses were corrected by a mapper.
    """
    if poses[:, 1].any():
        laser, robot = poses[:, 0], poses[:, 1]
        offsets = (laser - robot)[:, :2] @ [1, 1j] * np.exp(-1j * robot[:, 2])
        turns = np.exp(1j * (laser - robot)[:, 2])
        parts = np.c_[offsets.real, offsets.imag, turns.real, turns.imag]
        x_m, y_m, cosine, sine = middle = np.median(parts, axis=0)
        is_rigid = np.quantile(abs(parts - middle).max(axis=1), NEARLY_ALL) < MOUNT_TOLERANCE
        # A rear laser whose line only repeats the robot's pose would look forward.
        if is_rigid and (side == "front" or (laser != robot).any()):
            return round(float(x_m), 5), round(float(y_m), 5), round(math.atan2(sine, cosine), 5)
    ahead_m, left_m, yaw_rad = (
        file.number(f"robot_{side}laser_{name}")
        for name in ("offset", "side_offset", "angular_offset")
    )
    if side == "front":
        return ahead_m or 0.0, left_m or 0.0, yaw_rad or 0.0
    # Releases differ on the sign of the rear offset.
    return -abs(ahead_m or 0.0), left_m or 0.0, yaw_rad or math.pi


def _assumed_beams(file: CarmenFile, side: str, count: int) -> Beams:
    """For a line that gives only its ranges. Parameters that contradict their count are stale."""
    prefixes = f"laser_{side}_laser_", f"laser_laser{1 if side == 'front' else 2}_"
    fov_deg, step_deg = (
        max(file.number(*(prefix + name for prefix in prefixes)) or 0.0, 0.0)
        for name in ("fov", "resolution")
    )
    if fov_deg < 7:  # Some logs give it in radians.
        fov_deg = math.degrees(fov_deg)
    steps = count if count in FIELDS_OF_VIEW_DEG else max(count - 1, 1)
    if not (step_deg and abs(step_deg * steps - fov_deg) < 1.5 * step_deg):
        usual_deg = FIELDS_OF_VIEW_DEG.get(steps)
        if step_deg and not usual_deg and not fov_deg and step_deg * steps <= 360:
            fov_deg = step_deg * steps
        fov_deg = (usual_deg if step_deg else fov_deg) or usual_deg or fov_deg or 180
        step_deg = fov_deg / steps
    return Beams(-math.radians(fov_deg) / 2, math.radians(step_deg), MAX_RANGE_M)


def _no_return_m(ranges_m: Array) -> float | None:
    """The range from which a reading is no return, if the readings show one.

    Scanners report codes near their limit, such as 8.183, 51.06 or 81.91, whatever limit the log
    states. Real ranges grow rarer towards the longest, so a pile of them there is such a code.
    """
    ranges_m = ranges_m[np.isfinite(ranges_m)]
    if not len(ranges_m):
        return None
    top_m = float(np.partition(ranges_m, top := max(len(ranges_m) - STRAYS, 0))[top])
    piled, near = (np.count_nonzero(ranges_m >= top_m * (1 - n * TOP_SHARE)) for n in (1, 2))
    is_code = top_m > 0 and piled > PILE_RATIO * (near - piled + 1) and piled < len(ranges_m)
    return top_m * (1 - TOP_SHARE) if is_code else None


def _xyz_quat(x_m: float, y_m: float, yaw_rad: float) -> tuple[float, ...]:
    return x_m, y_m, 0.0, 0.0, 0.0, math.sin(yaw_rad / 2), math.cos(yaw_rad / 2)
