"""Reads the vertices of a PLY file, in text or binary."""

from pathlib import Path
from typing import BinaryIO, Literal

import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.errors import CatslamError

_TYPES = {
    "char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2", "int": "i4", "uint": "u4",
    "float": "f4", "double": "f8",
}  # fmt: skip
_ORDERS: dict[str, Literal["=", "<", ">"]] = {
    "ascii": "=",
    "binary_little_endian": "<",
    "binary_big_endian": ">",
}


def read_vertices(path: Path) -> dict[str, Array]:
    """Each property by its name in lower case, less the `scalar_` that CloudCompare adds."""
    try:
        with path.open("rb") as file:
            encoding, count, dtype = _header(file)
            if encoding == "ascii":
                rows = np.loadtxt(file, dtype, max_rows=count, ndmin=1)
            else:
                rows = np.frombuffer(file.read(), dtype, count)
        if len(rows) != count:
            raise ValueError("cut short")
    except (IndexError, KeyError, OverflowError, TypeError, ValueError):
        raise CatslamError(
            f"{path} is cut short, or is not a PLY file that begins with plain vertices; "
            "export it again as a point cloud"
        ) from None
    return {name: rows[name] for name in dtype.names or ()}


def _header(file: BinaryIO) -> tuple[str, int, np.dtype]:
    if file.readline(8).strip() != b"ply":
        raise ValueError("no PLY")
    encoding, elements, fields = "", [], []
    while (words := file.readline().decode("latin-1").split())[0] != "end_header":
        if words[0] == "format":
            encoding = words[1]
        elif words[0] == "element":
            elements.append((words[1], int(words[2])))
        elif words[0] == "property" and len(elements) == 1:
            kind = np.dtype(_TYPES.get(words[1], words[1])).newbyteorder(_ORDERS[encoding])
            fields.append((words[2].lower().removeprefix("scalar_"), kind))
    if elements[0][0] != "vertex":
        raise ValueError("no vertices")
    return encoding, elements[0][1], np.dtype(fields)
