"""The cloud and the grid of a map, at one set of poses."""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from catslam_ros.arrays import Pose
from catslam_ros.config import MappingConfig
from catslam_ros.geometry.clouds import Cloud
from catslam_ros.mapping.grid import GridBuilder
from catslam_ros.mapping.map_cloud import CloudBuilder, place
from catslam_ros.records.closures import Closure
from catslam_ros.records.keyframes import KeyframeSummary


class Drawing:
    """A map's point cloud and occupancy grid, built together."""

    def __init__(self, config: MappingConfig, max_points: int, max_cells: int) -> None:
        self.points = CloudBuilder(max_points)
        self.cells = GridBuilder(config, max_cells)

    def add(self, map_from_base: Pose, cloud: Cloud) -> None:
        self.points.add(place(map_from_base, cloud))
        self.cells.add(map_from_base, cloud)


def joined(places: Sequence[KeyframeSummary], closures: Iterable[Closure]) -> list[KeyframeSummary]:
    """The metric places that odometry edges and closures join to the first: the anchored ones."""
    places = [item for item in places if item.motion == "metric"]
    if not places:
        return []
    row_of = {item.index: row for row, item in enumerate(places)}
    links = [(item.index, item.odometry_edge.parent) for item in places if item.odometry_edge]
    links += [(closure.query, closure.match) for closure in closures]
    ends = np.array([(row_of[a], row_of[b]) for a, b in links if a in row_of and b in row_of], int)
    graph = coo_matrix((np.ones(len(ends)), tuple(ends.reshape(-1, 2).T)), (len(places),) * 2)
    parts = connected_components(graph, directed=False)[1]
    return [item for item, part in zip(places, parts, strict=True) if part == parts[0]]
