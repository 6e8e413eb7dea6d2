"""Errors over reference relations: Kümmerle et al. 2009, "On measuring the accuracy of SLAM"."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.formats.text import read_table
from catslam_ros.geometry import poses

SAME_NS, MAX_GAP_NS = 10**5, 2 * 10**9


class RelationErrors(NamedTuple):
    """Of each relation that could be scored."""

    metres: Array
    degrees: Array
    scored: float
    """Their share of all the relations."""


def relation_errors(stamps_ns: Array, path: Pose, relations: Path) -> RelationErrors:
    """Score a planar path, whose stamps may be in any order, against rows of `t1 t2 x y z r p y`.

    A relation is left out if one of its times is neither a stamp nor in a short gap between two.
    """
    table = read_table(relations, 8, "'t1 t2 x y z roll pitch yaw'")
    stamps_ns, rows = np.unique(stamps_ns, return_index=True)
    times = stamps_ns - stamps_ns[0]
    wanted = np.array([table.stamps_ns(0), table.stamps_ns(1)]) - stamps_ns[0]
    after = times.searchsorted(wanted).clip(1, len(times) - 1)
    before_ns, after_ns = wanted - times[after - 1], times[after] - wanted
    is_between = (before_ns >= 0) & (after_ns >= 0) & (before_ns + after_ns <= MAX_GAP_NS)
    is_known = (is_between | (np.minimum(abs(before_ns), abs(after_ns)) <= SAME_NS)).all(axis=0)
    # Complex numbers stand for both places and headings in the plane.
    places, facings = (
        np.interp(wanted[:, is_known], times, path[rows, :2, column] @ [1, 1j]) for column in (3, 0)
    )
    facings /= abs(facings)
    true = table.numbers()[is_known]
    metres = abs((places[1] - places[0]) / facings[0] - true[:, 2:4] @ [1, 1j])
    degrees = abs(np.angle(facings[1] / facings[0] * np.exp(-1j * true[:, 7]), deg=True))
    return RelationErrors(metres, degrees, float(is_known.mean()))


def errors_of_file(trajectory: Path, relations: Path) -> RelationErrors:
    """The same for a TUM file."""
    table = read_table(trajectory, 8, "'time x y z qx qy qz qw'")
    path = poses.from_xyz_quat(table.numbers()[:, 1:])
    return relation_errors(np.array(table.stamps_ns(0)), path, relations)
