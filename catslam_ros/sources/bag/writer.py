"""Writes an mcap bag, on the topics and in the frames that `catslam replay` uses."""

from collections.abc import Iterable
from pathlib import Path

from rosbags import interfaces as ros
from rosbags.rosbag2 import StoragePlugin, Writer

from catslam_ros.formats.drafts import drafted_folder
from catslam_ros.records.events import Event, Sensors
from catslam_ros.sensors.encoding import serialise, typestore
from catslam_ros.sensors.kinds.table import kind_of, layout_of

METADATA_FILE = "metadata.yaml"


def write_bag(path: Path, sensors: Sensors, events: Iterable[Event]) -> None:
    connections: dict[str, ros.Connection] = {}
    layout = layout_of(sensors, is_compact=True)
    with (
        drafted_folder(path, METADATA_FILE) as draft,
        # Version 9 spells QoS in a way that releases before Jazzy cannot read.
        Writer(draft, version=8, storage_plugin=StoragePlugin.MCAP) as writer,
    ):
        for event in events:
            first = [] if connections else [("tf_static", layout.fixed_mounts(event.stamp_ns))]
            for topic, message in [*first, *kind_of(event).encode(event, layout)]:
                if topic not in connections:
                    connections[topic] = writer.add_connection(
                        f"/{topic}",
                        message.__msgtype__,
                        typestore=typestore(),
                        offered_qos_profiles=[_qos(topic)],
                    )
                writer.write(connections[topic], event.stamp_ns, serialise(message))


def _qos(topic: str) -> ros.Qos:
    """`ros2 bag play` publishes with this, so the mounts reach a node that starts late."""
    kept = ros.QosDurability.TRANSIENT_LOCAL if topic == "tf_static" else ros.QosDurability.VOLATILE
    unset = ros.QosTime(0, 0)
    return ros.Qos(
        ros.QosHistory.KEEP_LAST, 10, ros.QosReliability.RELIABLE, kept,
        unset, unset, ros.QosLiveliness.AUTOMATIC, unset, False,
    )  # fmt: skip
