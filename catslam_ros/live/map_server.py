"""The map in use: its file, the process that writes it, and how far the drive has got."""

import logging
import secrets
import tempfile
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.config import Config, MappingConfig
from catslam_ros.errors import CatslamError
from catslam_ros.formats.drafts import is_read_only, user_path
from catslam_ros.geometry.clouds import Cloud
from catslam_ros.graph.checks import check_saved
from catslam_ros.live import restart_state
from catslam_ros.live.restart_state import RestartState
from catslam_ros.live.worker import Worker
from catslam_ros.records.grids import Grid
from catslam_ros.records.keyframes import Keyframe, KeyframeSummary
from catslam_ros.records.stages import (
    Acknowledgement,
    KeyframeResult,
    LastKeyframe,
    Progress,
    Serial,
    VerifiedFrame,
)
from catslam_ros.runtime.faults import KIDNAP_WARNING
from catslam_ros.sessions.numbering import KeyframeIds
from catslam_ros.storage.database_files import spare_name
from catslam_ros.storage.map_reader import MapReader, SharedMap
from catslam_ros.storage.map_source import MapSource
from catslam_ros.storage.map_writer import MapWriter, replacing
from catslam_ros.storage.vocabulary_file import identity_of

log = logging.getLogger(__name__)


def _pose_graph(*arguments: Any) -> Any:
    from catslam_ros.pipeline.pose_graph import PoseGraph  # Only the worker needs GTSAM in memory.

    return PoseGraph(*arguments)


class MapServer(MapSource):
    """The owner of the map in use. Its `PoseGraph` runs in a worker process.

    Its queries may be called from any thread, and all other methods from one thread.
    `generation` changes whenever a map is opened or a session is split, and the stages then reload.
    A map that was ever localised in keeps its name, so that the next launch opens the same one.
    """

    def __init__(self, config: Config, state_path: Path | None = None) -> None:
        """With `state_path`, it carries on in the mode and from the pose that it last had there."""
        super().__init__()
        self._config = config
        self._identity = identity_of(config.words.vocabulary)
        self._scratch = None if config.ros.map_file else tempfile.TemporaryDirectory()
        name = Path(self._scratch.name, "map.catslam") if self._scratch else config.ros.map_file
        self._launch_path = user_path(name)
        if config.localize and not self._launch_path.exists() and not self._scratch:
            raise CatslamError(
                f"there is no map {self._launch_path} to localise in; check ros.map_file"
            )
        self._state_path = None if self._scratch else state_path
        self._state = RestartState(self._launch_path, config.localize, keeps_name=config.localize)
        if (
            self._state_path
            and (state := restart_state.read(self._state_path))
            and state.path.exists()
        ):
            self._state = state
        self._done: Serial | None = None
        self._last: LastKeyframe | None = None
        self.generation = 0
        self.keyframe_ids = KeyframeIds()
        self._open(self._state)

    @property
    def path(self) -> Path:
        return self._state.path

    @property
    def localising(self) -> bool:
        return self._state.localising

    def process(self, verified: VerifiedFrame) -> Acknowledgement | None:
        """None for a frame that was numbered for another map, or that has been done."""
        frame = verified.frame
        stale = frame.keyframe and self._last and frame.keyframe.index <= self._last.index
        is_done = stale or frame.serial.is_done_by(self._done)
        if is_done or verified.detection.generation != self.generation:
            return None
        ack: Acknowledgement = self._worker.call("process", verified)
        if frame.keyframe and ack.result:
            if ack.result.kept:
                self.keyframe_ids.add(frame.keyframe)
            self._last = LastKeyframe.of(frame.keyframe, frame.serial)
            self._done = frame.serial
            last = None if ack.result.kept else (_summary(frame.keyframe, ack.result), frame.serial)
            unmended = frame.keyframe.unmended if last else None
            self._set_state(self._state._replace(last=last, unmended=unmended))
            if kidnap := ack.result.kidnap:
                log.warning(KIDNAP_WARNING)
                session = frame.keyframe.session + len(kidnap.keyframes)
                self._last = replace(self._last, session=session)
                with self._reading() as saved:
                    self.keyframe_ids = KeyframeIds(saved.summaries())
                self.generation = secrets.randbits(62)
        return ack

    def poses(self) -> tuple[Array, Pose]:
        """The index and the relaxed pose of every kept keyframe."""
        indices, map_from_base = self._worker.call("poses")
        return indices, map_from_base

    def anchored(self) -> Array:
        """Which of them have a known relation to the map's frame."""
        return np.asarray(self._worker.call("anchored"))

    def add_cloud(self, generation: int, result: KeyframeResult, cloud: Cloud) -> None:
        if generation == self.generation:
            self._worker.call("add_cloud", result, cloud)

    def store_grid(self, generation: int, grid: Grid, settings: dict[str, Any]) -> None:
        if generation == self.generation and not self.localising:
            self._worker.call("store_grid", grid, MappingConfig(**settings))

    def localise(self, only: bool) -> str:
        if only and not len(self.poses()[0]):
            raise CatslamError("the map is empty; drive first, or call load_map")
        self._hold_reader(False)
        try:
            return self._set_mode(only)
        finally:
            self._hold_reader(True)

    def _set_mode(self, only: bool) -> str:
        if self._state.is_loaded and not only:
            self._worker.call("continue_in_copy", path := self._new_path(self.path))
            self._set_state(RestartState(path, False, keeps_name=True, last=self._state.last))
            return f"mapping in {path}, a copy of the map that was loaded"
        self._worker.call("set_localising", only)
        keeps_name = only or self._state.keeps_name
        self._set_state(self._state._replace(localising=only, keeps_name=keeps_name))
        return "localising only" if only else "mapping"

    def suggest(self, map_from_base: Pose, odom_from_base: Pose | None) -> None:
        self._worker.call("suggest", map_from_base, odom_from_base)

    def save(self, name: str, overwrite: bool) -> str:
        path = _checked_path(name)
        if self._is_in_use(path):
            raise CatslamError(f"{path} is the map in use, which is always saved")
        if path.exists() and not overwrite:
            raise CatslamError(f"{path} exists; choose another path, or set overwrite")
        self._worker.call("save", path, overwrite)
        return f"saved {path}"

    def load(self, name: str) -> str:
        """Localise in the file itself, or continue a copy of it. It is never written."""
        source = _checked_path(name)
        if self._is_in_use(source):
            return f"{source} is already the map in use"
        saved = SharedMap(source, self._identity) if self.localising else MapReader(source)
        with closing(saved):
            self._check(saved)
            if self.localising:
                self._switch(RestartState(source, True, keeps_name=True, is_loaded=True))
                return f"localising in {source}"
            self._begin(saved)
        return f"continuing from {source} in {self.path}"

    def reset(self) -> str:
        self._begin(None)
        return f"started a new map in {self.path}"

    def close(self) -> None:
        self._close_worker()
        if self._scratch:
            self._scratch.cleanup()

    def progress(self) -> Progress:
        return Progress(self.generation, self._last, self._done, self._identity)

    def _close_worker(self) -> None:
        self._hold_reader(False)
        self._worker.close()

    def _is_in_use(self, path: Path) -> bool:
        return path.exists() and self.path.exists() and path.samefile(self.path)

    def _check(self, saved: MapReader) -> None:
        """Refuse whatever `PoseGraph` would, before the map in use is touched."""
        if not isinstance(saved, SharedMap):
            saved.check_whole(self._identity)
        summaries = saved.summaries()
        closures = saved.closures()
        try:
            check_saved(summaries, closures)
        except CatslamError as error:
            raise CatslamError(f"{saved.path}: {error}") from None

    def _new_path(self, namesake: Path) -> Path:
        return spare_name(self._launch_path.with_name(namesake.name))

    def _begin(self, saved: MapReader | None) -> None:
        """Map in a copy of `saved`, or in an empty map. It is made before the old one is closed."""
        keeps_name = self._state.keeps_name or is_read_only(self.path)
        path = (
            self._new_path((saved and saved.path) or self._launch_path) if keeps_name else self.path
        )
        is_closed = False
        try:
            with replacing(path) as draft:
                if saved:
                    saved.db.copy_to(draft, is_verified=True)
                else:
                    config = self._config.updated({"localize": False})
                    MapWriter(draft, config, self._identity).close()
                self._close_worker()
                is_closed = True
        except CatslamError:
            if is_closed:
                self._open(self._state)
            raise
        self._switch(RestartState(path, False, keeps_name))

    def _switch(self, state: RestartState) -> None:
        self._close_worker()
        try:
            self._open(state)
        except CatslamError:  # Another process has taken or changed the file since it was checked.
            self._open(self._state)
            raise
        if self._last:  # Even if this run saved the map, the robot may since have gone anywhere.
            self._last = replace(self._last, serial=Serial())

    def _open(self, state: RestartState) -> None:
        config = self._config.updated({"localize": state.localising})
        logged = config.ros.lossless and not state.is_loaded
        self._worker = Worker(_pose_graph, config, self._identity, state.path, logged)
        self._set_state(state)
        self._hold_reader(True)
        with self._reading() as saved:
            self.keyframe_ids = KeyframeIds(saved.summaries())
            self._last = saved.last_keyframe()
        self._done = self._done or (self._last.serial if self._last else None)
        self.generation = secrets.randbits(62)
        self._resume()

    def _resume(self) -> None:
        if self._state.last and self._last:
            summary, serial = self._state.last
            if summary.index >= self._last.index:
                self._worker.call("resume", summary)
                where = summary.index, summary.session, summary.stamp_ns, summary.odom_from_base
                self._last = LastKeyframe(*where, serial, live=False, unmended=self._state.unmended)
                self._done = serial

    def _set_state(self, state: RestartState) -> None:
        before = self._state
        self._state = state
        if self._state_path and (state.last or before.last or state != before):
            restart_state.write(self._state_path, state)


def _summary(keyframe: Keyframe, result: KeyframeResult) -> KeyframeSummary:
    """A robot that was lost, or only told where it is, has no edge, and must be found again."""
    when = keyframe.index, keyframe.session, keyframe.stamp_ns
    edge = result.odometry_edge if result.anchored and not result.is_unconfirmed else None
    where = keyframe.odom_from_base, result.map_from_base
    return KeyframeSummary(*when, keyframe.motion, *where, edge, keyframe.words)


def _checked_path(name: str) -> Path:
    if not name.strip():
        raise CatslamError("the path is empty; give a file such as ~/office.catslam")
    path = user_path(name)
    try:
        path.exists()
    except OSError as error:
        raise CatslamError(f"{path} cannot be used: {error.strerror}") from None
    return path
