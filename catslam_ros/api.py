"""The public Python interface, described in docs/python.md. Everything else is internal."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from catslam_ros.arrays import Array, Pose
from catslam_ros.config import Config
from catslam_ros.errors import CatslamError
from catslam_ros.geometry import poses
from catslam_ros.geometry.camera import Camera
from catslam_ros.geometry.stereo_info import checked
from catslam_ros.pipeline.front_end import FrontEnd
from catslam_ros.pipeline.keyframe_names import KeyframeNames
from catslam_ros.pipeline.offline import Stages
from catslam_ros.records import Closure, Frame, OdometrySample, Sensors
from catslam_ros.storage.vocabulary_file import read_vocabulary

__all__ = ["Camera", "CatslamError", "Loop", "LoopCloser"]


@dataclass(frozen=True, eq=False)
class Loop:
    query_ns: int
    match_ns: int
    match_from_query: Pose | None
    withdrawn: bool


class LoopCloser:
    """Closes loops for one camera, a frame at a time."""

    def __init__(
        self,
        camera: Camera,
        *,
        settings: Mapping[str, Any] | None = None,
        map_path: str | Path | None = None,
    ) -> None:
        self._config = Config().updated(settings or {})
        if self._config.odometry_source == "stereo" or self._config.backend != "graph":
            raise CatslamError("LoopCloser takes one camera; use `catslam run` for stereo")
        self._camera = checked(camera, "the camera") if camera.calibrated else camera
        vocabulary = read_vocabulary(self._config.words.vocabulary)
        self._front_end = FrontEnd(self._config, vocabulary, Sensors((camera,)))
        self._stages = Stages(self._config, vocabulary, Path(map_path) if map_path else None)
        self._names = KeyframeNames(self._stages.back_end.map.places())

    def add(
        self, stamp_ns: int, image: Array, odom_from_base: ArrayLike | None = None
    ) -> list[Loop]:
        """Take the next frame, and return the loops that it closes or withdraws."""
        shape = self._camera.height, self._camera.width
        if image.shape != shape or image.dtype != np.uint8:
            raise CatslamError(f"the image is {image.dtype} {image.shape}; give uint8 {shape}")
        if self._config.is_metric:
            pose = np.asarray(odom_from_base, float)
            if pose.shape != (4, 4) or not np.isfinite(pose).all():
                raise CatslamError("give odom_from_base as a finite 4x4, or set odometry.source")
            self._front_end.intake.add(OdometrySample(stamp_ns, tuple(poses.to_xyz_quat(pose))))
        self._front_end.intake.add(Frame(stamp_ns, (image,)))
        loops = []
        for described in self._front_end.steps():
            step, receipt = self._stages.process(described)
            if step.keyframe and (outcome := receipt.outcome):
                self._names.add(step.keyframe)
                if not outcome.kept:
                    self._names.let_go(outcome.keyframe)
                loops += [self._loop(closure, True) for closure in outcome.ruling.withdrawn]
                loops += [self._loop(closure, False) for closure in outcome.ruling.accepted]
        return loops

    def trajectory(self) -> tuple[Array, Pose]:
        """The stamp and the relaxed `map_from_base` of every keyframe in the map."""
        indices, map_from_base = self._stages.back_end.places()
        return np.array(
            [self._names.stamp_ns(i) for i in indices.tolist()], np.int64
        ), map_from_base

    def close(self) -> None:
        self._stages.close()

    def _loop(self, closure: Closure, withdrawn: bool) -> Loop:
        query_ns, match_ns = map(self._names.stamp_ns, (closure.query, closure.match))
        return Loop(
            query_ns, match_ns, closure.match_from_query if closure.metric else None, withdrawn
        )
