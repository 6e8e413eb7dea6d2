"""Spreads what the fixes do to the map over the metres that follow, so that no pose jumps."""

import numpy as np

from catslam_ros.arrays import Array, Growing, Pose
from catslam_ros.geometry.poses import from_motion

MAX_SHIFT = 0.1
MAX_TURN_RAD_PER_M = 0.005
"""Of the robot's pose, for each metre driven. Both exceed the drift of poor odometry."""
MIN_STEP_M = 0.05


class Easing:
    """How far each keyframe is shown from where the graph has it: a shift, and a turn.

    All fade together, so the robot's pose keeps to the map around it.
    """

    def __init__(self) -> None:
        self._offsets = Growing(float, 4)
        """By node, as they were when `_share` was 1."""
        self._robot = np.zeros(4)
        self._share = 0.0

    @property
    def is_active(self) -> bool:
        return self._share > 0

    def hold(self, before: Pose, after: Pose, robot_before: Pose, robot_after: Pose) -> None:
        """The graph's poses have changed, and are to be shown where they were."""
        offsets = _offsets(self.eased(before), after)
        self._robot = _offsets(self.robot(robot_before)[None], robot_after[None])[0]
        self._offsets = Growing(float, 4)
        self._offsets.add(len(offsets))[:] = offsets
        self._share = 1.0

    def advance(self, step: Array | None, nodes: int) -> None:
        """The robot has moved so far in the map, or has lost its way. The graph has `nodes`."""
        if not self.is_active:
            return
        if step is None:
            self._robot[:] = 0
            step = np.zeros(3)
        swing = complex(*step[:2]) * (np.exp(1j * self._share * self._robot[3]) - 1) / self._share
        self._robot[:2] += swing.real, swing.imag
        self._offsets.add(max(nodes - len(self._offsets), 0))[:] = self._robot
        step_m = max(float(np.linalg.norm(step)), MIN_STEP_M)
        left_m = max(
            float(np.linalg.norm(self._robot[:3])) / MAX_SHIFT,
            abs(self._robot[3]) / MAX_TURN_RAD_PER_M,
        )
        self._share = max(self._share - step_m / max(left_m, 1e-9), 0.0)

    def eased(self, poses: Pose) -> Pose:
        """Of all the nodes."""
        return _applied(poses, self._share * self._offsets.rows) if self.is_active else poses

    def robot(self, pose: Pose) -> Pose:
        return _applied(pose[None], self._share * self._robot[None])[0] if self.is_active else pose


def _offsets(shown: Pose, poses: Pose) -> Array:
    turns = shown[:, :3, :3] @ poses[:, :3, :3].swapaxes(1, 2)
    yaws_rad = np.arctan2(turns[:, 1, 0], turns[:, 0, 0])
    return np.column_stack([shown[:, :3, 3] - poses[:, :3, 3], yaws_rad])


def _applied(poses: Pose, offsets: Array) -> Pose:
    moved = poses.copy()
    turns = from_motion(np.pad(offsets[:, 3:], ((0, 0), (5, 0))))
    moved[:, :3, :3] = turns[:, :3, :3] @ poses[:, :3, :3]
    moved[:, :3, 3] += offsets[:, :3]
    return moved
