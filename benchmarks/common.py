"""What the benchmarks share: their command line, their input, and a cache for what they render."""

import argparse
import hashlib
import os
import resource
import sys
import tempfile
from dataclasses import replace
from pathlib import Path


def argument_parser(description):
    """Every benchmark takes `--quick`, with which test/test_benchmarks.py runs it."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "--quick", action="store_true", help="run on a tiny input; the figures then mean nothing"
    )
    return parser


def data_folder():
    if not os.environ.get("CATSLAM_DATA"):
        sys.exit("set CATSLAM_DATA to the folder of real recordings")
    return Path(os.environ["CATSLAM_DATA"]).resolve()


def resident_mb():
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 1e6


def drive_start(drive, frames):
    """The first frames of a simulated drive."""
    parts = "stamps_ns", "truth", "odometry"
    return replace(drive, **{name: getattr(drive, name)[:frames] for name in parts})


def kitti_start(folder, frames, scratch):
    """A folder in `scratch` with the first frames of a KITTI sequence."""
    start = Path(scratch, folder.name)
    for images in folder.glob("image_?"):
        (start / images.name).mkdir(parents=True)
        for image in sorted(images.iterdir())[:frames]:
            (start / images.name / image.name).symlink_to(image)
    times = (folder / "times.txt").read_text().splitlines(keepends=True)
    (start / "times.txt").write_text("".join(times[:frames]))
    (start / "calib.txt").symlink_to(folder / "calib.txt")
    return start


def cache_path(name, *packages):
    """A path in the temporary folder, which changes with the source of the packages."""
    folders = (Path(package.__file__).parent for package in packages)
    sources = [source for folder in folders for source in sorted(folder.glob("*.py"))]
    version = hashlib.sha256(b"".join(map(Path.read_bytes, sources))).hexdigest()[:12]
    return Path(tempfile.gettempdir(), f"catslam-{name}-{os.getuid()}-{version}")
