"""What darkness does: lamps take over from the sun, and the camera strains."""

import cv2
import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.simulation.props import GLOBE

STREET_LAMP, HEADLAMP = 14.0, 2.5
"""A lamp's light on a surface that faces it from one metre, as a share of daylight."""
LAMPS_IN_REACH = 6
NOISE_GAIN = 5.0
BLUR_RAD = 0.003
"""Of a long exposure on a moving robot, and of a wide aperture."""
GLARE_RAD, GLARE_SHARE = 0.03, 0.5


def lamps(solids: Array, origin: Array, darkness: float) -> Array:
    """Rows of x, y, z and power: a lamp on the robot, and the street lamps nearest to it."""
    if not darkness:
        return np.zeros((0, 4))
    globes = solids[solids["tone"] == GLOBE.tone]
    places = np.column_stack([globes["x"], globes["y"], globes["z"]])
    nearest = places[np.argsort(np.linalg.norm(places - origin, axis=1))[:LAMPS_IN_REACH]]
    powers = darkness * np.array([HEADLAMP] + [STREET_LAMP] * len(nearest))
    return np.column_stack([np.vstack([origin, nearest]), powers])


def blurred(values: Array, pixel_rad: float, darkness: float) -> Array:
    """The image's brightness with blur, and with glare around whatever is overexposed."""
    glare = cv2.GaussianBlur(np.maximum(values - 255, 0), (0, 0), GLARE_RAD / pixel_rad)
    soft = cv2.GaussianBlur(values, (0, 0), darkness * BLUR_RAD / pixel_rad)
    return np.asarray(soft + np.float32(darkness * GLARE_SHARE) * glare)
