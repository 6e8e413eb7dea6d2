"""The pose_graph stage: accept or refuse closures, optimise the graph, and write the map file."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from catslam_ros.arrays import Array, Pose
from catslam_ros.config import Config, MappingConfig
from catslam_ros.errors import CatslamError
from catslam_ros.geometry.clouds import Cloud
from catslam_ros.records.closures import Closure, ClosureUpdate, StampedClosure
from catslam_ros.records.grids import Grid
from catslam_ros.records.keyframes import Keyframe, KeyframeIndex, KeyframeSummary, Revisit
from catslam_ros.records.stages import Acknowledgement, KeyframeResult, LastKeyframe, VerifiedFrame
from catslam_ros.runtime.timing import timed
from catslam_ros.sessions.kept_map import KeptMap
from catslam_ros.sessions.robot_session import RobotSession
from catslam_ros.storage.drive_log import DriveLog
from catslam_ros.storage.map_reader import MapReader, SharedMap
from catslam_ros.storage.map_writer import MapWriter
from catslam_ros.storage.stored_grid import write_stored_grid

OnRestore = Callable[[list[KeyframeSummary], list[Closure], LastKeyframe | None], None]


class PoseGraph:
    """The stage that holds the pose graph and its file. A write fault stops only the file."""

    def __init__(
        self,
        config: Config,
        vocabulary_identity: str,
        map_path: Path | None,
        logged: bool = False,
        on_restore: OnRestore | None = None,
    ) -> None:
        """Continues the map at `map_path`, if there is one. `logged` adds a drive log beside it.

        While localising, the map is open read-only.
        """
        self._config = config
        self._on_restore = on_restore
        self._path = map_path
        self._identity = vocabulary_identity
        self.map = self._open(config.localize)
        try:
            self.last_keyframe = self.map.last_keyframe()
            self._restore()
            self._log = DriveLog(map_path, config) if map_path and logged else None
        except CatslamError:
            self.map.close()
            raise
        self._session.localising = config.localize
        self._fault = ""

    def process(self, verified: VerifiedFrame) -> Acknowledgement:
        frame = verified.frame
        result: KeyframeResult | None = None
        if keyframe := frame.keyframe:
            if self.last_keyframe and keyframe.session != self.last_keyframe.session:
                self._settle_cut()
            closure = _stamped(verified.closure, keyframe)
            candidates = [
                replace(c, closure=_stamped(c.closure, keyframe)) for c in verified.candidates
            ]
            with timed(frame.costs, "graph"):
                result = self._session.add(keyframe, closure, candidates)
            self.last_keyframe = LastKeyframe.of(keyframe, frame.serial)
        try:
            # After one failure nothing more is written, since it would refer to what is missing.
            if not self._fault:
                result = self._write(verified, result)
        except CatslamError as error:
            self._fault = str(error)
        if result and self._fault:
            result = replace(result, kidnap=None)  # A session can be split only in the file.
        generation = verified.detection.generation
        return Acknowledgement(frame.stamp_ns, result, frame.costs, self._fault, generation)

    def poses(self) -> tuple[Array, Pose]:
        """The index and the relaxed pose of every kept keyframe."""
        kept = self._session.map
        return kept.indices(), kept.poses(self._session.earth.easing.eased(kept.graph.poses()))

    def anchored(self) -> Array:
        """Which of them have a known relation to the map's frame."""
        return self._session.anchored()

    def add_cloud(self, result: KeyframeResult, cloud: Cloud) -> None:
        """Store a dense cloud: as its keyframe's if that was kept, or else as a revisit."""
        if (writer := self._writer) and result.nearest:
            writer.add_revisit(Revisit(result.keyframe, result.nearest, cloud))
        elif writer and result.kept:
            writer.add_stereo_cloud(result.keyframe, cloud)

    def store_grid(self, grid: Grid, config: MappingConfig) -> None:
        if writer := self._writer:
            write_stored_grid(writer, grid, config)

    def set_localising(self, only: bool) -> None:
        """It is refused, and nothing changes, if the file cannot be opened for that."""
        if self._path and only != self._session.localising:
            self._settle_cut()
            self._store_poses()
            self.map.close()
            try:
                self.map = self._open(only)
            except CatslamError:
                self.map = self._open(not only)
                raise
        self._session.localising = only

    def continue_in_copy(self, path: Path) -> None:
        """Stop localising, and map on from the same pose in a new file."""
        self.map.db.copy_to(path)
        try:
            writer = MapWriter(path, self._config, self._identity)
        except CatslamError:
            path.unlink()
            raise
        self.map.close()
        self.map = writer
        self._path = path
        self._session.localising = False

    def resume(self, last: KeyframeSummary) -> None:
        self._session.resume(last)

    def suggest(self, map_from_base: Pose, odom_from_base: Pose | None) -> None:
        self._session.suggest(map_from_base, odom_from_base)  # It may be refused.
        if self._settle_cut():
            self._session.suggest(map_from_base, odom_from_base)

    def solve_pending(self) -> None:
        self._session.map.graph.solve_pending()

    def save(self, path: Path, overwrite: bool = True) -> None:
        if self._fault:
            raise CatslamError(
                f"{path} was not saved, since the map in use lacks all that followed a fault: "
                f"{self._fault}"
            )
        self._store_poses()
        self.map.db.copy_to(path, overwrite)

    def _store_poses(self) -> None:
        if writer := self._writer:
            self.solve_pending()
            writer.set_geo_poses(self._session.earth.pop_changes())
            writer.store_poses(self._session.map.indices(), self._session.map.poses())

    def close(self) -> None:
        try:
            self._session.earth.revise(is_last=True)
            self._store_poses()
        finally:
            self.map.close()
            if self._log:
                self._log.close()

    @property
    def _writer(self) -> MapWriter | None:
        return self.map if isinstance(self.map, MapWriter) and not self._fault else None

    def _open(self, read_only: bool) -> MapReader:
        path = self._path
        if not (path and read_only):
            return MapWriter(path, self._config, self._identity)
        if not path.exists():  # An empty one, until a map is loaded.
            MapWriter(path, self._config, self._identity).close()
        return SharedMap(path, self._identity)

    def _restore(self) -> None:
        summaries = self.map.summaries()
        closures = self.map.closures()
        try:
            self._start_session(KeptMap(summaries, closures))
        except CatslamError as error:
            raise CatslamError(f"{self._path}: {error}") from None
        if self._on_restore:  # A large map is slow to read, so other stages share this reading.
            self._on_restore(summaries, closures, self.last_keyframe)

    def _start_session(self, kept_map: KeptMap) -> None:
        self._session = RobotSession(self._config, kept_map, lambda index: self.map.keyframe(index))
        self._cuts: set[KeyframeIndex] = set()
        """The keyframes whose odometry edges the file lacks while the robot is lost."""

    def _store_cut(self, writer: MapWriter) -> None:
        """Drop the suspect edge from the file, or a save or a crash would leave a false path."""
        cut = self._session.cut
        for index in [index for index in self._cuts if cut is None or index < cut]:
            writer.set_edge(index, self._session.map.graph.odometry.get(index))
            self._cuts.remove(index)
        if cut is not None and cut not in self._cuts:
            writer.set_edge(cut, None)
            self._cuts.add(cut)

    def _settle_cut(self) -> bool:
        """Make a cut final, when no closure can any longer confirm the odometry across it."""
        if is_cut := bool(self._cuts and self._writer):
            before = self._session
            before.map.cut(self._cuts)
            self._start_session(before.map)
            self._session.localising = before.localising
        return is_cut

    def _write(
        self, verified: VerifiedFrame, result: KeyframeResult | None
    ) -> KeyframeResult | None:
        frame = verified.frame
        if frame.keyframe and result and (last := self.last_keyframe) and (writer := self._writer):
            if kidnap := result.kidnap:
                last = replace(last, session=last.session + len(kidnap.keyframes))
                result = replace(result, closures=ClosureUpdate(kidnap.closures))
            writer.add(frame.keyframe, result, last, self._session.earth.pop_changes())
            if kidnap:
                self.last_keyframe = last
                self._restore()
                pose = self.poses()[1][-1]
                anchored = self._session.is_anchored(result.keyframe)
                result = replace(result, map_from_base=pose, anchored=anchored, revised=True)
            self._store_cut(writer)
        if self._log:
            self._log.add(verified, result)
        return result


def _stamped(closure: Closure | None, query: Keyframe) -> Closure | None:
    if closure is None:
        return None
    return StampedClosure(
        **vars(closure), query_session=query.session, query_stamp_ns=query.stamp_ns
    )
