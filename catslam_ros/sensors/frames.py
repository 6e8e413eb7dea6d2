"""Static transforms between named frames, as /tf_static gives them."""

import numpy as np

from catslam_ros.arrays import Pose
from catslam_ros.geometry import poses


class FrameTree:
    def __init__(self) -> None:
        self._parents: dict[str, tuple[str, tuple[float, ...]]] = {}

    def add(self, parent: str, child: str, parent_from_child: tuple[float, ...]) -> None:
        """The pose is x, y, z, qx, qy, qz, qw. One that is not a pose is ignored."""
        if poses.is_pose(parent_from_child):
            self._parents[child.lstrip("/")] = parent.lstrip("/"), parent_from_child

    def mount(self, base: str, sensor: str) -> tuple[float, ...] | None:
        """`base_from_sensor` in the same seven values, or None if the two are not connected."""
        base, sensor = base.lstrip("/"), sensor.lstrip("/")
        if sensor in self._parents and self._parents[sensor][0] == base:
            return self._parents[sensor][1]  # Unrounded, so a replay matches its recording.
        above_base, above_sensor = self._ancestors(base), self._ancestors(sensor)
        for frame, frame_from_sensor in above_sensor.items():
            if frame in above_base:
                pose = poses.invert(above_base[frame]) @ frame_from_sensor
                return tuple(poses.to_xyz_quat(pose).tolist())
        return None

    def _ancestors(self, frame: str) -> dict[str, Pose]:
        found = {frame: np.eye(4)}
        while frame in self._parents and self._parents[frame][0] not in found:
            parent, values = self._parents[frame]
            found[parent] = poses.from_xyz_quat(values) @ found[frame]
            frame = parent
        return found
