"""What keeps DDS from losing messages: room for a burst of images, and a wait for discovery."""

import os
import re
from collections.abc import Set
from pathlib import Path

from rclpy.node import Node
from rclpy.publisher import Publisher
from rclpy.utilities import get_rmw_implementation_identifier

PROFILES = Path(__file__).parents[1] / "fastdds.xml"
"""The manual gives this path to users, so the file must stay there."""
PROFILES_3 = PROFILES.with_name("fastdds3.xml")
SMALL_SEGMENT_BYTES = 2**20
_DEFAULT_FILES = "DEFAULT_FASTRTPS_PROFILES.xml", "DEFAULT_FASTDDS_PROFILES.xml"


def make_room_for_images(smaller_copy: Path | None = None) -> None:
    """Fast DDS's defaults lose a burst of images. Call it before `rclpy.init`.

    Whoever has configured Fast DDS keeps their own settings, and other middleware ignores ours.
    Each process fills its room at once, so with no camera, name a file for a `smaller_copy`.
    """
    is_configured = any(name.startswith(("FASTRTPS_", "FASTDDS_")) for name in os.environ)
    if is_configured or any(Path(name).exists() for name in _DEFAULT_FILES):
        return
    is_3 = _is_fast_dds_3()
    profiles = PROFILES_3 if is_3 else PROFILES
    if smaller_copy:
        size = f"<segment_size>{SMALL_SEGMENT_BYTES}"
        smaller_copy.write_text(re.sub(r"<segment_size>\d+", size, profiles.read_text("utf-8")))
    name = "FASTDDS_DEFAULT_PROFILES_FILE" if is_3 else "FASTRTPS_DEFAULT_PROFILES_FILE"
    os.environ[name] = str(smaller_copy or profiles)


def _is_fast_dds_3() -> bool:
    """Version 3 renamed its library, and each version refuses the other's file."""
    get_rmw_implementation_identifier()  # This loads the middleware.
    maps = Path("/proc/self/maps")
    return maps.exists() and b"/libfastdds" in maps.read_bytes()


def reaches(node: Node, publisher: Publisher, names: Set[str]) -> bool:
    """Whether DDS has matched the nodes of these names, which can take it seconds.

    What a publisher sends earlier is lost, even if it is reliable.
    A count alone would not do: a node may subscribe twice, and so may anyone who looks on.
    """
    found = {end.node_name for end in node.get_subscriptions_info_by_topic(publisher.topic_name)}
    return names <= found and publisher.get_subscription_count() >= len(names)
