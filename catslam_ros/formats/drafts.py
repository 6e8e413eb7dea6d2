"""A file that appears whole or not at all, so that a full disk or a crash loses nothing."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def drafted(path: Path) -> Iterator[Path]:
    """Gives the path to write to, which takes the place of `path` if nothing is raised."""
    target = path.resolve()  # A link stays a link.
    draft = target.with_name(f".{target.name}.part")
    try:
        yield draft
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
