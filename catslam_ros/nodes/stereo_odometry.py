"""The stereo_odometry node: image pairs, or images with depth, in, `visual_odom` out."""

from catslam_ros.nodes.base.stage_node import spin
from catslam_ros.nodes.odometry import OdometryNode
from catslam_ros.odometry.sources import source_of


class StereoOdometryNode(OdometryNode):
    """The odometry node of a stereo or depth camera, whichever source the other nodes follow."""

    def __init__(self) -> None:
        super().__init__("stereo_odometry")

    def set_up(self) -> None:
        if not source_of(self.config).has_own_node:
            self.config = self.config.updated({"odometry.source": "stereo"})
        super().set_up()


def main() -> None:
    spin(StereoOdometryNode)
