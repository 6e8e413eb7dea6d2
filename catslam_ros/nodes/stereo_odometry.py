"""The odometry node, under the name that it has with a stereo or depth camera."""

from functools import partial

from catslam_ros.nodes.base.stage_node import spin
from catslam_ros.nodes.odometry import OdometryNode


def main() -> None:
    spin(partial(OdometryNode, "stereo_odometry"))
