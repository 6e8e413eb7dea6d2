"""Point clouds as PLY. Text and binary are read, and binary is written, as most tools read it."""

from pathlib import Path
from typing import BinaryIO

import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.errors import CatslamError
from catslam_ros.formats.drafts import drafted
from catslam_ros.mapping.map_cloud import MapCloud

MAX_FLOAT_M = 16_000.0
"""Beyond this a float32 is coarser than a millimetre."""
_TYPES = {
    "char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2", "int": "i4", "uint": "u4",
    "float": "f4", "double": "f8",
}  # fmt: skip
_ORDERS = {"ascii": "=", "binary_little_endian": "<", "binary_big_endian": ">"}
_TYPE_NAMES = {code: name for name, code in _TYPES.items()}


def write_ply(path: Path, cloud: MapCloud) -> None:
    """Colour, intensity and label are left out if no point has them."""
    far = np.abs(cloud.points).max(initial=0) > MAX_FLOAT_M
    coordinates = cloud.points.T.astype("<f8" if far else "<f4")
    columns: dict[str, Array] = dict(zip("xyz", coordinates, strict=True))
    if cloud.seen.any():
        columns.update(zip(("red", "green", "blue"), cloud.colours.T, strict=True))
    if np.isfinite(cloud.reflectance).any():
        columns["intensity"] = np.nan_to_num(cloud.reflectance).astype("<f4")
    if cloud.labels.any():
        columns["label"] = cloud.labels
    rows = np.empty(len(cloud), [(name, values.dtype) for name, values in columns.items()])
    header = ["ply", "format binary_little_endian 1.0", f"element vertex {len(cloud)}"]
    for name, values in columns.items():
        rows[name] = values
        header.append(f"property {_TYPE_NAMES[values.dtype.str[1:]]} {name}")
    with drafted(path) as draft, draft.open("wb") as file:
        file.write("\n".join([*header, "end_header", ""]).encode())
        file.write(rows.data)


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
    encoding = ""
    elements = []
    fields = []
    while (words := file.readline().decode("latin-1").split())[0] != "end_header":
        if words[0] == "format":
            encoding = words[1]
        elif words[0] == "element":
            elements.append((words[1], int(words[2])))
        elif words[0] == "property" and len(elements) == 1:
            kind = _ORDERS[encoding] + np.dtype(_TYPES.get(words[1], words[1])).str[1:]
            fields.append((words[2].lower().removeprefix("scalar_"), kind))
    if elements[0][0] != "vertex":
        raise ValueError("no vertices")
    return encoding, elements[0][1], np.dtype(fields)
