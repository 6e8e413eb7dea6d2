"""Our versioned NumPy archives, which hold plain arrays and never a pickle."""

import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.errors import CatslamError
from catslam_ros.formats.drafts import drafted

Content = TypeVar("Content")

_DAMAGE = (
    EOFError, KeyError, OSError, RuntimeError, TypeError, ValueError,
    zipfile.BadZipFile, zlib.error,
)  # fmt: skip


def write_archive(path: Path, **arrays: Any) -> None:
    with drafted(path) as draft, draft.open("wb") as file:
        np.savez_compressed(file, **arrays)


def read_archive(
    path: Path,
    kind: str,
    version: tuple[str, int],
    build: Callable[[dict[str, Array]], Content],
    fix: str,
) -> Content:
    """`version` names the version's array and the newest known. `build` raises ValueError."""
    if not path.is_file():
        raise CatslamError(f"there is no {kind} {path}; {fix}")
    try:
        with (
            path.open("rb") as file,
            np.lib.npyio.NpzFile(file, allow_pickle=False) as archive,  # type: ignore[arg-type]
        ):
            _check_members(path)
            if (found := int(archive[version[0]])) > version[1]:
                raise CatslamError(
                    f"{path} is a version {found} {kind}, and this release reads up to "
                    f"{version[1]}; upgrade catslam_ros"
                )
            return build(dict(archive))
    except _DAMAGE:
        raise CatslamError(f"{path} is damaged or is not a {kind}; {fix}") from None


def take_array(arrays: dict[str, Array], name: str, dtype: type, *shape: int) -> Array:
    """One of an archive's arrays, which must have this type and shape, and be finite."""
    values: Array = arrays[name].astype(dtype, order="C", casting="equiv").reshape(shape)
    if not np.isfinite(values).all():
        raise ValueError("not finite")
    return values


def _check_members(path: Path) -> None:
    """NumPy stops reading where an array's header says, which may be short of the checksum."""
    with zipfile.ZipFile(path) as archive:
        # A damaged length in the list of members makes a comment of those that follow.
        if archive.testzip() or any(member.comment for member in archive.infolist()):
            raise zipfile.BadZipFile
