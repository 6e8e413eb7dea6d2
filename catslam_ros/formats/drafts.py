"""A file that appears whole or not at all, so that a full disk or a crash loses nothing.

Each draft is written in a hidden folder of its own beside its target. The folder is locked while
its process lives, so a later writer can tell and remove those that a kill left behind.
"""

import fcntl
import os
import shutil
import stat
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from catslam_ros.errors import CatslamError

DRAFT_PREFIX = ".catslam-draft-"
_LOCK = ".lock"


@contextmanager
def drafted(path: Path) -> Iterator[Path]:
    """Gives a path for a file, which takes the place of `path` if nothing is raised."""
    with drafted_together([path]) as drafts:
        yield drafts[path]


@contextmanager
def drafted_together(
    paths: Sequence[Path], index: Path | None = None, before: Callable[[], None] = lambda: None
) -> Iterator[dict[Path, Path]]:
    """Gives a draft for each of several files. None is replaced until all are on the disk.

    A path whose draft is not written is removed, since its earlier file would pass for a new one.
    Several renames cannot be one step, so `index`, the file that describes the rest, is removed
    first and put back last. `before` is called once it is gone.
    """
    with ExitStack() as stack:
        drafts = {path: stack.enter_context(draft_of(path)) for path in paths}
        yield drafts
        for path in filter(is_database, paths):
            raise _would_lose(path)
        written = sorted((p for p in paths if drafts[p].exists()), key=lambda path: path == index)
        moves = _synced(*((drafts[path], path) for path in written))
        if index and index.is_file():
            with write_errors(index):
                index.resolve().unlink()
        before()
        for path in set(paths) - set(written):
            with write_errors(path):
                path.unlink(missing_ok=True)
        _rename(moves)


@contextmanager
def drafted_folder(path: Path, index: str) -> Iterator[Path]:
    """Gives a path at which to make a folder, whose file `index` is what marks it as whole."""
    with write_errors(path):
        if path.exists() and (not path.is_dir() or any(map(_is_content, path.iterdir()))):
            raise CatslamError(f"{path} exists and is not an empty folder; choose a new one")
        if not path.exists():
            with draft_of(path) as draft:
                yield draft
                publish((draft, path))
            return
        # A mount point cannot be replaced, nor should a shell's working folder be.
        with _locked_folder(path) as folder:
            with _renamed_in_errors(draft := folder / (path.resolve().name or "root"), path):
                yield draft
            parts = sorted(draft.iterdir(), key=lambda part: part.name == index)
            publish(*((part, path / part.name) for part in parts))


@contextmanager
def draft_of(path: Path) -> Iterator[Path]:
    """Gives a draft that is removed unless it is published. Errors name `path`, not the draft."""
    with write_errors(path):
        check_writable(path)
        if _is_stream(path):
            yield path
            return
        with (
            _locked_folder(path.resolve().parent) as folder,
            _renamed_in_errors(folder / path.name, path),
        ):
            yield folder / path.name


def publish(*moves: tuple[Path, Path]) -> None:
    """Rename each draft to its path, once all of them would survive a power cut."""
    _rename(_synced(*moves))


def _synced(*moves: tuple[Path, Path]) -> dict[Path, Path]:
    targets = {draft: path.resolve() for draft, path in moves if draft != path}  # Links stay links.
    for draft, target in targets.items():
        with write_errors(target):
            for part in draft, *(draft.rglob("*") if draft.is_dir() else ()):
                _sync(part)
            with suppress(OSError):
                shutil.copymode(target, draft)
    return targets


def _rename(targets: dict[Path, Path]) -> None:
    for draft, target in targets.items():
        with write_errors(target):
            draft.replace(target)
    for folder in {target.parent for target in targets.values()}:
        with suppress(OSError):  # Some file systems cannot sync a folder.
            _sync(folder)


def write_text(path: Path, text: str) -> None:
    with drafted(path) as draft:
        # A file name that is not UTF-8 reaches Python as lone surrogates.
        draft.write_text(text, "utf-8", errors="replace")


def check_target(path: Path, *inputs: Path | None) -> None:
    """Refuse, before any work, a result that would replace an input, a map or a read-only file."""
    if path.exists() and any(item and item.exists() and path.samefile(item) for item in inputs):
        raise CatslamError(f"{path} is an input, and would be lost; choose another file")
    if is_database(path):
        raise _would_lose(path)
    if path.is_dir():
        raise CatslamError(f"{path} is a folder; give a file")
    check_writable(path)
    folder = next(parent for parent in path.resolve().parents if parent.exists())
    if not (_is_stream(path) or (folder.is_dir() and os.access(folder, os.W_OK))):
        raise CatslamError(f"cannot write in {folder}; choose another place for {path.name}")


def check_writable(path: Path) -> None:
    owner, _, suffix = str(path.resolve()).rpartition("-")
    if suffix in ("wal", "shm") and Path(owner).is_file():
        raise CatslamError(f"{path} would be part of {owner}; choose another file")
    if is_read_only(path):
        raise CatslamError(f"{path} is read-only; use another file, or make it writable")


def is_read_only(path: Path) -> bool:
    """The file's mode is honoured even for root, since a robot's container often runs as root."""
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
    """Turn a failure to write `path` into a CatslamError. Errors about other files pass through."""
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


def _is_stream(path: Path) -> bool:
    """A pipe or a terminal, such as /dev/stdout, cannot be replaced."""
    return path.exists() and not (path.is_file() or path.is_dir())


def _is_content(path: Path) -> bool:
    return not path.name.startswith(DRAFT_PREFIX)


@contextmanager
def _renamed_in_errors(draft: Path, path: Path) -> Iterator[None]:
    try:
        yield
    except CatslamError as error:
        raise CatslamError(str(error).replace(str(draft), str(path))) from None


@contextmanager
def made_folder(path: Path) -> Iterator[None]:
    """Make a folder and its parents, and afterwards remove those of them that are still empty."""
    missing = [folder for folder in (path, *path.parents) if not folder.exists()]
    try:
        path.mkdir(parents=True, exist_ok=True)
        yield
    finally:
        for folder in missing:
            with suppress(OSError):
                folder.rmdir()


@contextmanager
def _locked_folder(parent: Path) -> Iterator[Path]:
    for stale in parent.glob(f"{DRAFT_PREFIX}*"):
        with suppress(OSError), (stale / _LOCK).open("ab") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            shutil.rmtree(stale)
    with made_folder(parent), ExitStack() as stack:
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


def user_path(name: str | Path) -> Path:
    """A path from a setting or a service call, which no shell has expanded."""
    try:
        return Path(name).expanduser()
    except RuntimeError:
        raise CatslamError(f"{name} names no one's home folder; write ~/ or a full path") from None
