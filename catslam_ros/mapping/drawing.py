"""The cloud and the grid of a map, at one set of poses."""

from catslam_ros.arrays import Pose
from catslam_ros.config import MappingConfig
from catslam_ros.geometry.clouds import Cloud
from catslam_ros.mapping.grid import GridBuilder
from catslam_ros.mapping.map_cloud import CloudBuilder, place


class Drawing:
    """A map's point cloud and occupancy grid, built together."""

    def __init__(self, config: MappingConfig, max_points: int, max_cells: int) -> None:
        self.points = CloudBuilder(max_points)
        self.cells = GridBuilder(config, max_cells)

    def add(self, map_from_base: Pose, cloud: Cloud) -> None:
        self.points.add(place(map_from_base, cloud))
        self.cells.add(map_from_base, cloud)
