"""A keyframe's thumbnail: the rig's images, small and side by side."""

from collections.abc import Sequence

import cv2
import numpy as np

from catslam_ros.arrays import Image
from catslam_ros.records.keyframes import Keyframe

THUMBNAIL_AREA_PX = 240 * 140


def small_views(images: Sequence[Image]) -> list[Image]:
    """Each camera's part of the thumbnail."""
    aspects = [image.shape[1] / image.shape[0] for image in images]
    height = max(1, round(np.sqrt(THUMBNAIL_AREA_PX / sum(aspects))))
    return [
        cv2.resize(image, (max(1, round(height * aspect)), height))
        for image, aspect in zip(images, aspects, strict=True)
    ]


def encode(views: Sequence[Image]) -> bytes:
    return bytes(cv2.imencode(".jpg", np.hstack(views), [cv2.IMWRITE_JPEG_QUALITY, 60])[1])


def decode(keyframe: Keyframe) -> list[Image]:
    """Each camera's part, or none if the thumbnail is absent or corrupt."""
    file = np.frombuffer(keyframe.thumbnail, np.uint8)
    if not len(file) or (picture := cv2.imdecode(file, cv2.IMREAD_GRAYSCALE)) is None:
        return []
    widths = [round(len(picture) * camera.width / camera.height) for camera in keyframe.rig]
    return np.split(picture, np.cumsum(widths, dtype=int), axis=1)[:-1]
