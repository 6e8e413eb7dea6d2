"""A depth camera's depth, raw or compressed, and its CameraInfo."""

from dataclasses import replace
from typing import Any

from catslam_ros.arrays import Array
from catslam_ros.geometry.camera import Camera
from catslam_ros.nodes.base.stage_node import StageNode
from catslam_ros.nodes.inputs.camera_input import CameraInput
from catslam_ros.sensors import depth_messages, topic_names
from catslam_ros.sensors.calibration import CameraStream
from catslam_ros.sensors.depth_units import DepthUnits, no_depth


class DepthInput(CameraInput):
    """The subscriptions to a depth stream. The camera goes on without it while it is silent."""

    _topics = staticmethod(topic_names.depth_topics)

    def __init__(self, node: StageNode, name: str) -> None:
        super().__init__(node, name)
        self._units = DepthUnits(name, node.config.depth_unit_m, lambda t: node.health.warn(t, t))

    def beside(self, image: CameraStream) -> CameraStream:
        """What has been heard so far. Until that includes depth, it is taken to be registered."""
        if self.size is None:
            return replace(image, name=self.name, topic=self.topic, info=None, is_depth=True)
        return replace(self.stream(None), is_depth=True)

    def metres(self, message: Any | None, lens: Camera) -> Array:
        """All unknown if the message is missing, corrupt or not of the calibrated size."""
        values = None if message is None else self._decoded(message)
        if values is not None and values.shape != (lens.height, lens.width):
            size = f"{lens.width}x{lens.height}"
            self._node.health.dropped(f"depth images on {self.topic} that are no longer {size}")
            values = None
        return self._units.in_metres(no_depth(lens) if values is None else values)

    def _decode(self, message: Any) -> Array:
        return depth_messages.depth_values(message)
