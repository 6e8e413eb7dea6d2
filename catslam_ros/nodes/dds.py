"""Settings for Fast DDS, whose defaults lose a burst of images. Other middleware ignores them."""

import os
from pathlib import Path


def make_room_for_images() -> None:
    """Call it before `rclpy.init`. Whoever has configured Fast DDS keeps their own settings."""
    is_configured = any(name.startswith(("FASTRTPS_", "FASTDDS_")) for name in os.environ)
    if not is_configured and not Path("DEFAULT_FASTRTPS_PROFILES.xml").exists():
        os.environ["FASTRTPS_DEFAULT_PROFILES_FILE"] = str(Path(__file__).with_name("fastdds.xml"))
