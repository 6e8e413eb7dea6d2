"""Where the checkout and the files of each released format are."""

from pathlib import Path

from catslam_ros.storage import map_schema

ROOT = Path(__file__).resolve().parents[2]
FORMATS = ROOT / "test" / "formats"
MAPS = [FORMATS / f"map-{version}.catslam" for version in range(1, map_schema.VERSION + 1)]
