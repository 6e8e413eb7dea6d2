"""An IMU's samples as a table, in EuRoC's columns: time, angular velocity, acceleration."""

import re
from functools import partial
from pathlib import Path

import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.errors import CatslamError
from catslam_ros.formats.text import Table, read_table

HEADER = (
    "#timestamp [ns],w_RS_S_x [rad s^-1],w_RS_S_y [rad s^-1],w_RS_S_z [rad s^-1],"
    "a_RS_S_x [m s^-2],a_RS_S_y [m s^-2],a_RS_S_z [m s^-2]"
)
_LAYOUT = "'time,wx,wy,wz,ax,ay,az' in nanoseconds, rad/s and m/s^2"
_HEADINGS = {
    "time": ".*(time|stamp).*|ts?",
    **{f"w{axis}": f"(w|wrss|g|omega|.*gyr.*|.*ang(ular)?vel(ocity)?){axis}" for axis in "xyz"},
    **{f"a{axis}": f"(a|arss|.*acc.*){axis}" for axis in "xyz"},
}
"""What each column's heading may be, without its unit, case and punctuation."""


def read_imu_file(path: Path) -> tuple[Array, Array]:
    """The stamps, and six values for each, in the order of the file. They may hold NaN."""
    table = read_table(path, len(_HEADINGS), _LAYOUT, partial(_named_columns, path))
    orders = (_named_columns(path, header) for header in table.headers)
    time, *values = next(filter(None, orders), range(len(_HEADINGS)))
    return np.array(_stamps_ns(table, time), np.int64), table.numbers()[:, values]


def format_row(stamp_ns: int, *values: float) -> str:
    return ",".join([str(stamp_ns), *map(repr, map(float, values))])


def _stamps_ns(table: Table, column: int) -> list[int]:
    """Whole numbers are nanoseconds, since whole seconds would be of no use to an IMU."""
    cells = [row[column] for row in table.rows]
    if all(cell.isdecimal() and int(cell) < 2**62 for cell in cells):
        return list(map(int, cells))
    stamps_ns = table.stamps_ns(column)
    if 2 * len(set(stamps_ns)) < len(stamps_ns):
        raise CatslamError(
            f"{table.path}: most rows repeat a time, such as {cells[0]}; a spreadsheet rounds long "
            "numbers, so export the file again with every digit"
        )
    return stamps_ns


def _named_columns(path: Path, headings: list[str]) -> list[int]:
    """Empty unless all are named. Other tools put acceleration first, or add an orientation."""
    words = [re.sub(r"[(\[].*|[^a-z]", "", heading.lower()) for heading in headings]
    found = {
        name: [column for column, word in enumerate(words) if re.fullmatch(pattern, word)]
        for name, pattern in _HEADINGS.items()
    }
    if not all(found.values()):
        return []
    # A message's own stamp is better than the time at which it was recorded.
    found["time"] = [at for at in found["time"] if "stamp" in words[at]] or found["time"]
    for name, columns in found.items():
        if len(columns) > 1:
            both = " and ".join(f"'{headings[column]}'" for column in columns[:2])
            raise CatslamError(f"{path}: {both} could each be {name}; remove or rename one")
    return [columns[0] for columns in found.values()]
