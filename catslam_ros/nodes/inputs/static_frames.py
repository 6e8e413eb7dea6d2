"""Listens to /tf_static."""

from tf2_msgs.msg import TFMessage

from catslam_ros.nodes.base import topics
from catslam_ros.nodes.base.stage_node import StageNode
from catslam_ros.sensors import messages
from catslam_ros.sensors.frames import FrameTree


def static_frames(node: StageNode) -> FrameTree:
    """A tree that grows as /tf_static is heard."""
    frames = FrameTree()

    def add(message: TFMessage) -> None:
        for item in message.transforms:
            values = messages.xyz_quat(item.transform.translation, item.transform.rotation)
            frames.add(item.header.frame_id, item.child_frame_id, values)

    node.listen(TFMessage, topics.TF_STATIC, add, topics.latched(100))
    return frames
