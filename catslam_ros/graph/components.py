"""The connected components of a pose graph."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from catslam_ros.arrays import Array
from catslam_ros.geometry.edge import Edge


def connected_parts(count: int, edges: Sequence[Edge]) -> Array:
    """For each pose, the number of the connected part that it is in."""
    ends = np.array([edge[:2] for edge in edges], int).reshape(-1, 2)
    links = coo_matrix((np.ones(len(ends)), tuple(ends.T)), (count, count))
    return np.asarray(connected_components(links, directed=False)[1])
