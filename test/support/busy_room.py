"""A papered hall with a person in it or a polished floor, seen by a depth or a stereo camera."""

from dataclasses import replace

import cv2
import numpy as np

from catslam_ros.geometry import poses
from catslam_ros.geometry.camera import LOOKING_FORWARD
from catslam_ros.geometry.stereo import StereoCamera
from support import depth_room
from support.papered_room import PaperedRoom, blotches

REACH_M = 5.0, 2.0, 0.6
DEPTH = depth_room.CAMERA
_RIGHT = replace(depth_room.LENS, mount=(0, -0.08, 0, *LOOKING_FORWARD[3:]))
STEREO = StereoCamera(depth_room.LENS, _RIGHT)
_UNDER_FLOOR = poses.compose(np.diag([1.0, 1, -1]), (0, 0, -2 * REACH_M[2]))


class BusyRoom(PaperedRoom):
    """`sheen` is the share of the floor's brightness that is a reflection."""

    def __init__(self, sheen=0.0):
        super().__init__(blotches(), REACH_M, px_per_m=50)
        self._sheen = sheen

    def frame(self, camera, pose, person=None):
        """Two images, or one with its depth. A `person` is a board: its x, y and width."""
        image, depths_m = self._view(camera.left, pose, person)
        if camera is STEREO:
            return image, self._view(camera.right, pose, person)[0]
        return image, (1 / (1 / depths_m + self._rng.normal(0, 0.002, image.shape))).astype("f4")

    def _view(self, lens, pose, person):
        image, depths_m = self.image(lens, pose).astype("f4"), self.depths_m(lens, pose)
        eye, rays, ranges = self._cast(lens, pose)
        if self._sheen:
            floor = ((ranges.argmin(axis=1) == 2) & (rays[:, 2] < 0)).reshape(image.shape)
            image[floor] += self._sheen * (self.image(lens, _UNDER_FLOOR @ pose) - image)[floor]
        if person:
            x_m, y_m, width_m = person
            reach_m = ((x_m - eye[0, 3]) / rays[:, 0]).reshape(image.shape)
            _, y, z = (eye[:3, 3] + reach_m.reshape(-1, 1) * rays).T.reshape(3, *image.shape)
            ahead_m = reach_m * (rays @ eye[:3, 2]).reshape(image.shape)
            hit = (np.abs(y - y_m) < width_m / 2) & (ahead_m < depths_m)
            spots = (150 * np.array([y - y_m, z]) + 400).astype("f4")
            cloth = cv2.remap(self._paper, *spots, cv2.INTER_LINEAR)
            image[hit] = (cloth + self._rng.normal(0, 1.5, image.shape))[hit]
            depths_m[hit] = ahead_m[hit]
        return image.clip(0, 255).astype(np.uint8), depths_m
