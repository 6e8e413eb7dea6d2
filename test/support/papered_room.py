"""A box of a room, papered all over with one picture, and a camera that is driven through it."""

import cv2
import numpy as np

from catslam_ros.geometry import poses
from catslam_ros.geometry.camera import LOOKING_FORWARD, Camera

LOOKING_UP = (0, 0, 0, 0, 0, 0, 1)
LOOKING_DOWN = (0, 0, 0, 1, 0, 0, 0)
STEP_NS = 500_000_000


def lens(mount=LOOKING_FORWARD):
    return Camera(320, 240, "pinhole", (200.0, 200.0), (159.5, 119.5), mount=mount)


def blotches(size=1500):
    rng = np.random.default_rng(0)
    layers = (rng.normal(128, 60, (size // grain,) * 2).astype("f4") for grain in (4, 10, 25))
    return np.mean([cv2.resize(layer, (size, size), None, 0, 0, 2) for layer in layers], axis=0)


class PaperedRoom:
    """A renderer of the inside of a box that reaches `reach_m` from the origin along each axis."""

    def __init__(self, paper, reach_m, px_per_m=80):
        self._paper, self._reach_m, self._px_per_m = paper, np.array(reach_m), px_per_m
        self._rng = np.random.default_rng(0)

    def _cast(self, camera, world_from_base):
        """The camera's pose, each pixel's ray, and how far that runs to the faces on each axis."""
        pose = world_from_base @ camera.base_from_camera
        pixels = np.mgrid[: camera.width, : camera.height].T.reshape(-1, 2)
        rays = camera.bearings(pixels) @ pose[:3, :3].T + 1e-9
        return pose, rays, (np.sign(rays) * self._reach_m - pose[:3, 3]) / rays

    def depths_m(self, camera, world_from_base):
        """Exact, and along the optical axis."""
        pose, rays, ranges = self._cast(camera, world_from_base)
        depths_m = ranges.min(axis=1) * (rays @ pose[:3, 2])
        return depths_m.reshape(camera.height, camera.width).astype("f4")

    def image(self, camera, world_from_base):
        pose, rays, ranges = self._cast(camera, world_from_base)
        x, y, z = (pose[:3, 3] + ranges.min(axis=1, keepdims=True) * rays).T
        # The walls are one strip of the paper, in rows of its own.
        face, (long, wide, _) = ranges.argmin(axis=1), self._reach_m
        along = np.where(face == 0, y + np.sign(x) * wide, x + np.sign(y) * long)
        spots = np.where(face == 2, [x, y], [along, -z + 2 * self._reach_m[2] * (face - 0.5)])
        u, v = (self._px_per_m * spots + np.array(self._paper.shape)[::-1, None] / 2).astype("f4")
        shape = camera.height, camera.width
        seen = cv2.remap(self._paper, u.reshape(shape), v.reshape(shape), cv2.INTER_LINEAR)
        return np.clip(seen + self._rng.normal(0, 1.5, shape), 0, 255).astype(np.uint8)


def route(corners, step_m=0.4, turn_rad=0.3):
    """The poses of a robot that drives from corner to corner, and turns on the spot at each."""
    path, corners = [], np.array(corners, float)
    headings = np.unwrap(np.arctan2(*np.diff(corners, axis=0).T[::-1]))
    for start, end, last, yaw in zip(
        corners, corners[1:], [headings[0], *headings], headings, strict=False
    ):
        turns = np.linspace(last, yaw, int(abs(yaw - last) / turn_rad), endpoint=False)
        steps = np.linspace(start, end, int(np.linalg.norm(end - start) / step_m), endpoint=False)
        path += [(*start, part) for part in turns] + [(*place, yaw) for place in steps]
    return np.array([poses.from_planar(*pose) for pose in path])
