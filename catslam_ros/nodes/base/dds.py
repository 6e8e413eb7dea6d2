"""Settings for Fast DDS, whose defaults lose a burst of images. Other middleware ignores them."""

import os
from pathlib import Path

PROFILES = Path(__file__).parents[1] / "fastdds.xml"
"""The manual gives this path to users, so the file must stay there."""


def make_room_for_images() -> None:
    """Call it before `rclpy.init`. Whoever has configured Fast DDS keeps their own settings."""
    is_configured = any(name.startswith(("FASTRTPS_", "FASTDDS_")) for name in os.environ)
    if not is_configured and not Path("DEFAULT_FASTRTPS_PROFILES.xml").exists():
        os.environ["FASTRTPS_DEFAULT_PROFILES_FILE"] = str(PROFILES)
