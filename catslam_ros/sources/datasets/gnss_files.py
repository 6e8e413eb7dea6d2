"""The fixes of `--gnss`."""

import math
from pathlib import Path

from catslam_ros.formats.gnss_files import read_gnss_file
from catslam_ros.records.events import GnssFix, Sensors
from catslam_ros.sensors.frames import IDENTITY
from catslam_ros.sensors.kinds.gnss import MAX_ALTITUDE_M
from catslam_ros.sources.datasets.imu_files import calibrated_mount


def read_fixes(path: Path, sensors: Sensors) -> list[GnssFix]:
    """An IMU's calibration beside the file is taken for that of one unit that gives both."""
    mount = calibrated_mount(path, sensors) or IDENTITY
    stamps_ns, rows = read_gnss_file(path)
    rows[~(abs(rows[:, 2]) < MAX_ALTITUDE_M), 2] = math.nan
    both = zip(stamps_ns, rows.tolist(), strict=True)
    return [GnssFix(stamp_ns, path.name, mount, *row) for stamp_ns, row in both]
