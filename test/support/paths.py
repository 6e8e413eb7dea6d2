"""Where the checkout and the files of each released format are."""

from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
FORMATS = ROOT / "test" / "formats"
MAPS = sorted(FORMATS.glob("map-*.catslam"))
