"""Tables of places on Earth: a receiver's fixes in, and a trajectory out."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.errors import CatslamError
from catslam_ros.formats.drafts import write_text
from catslam_ros.formats.text import read_table

HEADER = "#timestamp [ns],latitude [deg],longitude [deg],altitude [m]"
_LAYOUT = (
    "'time,latitude,longitude,altitude,sigma_east,sigma_north,sigma_up' in nanoseconds, degrees "
    "and metres, with nan for what is unknown"
)
_COLUMNS, _WITHOUT_SIGMAS = 7, 4


def read_gnss_file(path: Path) -> tuple[list[int], Array]:
    """The stamps, and rows of latitude, longitude, altitude and the claimed level sigma."""
    try:
        table = read_table(path, _COLUMNS, _LAYOUT)
    except CatslamError as error:
        try:
            table = read_table(path, _WITHOUT_SIGMAS, _LAYOUT)
        except CatslamError:
            raise error from None
    values = table.numbers()
    if any(re.match("lon|lng", header[1], re.IGNORECASE) for header in table.headers):
        values[:, [1, 2]] = values[:, [2, 1]]
    claimed_m = np.full(len(values), np.nan)
    if values.shape[1] == _COLUMNS:
        claimed_m = np.hypot(values[:, 4], values[:, 5]) / np.sqrt(2)
    cells = [row[0] for row in table.rows]
    is_whole = all(cell.isdecimal() and int(cell) < 2**62 for cell in cells)
    steps = np.diff(values[:, 0])
    # A receiver may well be logged in whole seconds.
    is_in_ns = is_whole and (not len(steps) or np.median(np.abs(steps)) >= 10**6)
    stamps_ns = list(map(int, cells)) if is_in_ns else table.stamps_ns(0)
    return stamps_ns, np.column_stack([values[:, 1:4], claimed_m])


def write_wgs84(path: Path, stamps_ns: Sequence[int], places: Array) -> None:
    """`places` has rows of latitude, longitude and altitude."""
    rows = zip(stamps_ns, places.tolist(), strict=True)
    lines = (f"{ns},{north:.9f},{east:.9f},{up:.3f}" for ns, (north, east, up) in rows)
    write_text(path, "\n".join([HEADER, *lines, ""]))
