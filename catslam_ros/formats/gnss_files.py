"""Tables of places on Earth: a receiver's fixes in, and a trajectory out."""

import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.errors import CatslamError
from catslam_ros.formats.drafts import write_text
from catslam_ros.formats.text import Table, read_table

HEADER = "#timestamp [ns],latitude [deg],longitude [deg],altitude [m]"
_LAYOUT = (
    "'time,latitude,longitude,altitude,sigma_east,sigma_north,sigma_up' in nanoseconds, degrees "
    "and metres, with nan for what is unknown"
)
_HEADINGS = (
    ".*(time|stamp).*|ts?", ".*lat(itude)?", ".*(lon(g(itude)?)?|lng)", ".*(alt(itude)?|height)",
    "sigmae(ast)?", "sigman(orth)?", "sigmau(p)?",
)  # fmt: skip
"""What each column's heading may be, without its unit."""
_WITHOUT_SIGMAS = 4


def read_gnss_file(path: Path) -> tuple[list[int], Array]:
    """The stamps, and rows of latitude, longitude, altitude and the claimed level sigma."""
    try:
        table = read_table(path, len(_HEADINGS), _LAYOUT, partial(_named_columns, len(_HEADINGS)))
    except CatslamError as error:
        try:
            table = read_table(
                path, _WITHOUT_SIGMAS, _LAYOUT, partial(_named_columns, _WITHOUT_SIGMAS)
            )
        except CatslamError:
            raise error from None
    width = len(table.rows[0])
    orders = (_named_columns(n, names) for n in (width, _WITHOUT_SIGMAS) for names in table.headers)
    time, *order = next(filter(None, orders), range(width))
    values = table.numbers()[:, order]
    claimed_m = np.full(len(values), np.nan)
    if len(order) > _WITHOUT_SIGMAS:
        claimed_m = np.hypot(values[:, 3], values[:, 4]) / np.sqrt(2)
    return _stamps_ns(table, time), np.column_stack([values[:, :3], claimed_m])


def _stamps_ns(table: Table, column: int) -> list[int]:
    """Whole numbers are nanoseconds only if far apart, since a receiver may log whole seconds."""
    cells = [row[column] for row in table.rows]
    if all(cell.isdecimal() and int(cell) < 2**62 for cell in cells):
        stamps_ns = list(map(int, cells))
        if len(cells) == 1 or np.median(np.abs(np.diff(stamps_ns))) >= 10**6:
            return stamps_ns
    return table.stamps_ns(column)


def _named_columns(count: int, headings: list[str]) -> list[int]:
    """Of the first `count` quantities. Empty unless all of those are named."""
    words = [re.sub(r"[(\[].*|[^a-z]", "", heading.lower()) for heading in headings]
    found = [
        [at for at, word in enumerate(words) if re.fullmatch(pattern, word)]
        for pattern in _HEADINGS[:count]
    ]
    # A message's own stamp is better than the time at which it was recorded.
    found[0] = [at for at in found[0] if "stamp" in words[at]] or found[0]
    return [columns[0] for columns in found] if all(found) else []


def write_wgs84(path: Path, stamps_ns: Sequence[int], places: Array) -> None:
    """`places` has rows of latitude, longitude and altitude."""
    rows = zip(stamps_ns, places.tolist(), strict=True)
    lines = (f"{ns},{north:.9f},{east:.9f},{up:.3f}" for ns, (north, east, up) in rows)
    write_text(path, "\n".join([HEADER, *lines, ""]))
