"""The --out folder of `catslam run`. An earlier run's files change only once this run is whole."""

import logging
import shutil
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

from catslam_ros.errors import CatslamError
from catslam_ros.formats.drafts import check_target, drafted, drafted_together, made_folder
from catslam_ros.storage.database_files import lock, named_errors, remove, rename, spare_name
from catslam_ros.storage.drive_log import LOG_SUFFIX
from catslam_ros.storage.map_reader import MapReader
from catslam_ros.storage.map_writer import set_aside, start_afresh
from catslam_ros.storage.results import MAP_FILE

log = logging.getLogger(__name__)

RESULT_FILES = (
    "summary.json", "config.yaml", "trajectory.tum", "odometry.tum", "loops.csv", "report.html",
    "trajectory_wgs84.csv",
)  # fmt: skip
UNFINISHED_MAP = "unfinished.catslam"


def check_folder(folder: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise CatslamError(f"{folder} is a file; give a folder as --out")
    for name in RESULT_FILES:
        check_target(folder / name)


class RunFolder:
    """The folder of one run's results. Call `results` inside `mapping`."""

    def __init__(self, folder: Path, own_files: Sequence[Path] = ()) -> None:
        self._folder = folder
        self._own_files = own_files
        self._map = folder / MAP_FILE
        self._log = self._map.with_suffix(LOG_SUFFIX)
        self._tables = [folder / name for name in RESULT_FILES]
        self._working = self._map
        if any(path.exists() for path in (self._map, self._log, *self._tables)):
            self._working = folder / UNFINISHED_MAP
            if self._working.exists():
                self._working = spare_name(self._working)

    @contextmanager
    def mapping(self, source: Path | None, vocabulary_identity: str) -> Iterator[Path]:
        """Gives the path to map in, which holds a copy of `source` if there is one.

        If the run fails, that map is kept, unless nothing was added to it.
        """
        check_folder(self._folder)
        if source and source.exists() and any(map(source.samefile, self._earlier())):
            raise CatslamError(f"{source} would be written over; give another --out")
        with made_folder(self._folder), ExitStack() as locks:
            for path in self._earlier():
                locks.enter_context(lock(path))
            if source:
                start_afresh(self._working, source, vocabulary_identity)
            first = self._last_index()
            try:
                yield self._working
            except BaseException as error:
                if self._last_index() == first:
                    with suppress(CatslamError, OSError):
                        remove(self._working)
                        remove(self._working.with_suffix(LOG_SUFFIX))
                elif self._working.exists():
                    kept = f"the map so far is in {self._working}"
                    if isinstance(error, CatslamError):
                        raise CatslamError(f"{error}; {kept}") from None
                    log.warning(kept)
                raise

    @contextmanager
    def results(self) -> Iterator[dict[str, Path]]:
        """Gives a draft for each of `RESULT_FILES`. They take their names together with the map."""
        with drafted_together(self._tables, self._tables[0], self._take_name) as drafts:
            yield {path.name: draft for path, draft in drafts.items()}
            for path, draft in drafts.items():
                self._keep_if_own(path, draft)

    def _earlier(self) -> list[Path]:
        return [path for path in (self._map, self._log) if path.exists()]

    def _last_index(self) -> int | None:
        """-1 if the map is empty or absent, and None if it cannot be read."""
        if not self._working.exists():
            return -1
        with suppress(CatslamError), closing(MapReader(self._working)) as saved:
            return last.index if (last := saved.last_keyframe()) else -1
        return None

    def _take_name(self) -> None:
        if self._working != self._map:
            set_aside(self._map, is_locked=True)
            with named_errors(self._map):
                rename(self._working.with_suffix(LOG_SUFFIX), self._log)
                rename(self._working, self._map)

    def _keep_if_own(self, path: Path, draft: Path) -> None:
        is_own = path.is_file() and any(o.exists() and o.samefile(path) for o in self._own_files)
        if is_own and not (draft.exists() and draft.read_bytes() == path.read_bytes()):
            with drafted(spare := spare_name(path)) as copy:
                shutil.copyfile(path, copy)
            log.warning("kept %s as %s, since a result takes its name", path, spare.name)
