"""What a camera that looks up into an equiangular mirror sees of the simulated office."""

import cv2
import numpy as np

from catslam_ros.geometry.camera import Camera
from support.rendered import drive, true_pose

CENTRE_PX, RADII_PX, ELEVATIONS_DEG = (331.0, 236.5), (70.0, 225.0), (-45.0, 15.0)
MOUNT = (0.0, 0.0, 1.0, -0.5, 0.5, -0.5, 0.5)


def view(camera, frame=40):
    return drive("indoor").world.image(camera, true_pose("indoor", frame), 0.0, frame)


def mirror_image(frame=40):
    """The top of the image is the robot's front. Seen from below, its right is the robot's left."""
    rows, columns = np.mgrid[:480, :640]
    forward, left = CENTRE_PX[1] - rows, columns - CENTRE_PX[0]
    radius_px = np.hypot(forward, left)
    elevation = np.radians(np.interp(radius_px, RADII_PX, ELEVATIONS_DEG))
    focal_px = 500 / np.pi
    sphere = Camera(1000, 200, "panorama", (focal_px, focal_px), (499.5, 60.0), mount=MOUNT)
    x, y = 499.5 - focal_px * np.arctan2(left, forward), 60 - focal_px * elevation
    image = cv2.remap(
        view(sphere, frame), np.float32(x), np.float32(y), cv2.INTER_LINEAR,
        borderMode=cv2.BORDER_WRAP,
    )  # fmt: skip
    black = np.random.default_rng(frame).integers(2, 12, image.shape, np.uint8)
    return np.where((radius_px > RADII_PX[0]) & (radius_px < RADII_PX[1]), image, black)
