"""The static_tf node: says where the sensors sit, for a robot that has no URDF."""

from scipy.spatial.transform import Rotation
from tf2_msgs.msg import TFMessage

from catslam_ros.nodes.base import convert, topics
from catslam_ros.nodes.base.stage_node import StageNode, spin


class StaticTfNode(StageNode):
    """The node that publishes the sensor mounts as static transforms."""

    def __init__(self) -> None:
        super().__init__("static_tf")

    def set_up(self) -> None:
        base = self.config.ros.base_frame or "base_link"
        transforms = []
        for frame, values in self.config.static_tf:
            if values:
                turn = Rotation.from_euler("xyz", values[3:], degrees=True).as_quat()
                transforms.append(convert.transform(0, base, frame, [*values[:3], *turn]))
        static = self.advertise(TFMessage, topics.TF_STATIC, topics.latched())
        static.publish(TFMessage(transforms=transforms))


def main() -> None:
    spin(StaticTfNode)
