"""Mask images, in which black marks what a camera is to ignore."""

from pathlib import Path

from catslam_ros.arrays import Array
from catslam_ros.errors import CatslamError
from catslam_ros.formats.image_files import read_grey


def read_ignored(name: str) -> Array:
    """Which pixels are to be ignored."""
    path = Path(name).expanduser()
    if not path.is_file():
        raise CatslamError(f"there is no mask image '{name}'; check the path in mask_images")
    if (image := read_grey(path)) is None:
        raise CatslamError(f"cannot read the mask image {name}; give a PNG in mask_images")
    if not image.any():
        raise CatslamError(
            f"the mask image {name} is all black, which hides everything; paint the scene white"
        )
    # Relative to the brightest, so that 0 and 1 serve as well as a JPEG's near-black and white.
    return image <= image.max() // 2
