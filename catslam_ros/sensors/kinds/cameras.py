"""A rig of cameras, a stereo camera and a depth camera."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

from catslam_ros.geometry import poses
from catslam_ros.records.events import DepthFrame, Frame, PairFrame, StereoFrame
from catslam_ros.records.keyframes import Keyframe
from catslam_ros.sensors.blindness import BlindnessTest
from catslam_ros.sensors.buffers import LatestBuffer
from catslam_ros.sensors.depth_units import in_millimetres
from catslam_ros.sensors.encoding import IMAGE, Layout, Outgoing
from catslam_ros.sensors.kinds.kind import Context, Input, Kind, Reading
from catslam_ros.sensors.pairing import DEPTH_WINDOW, RIG_WINDOW, TOLERANCE_NS
from catslam_ros.verification.visual import stereo

IMAGES = IMAGE, "sensor_msgs/msg/CompressedImage"
MAX_FRAMES, MAX_PAIRS = 40, 100
"""How many wait for the other sensors."""


class _FrameBuffer(LatestBuffer[Frame]):
    """It blanks images that show only the sensor's noise, which would match in any dark."""

    def __init__(self) -> None:
        super().__init__(MAX_FRAMES)
        self._tests = defaultdict[int, BlindnessTest](BlindnessTest)

    def add(self, event: Frame) -> str:
        images = tuple(
            0 * image if self._tests[camera].add(image) else image
            for camera, image in enumerate(event.images)
        )
        return super().add(replace(event, images=images))


def _decode_rig(reading: Reading) -> Frame:
    stamp_ns = reading.stamps_ns[0]
    lags_ns = [ns - stamp_ns if ns < stamp_ns - TOLERANCE_NS else 0 for ns in reading.stamps_ns]
    return Frame(
        stamp_ns,
        tuple(reading.images),
        colours=tuple(reading.colours),
        mounts=tuple(reading.mounts),
        lags_ns=tuple(lags_ns) if any(lags_ns) else (),
    )


def _decode_stereo(reading: Reading) -> StereoFrame:
    left, right = reading.images
    stamp_ns = reading.stamps_ns[0]
    return StereoFrame(stamp_ns, left, right, colour=reading.colours[0], mount=reading.mounts[0])


def _decode_depth(reading: Reading) -> DepthFrame:
    (image, depth_m) = reading.images
    (stamp_ns, depth_ns) = reading.stamps_ns
    lag_ns = depth_ns - stamp_ns
    colour = reading.colours[0]
    return DepthFrame(stamp_ns, image, depth_m, lag_ns, colour=colour, mount=reading.mounts[0])


def _encode_rig(frame: Frame, layout: Layout) -> Iterator[Outgoing]:
    if not layout.cameras:
        return
    yield from layout.moved(frame.stamp_ns, layout.cameras, frame.mounts)
    images = frame.coloured() if layout.sensors.lasers and not layout.is_compact else frame.images
    for name, image, stamp_ns in zip(layout.cameras, images, frame.stamps_ns, strict=True):
        if name not in layout.pair:  # A depth camera's image went with its depth.
            yield from layout.image(name, image, stamp_ns)


def _encode_left(pair: PairFrame, layout: Layout, in_colour: bool) -> Iterator[Outgoing]:
    yield from layout.moved(pair.stamp_ns, layout.pair, [pair.mount])
    image = pair.left_frame().coloured()[0] if in_colour and not layout.is_compact else pair.left
    yield from layout.image(layout.pair[0], image, pair.stamp_ns)


def _encode_stereo(pair: StereoFrame, layout: Layout) -> Iterator[Outgoing]:
    yield from _encode_left(pair, layout, layout.sensors.left_is_rig or not layout.sensors.lasers)
    yield from layout.image(layout.pair[1], pair.right, pair.stamp_ns)


def _encode_depth(pair: DepthFrame, layout: Layout) -> Iterator[Outgoing]:
    yield from _encode_left(pair, layout, in_colour=True)
    depth = in_millimetres(pair.depth_m) if layout.is_compact else pair.depth_m
    # Empty depth is sent with no pixels, so that it is not paired in place of real depth nearby.
    depth = depth if layout.is_compact or depth.any() else depth[:0, :0]
    yield from layout.image(layout.pair[1], depth, pair.stamp_ns + pair.lag_ns)


def _attach_landmarks(keyframe: Keyframe, _: object, context: Context) -> Keyframe:
    """It uses the context's pair, which has its masks."""
    camera = context.sensors.stereo
    pair = context.pair
    if camera is None or pair is None:
        return keyframe
    is_simultaneous = pair.stamp_ns == keyframe.stamp_ns
    then = keyframe.odom_from_base if is_simultaneous else context.track.at(pair.stamp_ns)
    if then is None:
        return keyframe
    features = keyframe.features
    if not (is_simultaneous and context.sensors.left_is_rig):
        features = context.extractor.extract([pair.left], pair.masks[:1])
    keyframe_from_then = poses.invert(keyframe.odom_from_base) @ pair.carrier_at(then, camera.left)
    return replace(keyframe, landmarks=stereo.measure(camera, pair, features, keyframe_from_then))


_INPUTS = tuple(map(Input, IMAGES))
_PAIRS = partial(LatestBuffer[Any], MAX_PAIRS)
RIG = Kind("frames", Frame, _INPUTS, _decode_rig, _encode_rig, None, _FrameBuffer, RIG_WINDOW)
"""The word_quantiser stage itself gives a keyframe the words of these images."""
STEREO: Kind[Any] = Kind(
    "stereo", StereoFrame, _INPUTS, _decode_stereo, _encode_stereo, _attach_landmarks, _PAIRS
)
DEPTH: Kind[Any] = Kind(
    "depth",
    DepthFrame,
    _INPUTS,
    _decode_depth,
    _encode_depth,
    _attach_landmarks,
    _PAIRS,
    DEPTH_WINDOW,
)
