"""What the rest of the package needs to know about one kind of sensor."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Generic, NamedTuple

from catslam_ros.arrays import Array
from catslam_ros.odometry.track import OdometryTrack
from catslam_ros.records.events import Colour, DepthView, Frame, PairFrame, Sensors
from catslam_ros.records.keyframes import Keyframe
from catslam_ros.sensors.buffers import Buffer, E
from catslam_ros.sensors.encoding import Layout, Outgoing
from catslam_ros.sensors.frames import IDENTITY, Mount
from catslam_ros.sensors.pairing import TRIGGERED, Window

if TYPE_CHECKING:  # Its kernels would cost memory in each node that only reads odometry.
    from catslam_ros.appearance.features import FeatureExtractor


class Input(NamedTuple):
    """One type of message that a kind of sensor may send."""

    type: str
    setting: str = ""
    """The list in `RosConfig` that names such topics. With none, it is the kind's `topic`."""
    queue_length: int = 200


class Reading(NamedTuple):
    """What one sensor sent for one instant. Each field but the first has an item for each topic."""

    sensor: str
    messages: Sequence[Any]
    """From a bag or from rclpy, which have the same fields."""
    stamps_ns: Sequence[int]
    mounts: Sequence[Mount | None] = (IDENTITY,)
    """`base_from_sensor` at the stamp. A camera's is None unless it is on a moving joint."""
    images: Sequence[Array] = ()
    colours: Sequence[Colour | None] = ()
    view: Callable[[], DepthView | None] | None = None
    """In place of the mounts and the images, for a device that is decoded only on demand."""


class Context(NamedTuple):
    """What else is known while a keyframe is made."""

    sensors: Sensors
    frame: Frame
    pair: PairFrame | None
    track: OdometryTrack
    """Empty unless the odometry is metric."""
    extractor: "FeatureExtractor"


@dataclass(frozen=True, eq=False)
class Kind(Generic[E]):
    """An entry of the table of sensor kinds."""

    name: str
    event: type[E]
    inputs: tuple[Input, ...]
    """A device's `encode` writes the last."""
    decode: Callable[[Reading], E]
    """It raises a `CatslamError` for a message that cannot be used."""
    encode: Callable[[E, Layout], Iterator[Outgoing]]
    attach: Callable[[Keyframe, list[E], Context], Keyframe] | None = None
    """Gives a keyframe what the events in `buffer` measured. It is not called with none."""
    buffer: Callable[[], Buffer[E]] = Buffer
    window: Window = TRIGGERED
    """How the stamps of a sensor with several topics must agree."""
    topic: str = ""
    """Makes it a kind of `Device`, which is replayed on this topic, with `{}` for its number."""
    is_awaited_live: bool = True
    """If not, a live frame takes what has come, and only a replay waits."""

    @property
    def types(self) -> list[str]:
        return [each.type for each in self.inputs]
