"""Where a benchmark keeps its rendered input between runs."""

import hashlib
import os
import tempfile
from pathlib import Path


def cache_path(name, *packages):
    """A path in the temporary folder, which changes with the source of the packages."""
    folders = (Path(package.__file__).parent for package in packages)
    sources = [source for folder in folders for source in sorted(folder.glob("*.py"))]
    version = hashlib.sha256(b"".join(map(Path.read_bytes, sources))).hexdigest()[:12]
    return Path(tempfile.gettempdir(), f"catslam-{name}-{os.getuid()}-{version}")
