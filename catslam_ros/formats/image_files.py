"""Finding and decoding image files, and the times.txt beside them.

Pillow decodes, since it reads a size without the pixels and reports a truncated file. OpenCV
would fill the rest with grey and write to stderr, so it decodes only 16-bit colour.
"""

import logging
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from io import BytesIO
from pathlib import Path
from typing import Any, TypeAlias

import cv2
import numpy as np
import PIL.Image
from PIL import ExifTags

from catslam_ros.arrays import Array, Image
from catslam_ros.errors import CatslamError
from catslam_ros.formats.text import SECOND_NS, read_table
from catslam_ros.formats.tone_mapping import ToneMap, matched, tone_maps
from catslam_ros.geometry.camera import Rig
from catslam_ros.records.events import Colour

log = logging.getLogger(__name__)

OnCorrupt: TypeAlias = Callable[[Path], None]

MAX_PIXELS = 50_000_000
SUFFIXES = (".png", ".jpg", ".jpeg", ".pgm", ".ppm", ".pnm", ".bmp", ".tif", ".tiff", ".webp")
_FORMATS = ("JPEG", "PNG", "PPM", "BMP", "TIFF", "WEBP")
_DECODING_ERRORS = (OSError, ValueError, SyntaxError, EOFError, TypeError)
_TO_UPRIGHT = {  # By EXIF's orientation code
    2: PIL.Image.Transpose.FLIP_LEFT_RIGHT,
    3: PIL.Image.Transpose.ROTATE_180,
    4: PIL.Image.Transpose.FLIP_TOP_BOTTOM,
    5: PIL.Image.Transpose.TRANSPOSE,
    6: PIL.Image.Transpose.ROTATE_270,
    7: PIL.Image.Transpose.TRANSVERSE,
    8: PIL.Image.Transpose.ROTATE_90,
}


@dataclass(frozen=True)
class ImageFiles:
    """An image sequence on disk: one list of files for each camera, all as long as the stamps."""

    rig: Rig
    files: list[list[Path]]
    stamps_ns: list[int]

    def __post_init__(self) -> None:
        for camera, paths in zip(self.rig, self.files, strict=True):
            _check_sizes(paths, (camera.width, camera.height), camera.calibrated)

    def read(
        self, wanted: range, on_corrupt: OnCorrupt, is_stereo: bool = False
    ) -> Iterator[tuple[int, tuple[Image, ...]]]:
        """The index and the images of each wanted frame, but for those that are corrupt."""
        tones = tone_maps(len(self.rig), is_stereo)
        for index in wanted:
            images = []
            for camera, paths, tone in zip(self.rig, self.files, tones, strict=True):
                image = read_grey(paths[index], tone)
                if image is None:
                    on_corrupt(paths[index])
                    continue
                if image.shape != (camera.height, camera.width):
                    size = (camera.width, camera.height)
                    image = cv2.resize(image, size, interpolation=cv2.INTER_AREA)
                images.append(image)
            if len(images) == len(self.rig):
                yield index, tuple(images)

    def colours(self, index: int, images: tuple[Image, ...]) -> tuple[Colour, ...]:
        """For what `read` gave."""
        cameras = zip(self.files, images, strict=True)
        return tuple(partial(read_colour, paths[index], grey) for paths, grey in cameras)


def entries(folder: Path) -> list[Path]:
    """What is in a folder and not hidden, in natural order."""
    visible = (path for path in folder.iterdir() if not path.name.startswith("."))
    return sorted(visible, key=_natural_key)


def _natural_key(path: Path) -> tuple[list[Any], str]:
    parts: list[Any] = re.split(r"([0-9]+)", path.stem.casefold())
    for index in range(1, len(parts), 2):
        # In a name that is a Unix time, .25 comes before .5, and so is compared as text.
        fraction = index > 1 and parts[index - 1] == "." and parts[index - 2][0] >= 10**9
        parts[index] = (0, parts[index]) if fraction else (int(parts[index]), "")
    return parts, path.name


def find(folder: Path, name: str) -> Path | None:
    """The entry of that name, in any case."""
    if (folder / name).exists():
        return folder / name
    return next((path for path in folder.iterdir() if path.name.lower() == name), None)


def list_images(folder: Path) -> list[Path]:
    return [p for p in entries(folder) if p.suffix.lower() in SUFFIXES and not p.is_dir()]


def first_size(folder: Path, paths: list[Path]) -> tuple[int, int]:
    """The width and height of the first image that can be read."""
    if not paths:
        raise CatslamError(f"{folder} has no images; put {', '.join(SUFFIXES)} files in it")
    for path in paths:
        if (image := read_grey(path)) is not None:
            return image.shape[1], image.shape[0]
    check_any_exist(paths)
    raise CatslamError(
        f"none of the {len(paths)} images in {folder} can be read; "
        "check their permissions, or copy them again"
    )


def check_any_exist(paths: list[Path]) -> None:
    if not any(path.exists() for path in paths):
        raise CatslamError(
            f"none of the {len(paths)} listed images exist, such as {paths[0]}; "
            "correct the list or the links, or unpack the images there"
        )


def read_grey(path: Path | BytesIO, tone: Callable[[Array], Image] | None = None) -> Image | None:
    """The upright image in 8-bit grey, or None if the file is corrupt.

    `tone` is the camera's `ToneMap`, if the image is one of a sequence.
    """
    with suppress(*_DECODING_ERRORS), _opened(path) as file:
        if _has_16_bit_colour(file):
            return cv2.cvtColor((tone or ToneMap())(_16_bit_rgb(path, file)), cv2.COLOR_RGB2GRAY)
        file.draft("L", None)
        image = _upright(file)
        if image.mode == "F":
            raise CatslamError(f"{path} has floating-point pixels; save it with 8 or 16 bits")
        if not image.mode.startswith("I"):
            return np.array(image if image.mode == "L" else image.convert("L"))
        return (tone or ToneMap())(_in_16_bits(image))
    return None


def read_colour(path: Path | BytesIO, grey: Image) -> Image | None:
    """The RGB image that `grey` was read from, or None if the file has no colour."""
    with suppress(*_DECODING_ERRORS), _opened(path) as file:
        if _has_16_bit_colour(file):
            return matched(_16_bit_rgb(path, file), grey)
        if PIL.Image.getmodebase(file.mode) != "L":
            return matched(np.asarray(_upright(file).convert("RGB")), grey)
    return None


def read_rgba(path: Path) -> Image | None:
    """A drawing, upright and with its transparency, or None if the file is corrupt."""
    with suppress(*_DECODING_ERRORS), _opened(path) as file:
        image = _upright(file)
        if image.mode.startswith(("I", "F")):  # Pillow would clip it at 255.
            levels = np.nan_to_num(np.asarray(image, float)).clip(0)
            image = PIL.Image.fromarray((255 * levels / (levels.max() or 1)).astype(np.uint8))
        return np.asarray(image.convert("RGBA"))
    return None


def read_depth(path: Path | BytesIO) -> Array | None:
    """A depth image's uint16 or float32 values, or None if it is corrupt or has only 8 bits."""
    with suppress(*_DECODING_ERRORS), _opened(path) as file:
        if file.mode == "F":
            return np.array(file, np.float32)
        if file.mode.startswith("I"):
            return np.asarray(file).astype(np.uint16)
    return None


def _in_16_bits(image: PIL.Image.Image) -> Array:
    pixels = np.asarray(image).clip(0)
    return np.asarray(pixels >> max(int(pixels.max()).bit_length() - 16, 0), np.uint16)


def _has_16_bit_colour(file: Any) -> bool:
    """Only the arguments of Pillow's decoder tell: a PPM's largest value, or the raw mode."""
    if not file.mode.startswith("RGB") or not file.tile:
        return False
    codec, _, _, arguments = file.tile[0]
    if codec.startswith("ppm"):
        return bool(arguments[-1] > 255)
    return bool(re.search(";16[BLN]", str(arguments)))


def _16_bit_rgb(path: Path | BytesIO, file: PIL.Image.Image) -> Array:
    """Pillow would keep only the high bytes, which are nearly black if they hold 12 bits."""
    content = path.getvalue() if isinstance(path, BytesIO) else path.read_bytes()
    file.verify()  # libpng would write to stderr.
    with quiet_opencv():
        bgr = cv2.imdecode(np.frombuffer(content, np.uint8), cv2.IMREAD_ANYDEPTH | cv2.IMREAD_COLOR)
    if bgr is None:
        raise ValueError("the image is corrupt")
    return cv2.cvtColor(bgr, cv2.COLOR_BGR2RGB)


@contextmanager
def quiet_opencv() -> Iterator[None]:
    """Keep OpenCV's own complaints off stderr."""
    logger = getattr(cv2.utils, "logging", cv2)  # the functions moved after OpenCV 4.8
    level = logger.getLogLevel()
    logger.setLogLevel(0)
    try:
        yield
    finally:
        logger.setLogLevel(level)


@contextmanager
def _opened(path: Path | BytesIO) -> Iterator[PIL.Image.Image]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            with PIL.Image.open(path, formats=_FORMATS) as file:
                check_size(path, *file.size)
                yield file
        except PIL.Image.DecompressionBombError:
            raise too_large(path) from None


def _upright(file: PIL.Image.Image) -> PIL.Image.Image:
    """Pillow's `exif_transpose` also rewrites the other tags, and fails on a camera's odd one."""
    file.load()
    code = _orientation(file)
    return file.transpose(_TO_UPRIGHT[code]) if code > 1 else file


def _orientation(file: PIL.Image.Image) -> int:
    """EXIF's code, of which 5 to 8 swap width and height."""
    code = file.getexif().get(ExifTags.Base.Orientation, 1) if "exif" in file.info else 1
    return int(code) if code in _TO_UPRIGHT else 1


def _check_sizes(paths: list[Path], size: tuple[int, int], calibrated: bool) -> None:
    """Read every header now, so that a wrong size does not stop a run halfway."""
    odd = []
    for path in paths:
        with suppress(*_DECODING_ERRORS), _opened(path) as file:
            width, height = file.size[::-1] if _orientation(file) > 4 else file.size
            if (width, height) != size:
                odd.append(f"{path} is {width}x{height}")
        if odd and calibrated:
            raise CatslamError(
                f"{odd[0]}, but the calibrated camera's first image is {size[0]}x{size[1]}; "
                "remove the images of other sizes"
            )
    if odd:
        log.warning("%d images are scaled to the first one's %dx%d: %s", len(odd), *size, odd[0])


def read_times(path: Path) -> list[int]:
    return read_table(path, 1, "one time in seconds").rising_stamps_ns()


def folder_times(folder: Path, count: int) -> list[int]:
    """The stamps of `count` images: from times.txt, or else a second apart."""
    path = find(folder, "times.txt")
    if path is None:
        return [index * SECOND_NS for index in range(count)]
    return counted_times(path, count)


def counted_times(path: Path, count: int) -> list[int]:
    stamps_ns = read_times(path)
    if len(stamps_ns) != count:
        raise CatslamError(
            f"{path} has {len(stamps_ns)} times for {count} images; give one line to each image"
        )
    return stamps_ns


def check_size(name: object, width: int, height: int) -> None:
    if width * height > MAX_PIXELS:
        raise too_large(name)


def too_large(name: object) -> CatslamError:
    return CatslamError(
        f"{name} is over the limit of {MAX_PIXELS // 10**6} megapixels; scale the images down"
    )
