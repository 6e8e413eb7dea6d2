"""The landmark filter as the last stage. It keeps the same map file as the graph would."""

from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np

from catslam_ros.arrays import Pose
from catslam_ros.config import Config
from catslam_ros.errors import CatslamError
from catslam_ros.geometry import poses
from catslam_ros.landmarks.filter import LandmarkFilter
from catslam_ros.landmarks.observations import Observations, observe
from catslam_ros.mapping import dense_stereo
from catslam_ros.odometry.protocol import NO_STEP
from catslam_ros.odometry.sources import resolved, source_of
from catslam_ros.records.closures import ClosureUpdate
from catslam_ros.records.keyframes import Keyframe, OdometryEdge
from catslam_ros.records.stages import (
    Acknowledgement,
    DescribedFrame,
    KeyframeResult,
    LastKeyframe,
    VerifiedFrame,
)
from catslam_ros.runtime.timing import timed
from catslam_ros.sensors.landmark_pairs import PosedPair
from catslam_ros.sessions import numbering
from catslam_ros.storage.drive_log import DriveLog
from catslam_ros.storage.map_reader import MapReader
from catslam_ros.storage.map_writer import MapWriter, start_afresh


def check_stereo(config: Config, has_stereo: bool) -> None:
    if not has_stereo:
        raise CatslamError(
            "backend=landmarks needs a calibrated stereo camera, and there is none; "
            "give one, or use backend=graph"
        )
    if not source_of(resolved(config, has_pairs=True)).needs_pairs:
        raise CatslamError(
            f"backend=landmarks moves by stereo odometry, not '{config.odometry.source}'; "
            "leave odometry.source as auto"
        )


def check_new_map(config: Config, saved_map: Path | None) -> None:
    if saved_map or config.localize:
        doing = f"continue the map {saved_map}" if saved_map else "localise in a saved map"
        raise CatslamError(
            f"backend=landmarks cannot {doing}; begin a new one, or use backend=graph"
        )


def _store_path(saved: MapWriter, path: Pose) -> None:
    """Readers solve the map's odometry edges again, so those must hold the path's steps too."""
    saved.store_edges(np.arange(1, len(path)), poses.invert(path[:-1]) @ path[1:])
    saved.store_poses(np.arange(len(path)), path)


class LandmarkSlam:
    """The stage that runs the landmark filter and writes its path as a map file.

    The file holds no landmarks. So after a restart the same drive goes on from its last saved pose
    with none, and the map of another drive is set aside.
    """

    def __init__(
        self, config: Config, vocabulary_identity: str, map_path: Path | None, logged: bool = False
    ) -> None:
        """`logged` adds a drive log beside the map."""
        if map_path and map_path.exists():
            with closing(MapReader(map_path)) as saved:
                if saved.settings.get("backend") != "landmarks":
                    check_new_map(config, map_path)
        self._config = config
        self._identity = vocabulary_identity
        self._path = map_path
        self._open()
        self._log = DriveLog(map_path, config) if map_path and logged else None
        self._fault = ""

    def _open(self) -> None:
        config = self._config
        self.filter = LandmarkFilter(config.landmarks.particles, config.seed)
        self._map = MapWriter(self._path, config, self._identity) if self._path else None
        self._last: LastKeyframe | None = self._map.last_keyframe() if self._map else None
        saved = self._map.summaries() if self._map else []
        self.stamps_ns = [row.stamp_ns for row in saved]
        """Of every keyframe."""
        self._saved_path = np.reshape([row.map_from_base for row in saved[:-1]], (-1, 4, 4))
        if saved:
            self.filter.update(saved[-1].map_from_base, NO_STEP, Observations())

    def path(self) -> Pose:
        """`map_from_base` of every keyframe."""
        return np.concatenate([self._saved_path, self.filter.path()])

    def is_done(self, frame: DescribedFrame) -> bool:
        """Whether this frame was taken before a restart."""
        return frame.serial.is_done_by(self._last.serial if self._last else None)

    def process(self, frame: DescribedFrame, posed_pair: PosedPair | None) -> Acknowledgement:
        """A keyframe with no `posed_pair` is placed by odometry alone."""
        result = None
        last = self._last
        if last and not last.live and last.serial.source != frame.serial.source:
            assert self._map
            assert self._path
            self._map.close()
            start_afresh(self._path, None, self._identity)
            self._open()
        if frame.keyframe:
            frame = frame.numbered(*numbering.numbers(frame.keyframe, frame.serial, self._last))
            assert frame.keyframe
            with timed(frame.costs, "detector"):
                seen = observe(*posed_pair) if posed_pair else Observations()
            with timed(frame.costs, "graph"):
                result = self._update(frame.keyframe, seen)
            self._last = LastKeyframe.of(frame.keyframe, frame.serial)
        try:
            if not self._fault:
                self._write(frame, result, posed_pair)
        except CatslamError as error:
            self._fault = str(error)
        return Acknowledgement(frame.stamp_ns, result, frame.costs, self._fault)

    def close(self) -> None:
        try:
            if self._map and not self._fault:
                _store_path(self._map, self.path())
        finally:
            for file in self._map, self._log:
                if file:
                    file.close()

    def _update(self, keyframe: Keyframe, seen: Observations) -> KeyframeResult:
        last = self._last
        edge = None
        measured = NO_STEP if keyframe.motion_covariance is None else keyframe.motion_covariance
        if last and last.session == keyframe.session:
            before = self.filter.map_from_base
            motion = poses.invert(last.odom_from_base) @ keyframe.odom_from_base
            self.filter.update(motion, measured, seen)
            edge = OdometryEdge(
                last.index, poses.invert(before) @ self.filter.map_from_base, measured
            )
        else:
            # Across a break in the odometry, the best guess is that the robot stayed put.
            self.filter.update(np.eye(4) if last else keyframe.odom_from_base, NO_STEP, seen)
        self.stamps_ns.append(keyframe.stamp_ns)
        pose = self.filter.map_from_base
        covariance = self.filter.covariance()
        result = KeyframeResult(keyframe.index, ClosureUpdate(), pose, covariance, revised=True)
        return replace(result, odometry_edge=edge, anchored=keyframe.session == 0)

    def _write(
        self, frame: DescribedFrame, result: KeyframeResult | None, posed_pair: PosedPair | None
    ) -> None:
        if self._map and frame.keyframe and result and self._last:
            self._map.add(frame.keyframe, result, self._last)
            if posed_pair and not frame.keyframe.cloud:
                pair = dense_stereo.reduce(*posed_pair)
                if cloud := dense_stereo.stereo_cloud(pair):
                    self._map.add_stereo_cloud(result.keyframe, cloud)
        if self._log:
            self._log.add(VerifiedFrame(frame), result)
