"""A file that appears whole or not at all, so that a full disk or a crash loses nothing.

Each draft is written in a hidden folder of its own beside its target. The folder is locked while
its process lives, so a later writer can tell and remove those that a kill left behind.
"""

import fcntl
import os
import shutil
import stat
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from catslam_ros.errors import CatslamError

DRAFT_PREFIX = ".catslam-draft-"
_LOCK = ".lock"


@contextmanager
def drafted(path: Path) -> Iterator[Path]:
    """Gives a path for a file or a folder, which takes the place of `path` if nothing is raised."""
    with drafted_together(path) as (draft,):
        yield draft


@contextmanager
def drafted_together(*paths: Path) -> Iterator[list[Path]]:
    """The same for files that belong together. None is replaced until all are on the disk."""
    with ExitStack() as stack:
        drafts = [stack.enter_context(draft_of(path)) for path in paths]
        yield drafts
        for draft, path in zip(drafts, paths, strict=True):
            if is_database(path) and not is_database(draft):
                raise _would_lose(path)
        publish(*zip(drafts, paths, strict=True))


@contextmanager
def draft_of(path: Path) -> Iterator[Path]:
    """Gives a draft that is removed unless it is published. Errors name `path`, not the draft."""
    with write_errors(path):
        check_writable(path)
        if path.exists() and not (path.is_file() or path.is_dir()):
            yield path  # A pipe or a terminal, such as /dev/stdout, cannot be replaced.
            return
        with _locked_folder(path.resolve().parent) as folder:
            draft = folder / path.name
            try:
                yield draft
            except CatslamError as error:
                raise CatslamError(str(error).replace(str(draft), str(path))) from None


def publish(*moves: tuple[Path, Path]) -> None:
    """Rename each draft to its path, once all of them would survive a power cut."""
    targets = {draft: path.resolve() for draft, path in moves if draft != path}  # Links stay links.
    for draft, target in targets.items():
        with write_errors(target):
            for part in draft, *(draft.rglob("*") if draft.is_dir() else ()):
                _sync(part)
            with suppress(OSError):
                shutil.copymode(target, draft)
    for draft, target in targets.items():
        with write_errors(target):
            draft.replace(target)
    for folder in {target.parent for target in targets.values()}:
        with suppress(OSError):  # Some file systems cannot sync a folder.
            _sync(folder)


def write_text(path: Path, text: str) -> None:
    with drafted(path) as draft:
        draft.write_text(text, "utf-8")


def check_target(path: Path, *inputs: Path | None) -> None:
    """Refuse, before any work, a result that would replace an input, a map or a read-only file."""
    if path.exists() and any(item and item.exists() and path.samefile(item) for item in inputs):
        raise CatslamError(f"{path} is an input, and would be lost; choose another file")
    if is_database(path):
        raise _would_lose(path)
    check_writable(path)


def check_writable(path: Path) -> None:
    if is_read_only(path):
        raise CatslamError(f"{path} is read-only; use another file, or make it writable")


def is_read_only(path: Path) -> bool:
    """The mode counts even for root, as whom a robot's container often runs."""
    if not path.is_file():
        return False
    return not (path.stat().st_mode & (stat.S_IWUSR | stat.S_IWGRP) and os.access(path, os.W_OK))


def is_database(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(16) == b"SQLite format 3\0"


@contextmanager
def write_errors(path: Path) -> Iterator[None]:
    """Word a failure to write `path` for users. One that names some other file is left as it is."""
    try:
        yield
    except OSError as error:
        name = str(error.filename or path)
        if DRAFT_PREFIX not in name and not path.resolve().is_relative_to(Path(name).resolve()):
            raise
        raise cannot_write(path, error.strerror or error) from None


def cannot_write(path: Path | None, reason: object) -> CatslamError:
    return CatslamError(
        f"cannot write {path}: {reason}; check the folder and the disk's free space"
    )


def _would_lose(path: Path) -> CatslamError:
    return CatslamError(f"{path} is a map or a log, and would be lost; choose another file")


@contextmanager
def _locked_folder(parent: Path) -> Iterator[Path]:
    parent.mkdir(parents=True, exist_ok=True)
    for stale in parent.glob(f"{DRAFT_PREFIX}*"):
        with suppress(OSError), (stale / _LOCK).open("ab") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            shutil.rmtree(stale)
    with ExitStack() as stack:
        while True:
            folder = Path(tempfile.mkdtemp(prefix=DRAFT_PREFIX, dir=parent))
            stack.callback(shutil.rmtree, folder, ignore_errors=True)
            # Until it is locked, another process may take it for a stale one.
            with suppress(FileNotFoundError):
                lock = stack.enter_context((folder / _LOCK).open("ab"))
                with suppress(OSError):  # Where there are no locks, nothing is removed either.
                    fcntl.flock(lock, fcntl.LOCK_EX)
                if (folder / _LOCK).exists():
                    break
        yield folder


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
