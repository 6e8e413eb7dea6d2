"""Point clouds as binary PLY, which CloudCompare, MeshLab, Open3D and PCL read."""

from pathlib import Path

import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.formats.drafts import drafted
from catslam_ros.mapping.map_cloud import MapCloud

MAX_FLOAT_M = 16_000.0
"""Beyond this a float32 is coarser than a millimetre."""
_TYPES = {"<f4": "float", "<f8": "double", "|u1": "uchar"}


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
        header.append(f"property {_TYPES[values.dtype.str]} {name}")
    with drafted(path) as draft, draft.open("wb") as file:
        file.write("\n".join([*header, "end_header", ""]).encode())
        file.write(rows.data)
