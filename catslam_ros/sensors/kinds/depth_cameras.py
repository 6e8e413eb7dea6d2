"""Further depth cameras, which only draw the map. Each gives a keyframe its last image."""

from collections import defaultdict, deque
from collections.abc import Iterator

import numpy as np

from catslam_ros.records.events import DepthImage
from catslam_ros.sensors.buffers import Buffer
from catslam_ros.sensors.depth_units import in_millimetres
from catslam_ros.sensors.encoding import Layout, Outgoing
from catslam_ros.sensors.kinds.cameras import IMAGES, MAX_PAIRS
from catslam_ros.sensors.kinds.kind import Input, Kind, Reading

MAX_AGE_NS = 10**9
"""The odometry places an image at its own stamp, so a slow or a late camera still serves."""


class _LatestOfEach(Buffer[DepthImage]):
    """Each camera's last image up to the frame in hand, and those that are ahead of it."""

    def __init__(self) -> None:
        super().__init__()
        self._by_sensor = defaultdict[str, deque[DepthImage]](lambda: deque(maxlen=MAX_PAIRS))

    def add(self, event: DepthImage) -> str:
        images = self._by_sensor[event.sensor]
        while images and images[-1].stamp_ns >= event.stamp_ns:
            images.pop()
        images.append(event)
        return ""

    def advance(self, stamp_ns: int) -> None:
        for images in self._by_sensor.values():
            while len(images) > 1 and images[1].stamp_ns <= stamp_ns:
                images.popleft()

    def take(self, stamp_ns: int) -> list[DepthImage]:
        """In no fixed order. An image may serve several frames."""
        self.advance(stamp_ns)
        oldest = (images[0] for images in self._by_sensor.values())
        return [image for image in oldest if 0 <= stamp_ns - image.stamp_ns <= MAX_AGE_NS]


def _decode(reading: Reading) -> DepthImage:
    assert reading.view
    return DepthImage(reading.stamps_ns[0], reading.sensor, reading.view)


def _encode(image: DepthImage, layout: Layout) -> Iterator[Outgoing]:
    if (view := image.view()) is None:
        # It is sent with no pixels, so that an earlier one is not used in its place.
        yield layout.pixels(image.sensor, np.zeros((0, 0), np.float32), image.stamp_ns)
        return
    if image.sensor in layout.moving:
        yield from layout.moved(image.stamp_ns, [image.sensor], [view.lens.mount])
    depth = in_millimetres(view.depth_m) if layout.is_compact else view.depth_m
    yield from layout.image(image.sensor, depth, image.stamp_ns, view.lens)


DEPTH_CAMERA = Kind(
    "depth_camera",
    DepthImage,
    tuple(map(Input, reversed(IMAGES))),
    _decode,
    _encode,
    buffer=_LatestOfEach,
    topic="depth_camera_{}/depth/image_raw",
    is_awaited_live=False,
)
"""The word_quantiser stage itself passes these on to the mapper. `ros.depth` names them."""
