"""What closes a laser's loops: a keyframe's scan, by a lidar or else by planar lasers."""

from typing import TypeAlias

from catslam_ros.geometry.clouds import Cloud
from catslam_ros.geometry.lidar.scans import LidarScan
from catslam_ros.geometry.planar.scans import PlanarScan

LaserScan: TypeAlias = PlanarScan | LidarScan
"""Both have oriented `points` in the plane, so they share a descriptor and a search."""


def scan_of(cloud: Cloud | None) -> LaserScan | None:
    return LidarScan.of(cloud) or PlanarScan.of(cloud)
