"""The last stage: rule on closures, relax the graph, and keep the map file."""

from collections.abc import Callable
from pathlib import Path

from catslam_ros.arrays import Array, Pose
from catslam_ros.config import Config
from catslam_ros.errors import CatslamError
from catslam_ros.geometry.clouds import Cloud
from catslam_ros.records import Closure, Cursor, Outcome, Place, Receipt, Step
from catslam_ros.sessions import numbering
from catslam_ros.sessions.atlas import Atlas
from catslam_ros.storage.drive_log import DriveLog
from catslam_ros.storage.map_writer import MapWriter
from catslam_ros.timing import timed


class BackEnd:
    def __init__(
        self,
        config: Config,
        vocabulary_identity: str,
        map_path: Path | None,
        logged: bool = False,
        on_restore: Callable[[list[Place], list[Closure], Cursor | None], None] | None = None,
    ) -> None:
        """Continues the map at `map_path`, if there is one. `logged` adds a drive log beside it."""
        self.map = MapWriter(map_path, config, vocabulary_identity)
        self.cursor = self.map.cursor()
        places, closures = list(self.map.places()), self.map.closures()
        self._atlas = Atlas(config, places, closures)
        if on_restore:  # A large map is slow to read, so whoever else needs it shares this reading.
            on_restore(places, closures, self.cursor)
        self._atlas.localising = config.localize
        self._log = DriveLog(map_path, config) if map_path and logged else None
        self._fault = ""

    def process(self, step: Step) -> Receipt:
        outcome = None
        if keyframe := step.keyframe:
            with timed(step.costs, "graph"):
                outcome = self._atlas.add(keyframe, step.closure)
            self.cursor = numbering.cursor_after(step)
        try:
            # After one failure nothing more is written, since it would hang on what is missing.
            if not self._fault:
                self._write(step, outcome)
        except CatslamError as error:
            self._fault = str(error)
        return Receipt(step.stamp_ns, outcome, step.costs, self._fault, step.epoch)

    def places(self) -> tuple[Array, Pose]:
        """The index and the relaxed pose of every kept keyframe."""
        return self._atlas.indices(), self._atlas.poses()

    def add_stereo_cloud(self, index: int, cloud: Cloud) -> None:
        if not self._fault:
            self.map.add_stereo_cloud(index, cloud)

    def set_localising(self, only: bool) -> None:
        self._atlas.localising = only

    def suggest(self, map_from_base: Pose) -> None:
        self._atlas.suggest(map_from_base)

    def save(self, path: Path) -> None:
        self._store_poses()
        self.map.db.copy_to(path)

    def _store_poses(self) -> None:
        if not self._fault:
            self.map.store_poses(*self.places())

    def close(self) -> None:
        try:
            self._store_poses()
        finally:
            self.map.close()
            if self._log:
                self._log.close()

    def _write(self, step: Step, outcome: Outcome | None) -> None:
        if step.keyframe and outcome and self.cursor:
            self.map.add(step.keyframe, outcome, self.cursor)
        if self._log:
            self._log.add(step, outcome)
