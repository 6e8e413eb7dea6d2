"""Verification across a change of light, where corresponding patches say what lies where.

Between day and night few corners win a search of the whole image. Among the few that lie in
corresponding patches, many more do.
"""

import numpy as np

from catslam_ros.appearance import hamming
from catslam_ros.appearance.patch_matching import cells
from catslam_ros.appearance.roll import level_from_image
from catslam_ros.arrays import Array
from catslam_ros.geometry import poses
from catslam_ros.geometry.camera import bearings_in_base
from catslam_ros.records.keyframes import Keyframe, Landmarks
from catslam_ros.verification.visual.two_view import commonest_turn

REACH_PATCHES = 1.5
"""A corner belongs to every patch whose centre is within so many patch widths."""


class Guide:
    """The corresponding patches of two calibrated keyframes, as bearings in their base frames."""

    def __init__(self, query: Keyframe, match: Keyframe, pairs: Array) -> None:
        self._sides = _bearings(query, pairs[:, 0]), _bearings(match, pairs[:, 1])

    @property
    def turn_rad(self) -> float:
        """The query's heading in the match's frame, if the scene is far."""
        return commonest_turn(self._sides[0][0], self._sides[1][0])

    @property
    def parallax_rad(self) -> float:
        """The typical shift of a patch that the turn does not explain."""
        turned = self._sides[0][0] @ poses.from_planar(0, 0, self.turn_rad)[:3, :3].T
        return float(np.median(np.linalg.norm(turned - self._sides[1][0], axis=1)))

    def match_features(self, query: Keyframe, match: Keyframe) -> tuple[Array, Array]:
        ours, theirs = (
            bearings_in_base(end.rig, end.features.cameras, end.features.pixels)
            for end in (query, match)
        )
        allowed = self._allowed(ours, theirs)
        return hamming.match(
            query.features.descriptors, match.features.descriptors, allowed=allowed
        )

    def match_landmarks(self, query: Landmarks, match: Landmarks) -> tuple[Array, Array]:
        allowed = self._allowed(query.bearings(), match.bearings())
        return hamming.match(query.descriptors, match.descriptors, allowed=allowed)

    def _allowed(self, *directions: Array) -> Array:
        """Which of the query's directions share a pair of patches with which of the match's."""
        ours, theirs = (
            (rays @ centres.T > np.cos(REACH_PATCHES * width_rad)).astype(np.float32)
            for rays, (centres, width_rad) in zip(directions, self._sides, strict=True)
        )
        return np.asarray(ours @ theirs.T > 0)


def _bearings(keyframe: Keyframe, patches: Array) -> tuple[Array, Array]:
    """The unit ray through the centre of each patch, and the angle that the patch spans."""
    assert keyframe.patches
    grids = keyframe.patches.grids
    rig = keyframe.rig
    cameras, rows, columns = cells(grids)[patches].T
    sizes_px = np.divide([(camera.width, camera.height) for camera in rig], np.flip(grids, 1))
    pixels = (np.column_stack([columns, rows]) + 0.5) * sizes_px[cameras] - 0.5
    for number, roll_deg in enumerate(keyframe.rolls_deg):  # The model saw the image turned level.
        back = level_from_image(rig[number].width, rig[number].height, -roll_deg)
        pixels[cameras == number] = pixels[cameras == number] @ back[:, :2].T + back[:, 2]
    widths_rad = (sizes_px / [camera.focal_px for camera in rig]).max(axis=1)
    return bearings_in_base(rig, cameras, pixels), widths_rad[cameras]
