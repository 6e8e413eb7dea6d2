"""Holds a camera's images after a change of size, until its CameraInfo has followed."""

from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

from catslam_ros.sensors.decoding import ImageDecoder, UnfittingImageError

PATIENCE_TICKS = 15


class InfoWait:
    """A queue in front of one camera's decoder. While its size stays, nothing waits in it."""

    def __init__(
        self, cameras: Sequence[ImageDecoder], decode: Callable[[Sequence[Any], bool], None]
    ) -> None:
        """`decode` takes a group of their messages, and `may_wait` as `Stream.decode` does."""
        self._cameras = cameras
        self._decode = decode
        self._held: deque[Sequence[Any]] = deque()
        self._waited_ticks = 0

    def add(self, group: Sequence[Any]) -> None:
        self._held.append(group)
        self._release()

    def tick(self) -> None:
        self._waited_ticks += bool(self._held)
        self._release()

    def _release(self) -> None:
        while self._held:
            group = self._held.popleft()
            try:
                self._decode(group, self._waited_ticks < PATIENCE_TICKS)
            except UnfittingImageError:
                self._held.appendleft(group)
                return
            if not any(camera.is_unfitting for camera in self._cameras):
                self._waited_ticks = 0
