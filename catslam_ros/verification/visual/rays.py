"""Features as rays in the base frame, so that one geometry serves every lens and rig."""

from dataclasses import dataclass

import numpy as np

from catslam_ros.appearance.features import pixel_angle_rad
from catslam_ros.arrays import Array
from catslam_ros.geometry.camera import Rig, bearings_in_base
from catslam_ros.records.keyframes import Features

SECTOR_HALF_WIDTH_RAD = np.radians(55)


@dataclass(frozen=True, eq=False)
class Rays:
    """Feature bearing rays, as origins and directions in the base frame."""

    origins: Array
    directions: Array
    pixel_rad: float
    """The angle of one pixel, at the size at which the features were found."""

    @classmethod
    def of(cls, features: Features, rig: Rig) -> "Rays":
        centres = np.array([camera.base_from_camera[:3, 3] for camera in rig])
        directions = bearings_in_base(rig, features.cameras, features.pixels)
        return cls(centres.take(features.cameras, axis=0), directions, pixel_angle_rad(rig[0]))

    def __getitem__(self, rows: Array) -> "Rays":
        return Rays(self.origins[rows], self.directions[rows], self.pixel_rad)


def sectors(directions: Array, least: int) -> list[tuple[Array, Array]]:
    """Cover rays with virtual pinhole cameras, since OpenCV's solvers take nothing else.

    Gives the rows in each camera and its rotation `camera_from_base`, fullest first.
    """
    found = []
    left = np.arange(len(directions))
    while len(left) >= least:
        near = directions[left[::4]] @ directions[left].T > np.cos(SECTOR_HALF_WIDTH_RAD)
        centre = int(near.sum(axis=1).argmax())
        inside, axis = near[centre], directions[left[4 * centre]]
        if inside.sum() < least:
            break
        right = np.cross(axis, np.eye(3)[np.abs(axis).argmin()])
        right /= np.linalg.norm(right)
        found.append((left[inside], np.array([right, np.cross(axis, right), axis])))
        left = left[~inside]
    return found


def project(directions: Array, camera_from_base: Array) -> Array:
    """Image coordinates at unit focal length. Rays from behind land far outside."""
    turned = directions @ camera_from_base.T
    return np.asarray(turned[:, :2] / np.maximum(turned[:, 2:], 0.05))
