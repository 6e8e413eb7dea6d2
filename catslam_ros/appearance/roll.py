"""The angle at which a camera's image is described, so that a rolled view matches a level one.

A roll is the direction in the image of a level camera's rows, clockwise from the image's own.
"""

from collections import defaultdict
from collections.abc import Sequence

import cv2
import numpy as np

from catslam_ros.appearance import thumbnails
from catslam_ros.appearance.edge_roll import look_level
from catslam_ros.arrays import Array, Image
from catslam_ros.geometry.camera import Camera
from catslam_ros.records.keyframes import Keyframe

SAME_DIRECTION = np.cos(np.radians(35))
MIN_ROLL_DEG = 60.0
"""A pitched camera on level ground appears to roll by less than this as its robot turns."""


class RollReference:
    """A record of the attitudes, by odometry, in which one camera first looked each way.

    A hand-held or flying camera may come back to a floor upside down, which no edge can tell.
    """

    def __init__(self) -> None:
        self._attitudes = np.zeros((0, 3, 3))

    def roll_deg(self, odom_from_optical: Array, by_edges_deg: float = 0.0) -> float:
        """The roll from the first such view if that is large, and otherwise `by_edges_deg`."""
        cosines = self._attitudes[:, :, 2] @ odom_from_optical[:, 2]
        if cosines.max(initial=-1) < SAME_DIRECTION:
            optical_from_level = np.eye(3)
            optical_from_level[:2] = cv2.getRotationMatrix2D((0, 0), -by_edges_deg, 1)
            attitude = odom_from_optical @ optical_from_level
            self._attitudes = np.concatenate([self._attitudes, [attitude]])
            return by_edges_deg
        x, y, _ = self._attitudes[np.argmax(cosines >= SAME_DIRECTION), :, 0] @ odom_from_optical
        roll_deg = float(np.degrees(np.arctan2(y, x)))
        return roll_deg if abs(roll_deg) >= MIN_ROLL_DEG else by_edges_deg


def has_horizon(camera: Camera) -> bool:
    """Whether a roll turns its image as a whole, away from a level that edges can show."""
    return camera.model != "panorama" and not camera.is_vertical


def level_from_image(width: int, height: int, roll_deg: float) -> Array:
    """The 2x3 matrix that turns an image's pixels level, about its middle."""
    return cv2.getRotationMatrix2D(((width - 1) / 2, (height - 1) / 2), roll_deg, 1)


def levelled(
    image: Image, mask: Array | None, roll_deg: float | None
) -> tuple[Image, Array | None]:
    """The image turned level, and a mask that also hides the corners that it then lacks."""
    if not roll_deg:
        return image, mask
    size = image.shape[::-1]
    turn = level_from_image(size[0], size[1], roll_deg)
    hidden = cv2.resize(np.zeros((1, 1), np.uint8) if mask is None else mask.astype(np.uint8), size)
    hidden = cv2.warpAffine(hidden, turn, size, flags=cv2.INTER_NEAREST, borderValue=(1,))
    return cv2.warpAffine(image, turn, size, borderMode=cv2.BORDER_REPLICATE), hidden > 0


def were_left_rolled(keyframes: Sequence[Keyframe]) -> bool:
    """Of a sample of a map with no stored roll: whether a camera was rolled all the same.

    Earlier releases made such maps, and a view that is turned level would not match them.
    """
    views = defaultdict[int, list[Image]](list)
    for keyframe in keyframes:
        for number, view in enumerate(thumbnails.decode(keyframe)):
            if has_horizon(keyframe.rig[number]):
                views[number].append(view)
    return not all(map(look_level, views.values()))
