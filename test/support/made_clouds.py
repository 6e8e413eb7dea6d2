"""A made-up corridor, as lasers see it, and maps of it."""

import numpy as np

from catslam_ros.config import Config
from catslam_ros.geometry import poses
from catslam_ros.geometry.clouds import Cloud
from catslam_ros.records.closures import ClosureUpdate
from catslam_ros.records.keyframes import OdometryEdge
from catslam_ros.records.stages import KeyframeResult, LastKeyframe, Serial
from catslam_ros.storage.map_writer import MapWriter
from catslam_ros.storage.vocabulary_file import read_vocabulary
from support.factories import make_keyframe

WALL_M = 3.05


def cloud_of(points, origin=(0, 0, 0.5), **more):
    points = np.asarray(points, np.float32).reshape(-1, 3)
    rows = np.zeros(len(points), np.uint8)
    return Cloud(points, origins=np.float32([origin]), origin_rows=rows, **more)


def box(*spans):
    """A point every 5 cm. Each axis is a value or a range."""
    axes = [np.arange(*span, 0.05) if np.ndim(span) else [span] for span in spans]
    return np.stack(np.meshgrid(*axes), -1).reshape(-1, 3)


def corridor():
    """Half a metre of floor, and of a wall on each side."""
    walls = [box((-0.5, 0), y_m, (0, 3)) for y_m in (-WALL_M, WALL_M)]
    return cloud_of(np.vstack([box((-0.5, 0), (-3, 3), 0), *walls]))


def write_corridor(path, sessions=(10,), cloud=None, motion="metric"):
    """Each session drives along x, 100 m left of the last. The stored poses are all stale."""
    writer, index = MapWriter(path, Config(), read_vocabulary().identity), 0
    for session, count in enumerate(sessions):
        for number in range(count):
            pose = poses.from_planar(number / 2, 100 * session, 0)
            keyframe = make_keyframe(
                index,
                pose,
                stamp_ns=(index + 1) * 10**9,
                motion=motion,
                session=session,
                cloud=cloud,
            )
            tied = number and motion == "metric"
            edge = (
                OdometryEdge(index - 1, poses.from_planar(0.5, 0, 0), 1e-4 * np.eye(6))
                if tied
                else None
            )
            stale = pose @ poses.from_planar(0, 0.1 * number, 0)
            result = KeyframeResult(
                index, ClosureUpdate(), stale, np.eye(6), False, odometry_edge=edge
            )
            writer.add(keyframe, result, LastKeyframe.of(keyframe, Serial()))
            index += 1
    writer.close()
    return path


def read_ply(path):
    header, _, content = path.read_bytes().partition(b"end_header\n")
    kinds = {"float": "<f4", "double": "<f8", "uchar": "u1"}
    lines = [line.split() for line in header.decode().splitlines()]
    rows = np.frombuffer(content, [(w[2], kinds[w[1]]) for w in lines if w[0] == "property"])
    assert ["element", "vertex", str(len(rows))] in lines
    return rows


def cell_at(grid, x_m, y_m):
    column, row = np.floor((np.array([x_m, y_m]) - grid.corner_m) / grid.cell_m).astype(int)
    inside = 0 <= row < grid.cells.shape[0] and 0 <= column < grid.cells.shape[1]
    return grid.cells[row, column] if inside else -1
