"""The CameraInfo messages of one topic, of which a camera has one for each of its resolutions."""

from typing import TypeAlias

from catslam_ros.geometry.stereo_info import CameraInfo
from catslam_ros.sensors import topic_names

Size: TypeAlias = tuple[int, int]
"""Width and height."""


class CameraInfos:
    """A calibration for each size of image. Size pairs the two, so either may arrive first."""

    def __init__(self, keeps_first: bool = False) -> None:
        """A bag keeps its first of each size, and a live topic its last."""
        self._keeps_first = keeps_first
        self._by_size: dict[Size | None, CameraInfo] = {}
        """Under None is one of any size, which may be uncalibrated."""

    def add(self, info: CameraInfo) -> None:
        for size in None, *(info.sizes if info.k[0] else ()):
            if not (self._keeps_first and size in self._by_size):
                self._by_size[size] = info

    def fits(self, size: Size) -> bool:
        return size in self._by_size

    def best(self, size: Size) -> CameraInfo | None:
        """One that fits, or else any, so that an error can say what it is for."""
        return self._by_size.get(size) or self._by_size.get(None)


def as_sent(info: CameraInfo | None, size: Size, topic: str, where: str) -> CameraInfo | None:
    """The calibration of the images on `topic`: binned, cropped or rectified."""
    if info is None or not info.k[0]:
        return None
    info = info.fitted(*size, where)
    return info.rectified() if topic_names.is_rectified(topic) else info
