"""Imports every module that needs no ROS, so that Numba compiles and caches its kernels."""

import importlib
import logging
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]

for path in sorted((ROOT / "catslam_ros").rglob("[!_]*.py")):
    parts = path.relative_to(ROOT).with_suffix("").parts
    if parts[1] != "nodes":
        try:
            importlib.import_module(".".join(parts))
        except Exception:
            logging.exception("could not import %s", path)
