"""The public Python interface, described in docs/python.md. Everything else is internal."""

import logging
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from catslam_ros.arrays import Array, Pose
from catslam_ros.config import Config
from catslam_ros.errors import CatslamError
from catslam_ros.formats.calibration import rigid
from catslam_ros.formats.image_files import check_size
from catslam_ros.geometry import poses
from catslam_ros.geometry.camera import Camera
from catslam_ros.pipeline.slam import Slam
from catslam_ros.records import Closure, Frame, OdometrySample, Sensors
from catslam_ros.sources.datasets.rig_folder import camera_from_fields
from catslam_ros.storage.vocabulary_file import read_vocabulary

__all__ = ["Camera", "CatslamError", "Loop", "LoopCloser"]

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Loop:
    """A loop closure between two frames, or the withdrawal of one."""

    query_ns: int
    match_ns: int
    match_from_query: Pose | None
    withdrawn: bool


class LoopCloser:
    """Loop-closing SLAM for one camera, a frame at a time."""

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
        path = Path(map_path) if map_path else None
        if self._config.localize and not (path and path.exists()):
            raise CatslamError("there is no map to localise in; give a saved one as map_path")
        self._camera, self._is_closed = _completed(camera), False
        vocabulary = read_vocabulary(self._config.words.vocabulary)
        self._slam = Slam(self._config, vocabulary, Sensors((self._camera,)), path)

    def add(
        self, stamp_ns: int, image: Array, odom_from_base: ArrayLike | None = None
    ) -> list[Loop]:
        """Take the next frame, and return the loops that it closes or withdraws."""
        if self._is_closed:
            raise CatslamError("this LoopCloser is closed; make another to continue its map")
        stamp_ns, image = int(stamp_ns), np.asarray(image)  # NumPy's integers cannot be saved.
        shape = self._camera.height, self._camera.width
        if image.shape != shape or image.dtype != np.uint8:
            raise CatslamError(f"the image is {image.dtype} {image.shape}; give uint8 {shape}")
        frames = []
        if self._config.is_metric:
            frames += self._slam.add(OdometrySample(stamp_ns, _xyz_quat(odom_from_base)))
        frames += self._slam.add(Frame(stamp_ns, (image,))) + self._slam.flush()
        if not frames:
            log.warning("left out the frame at %d ns; give each frame a later stamp", stamp_ns)
        loops = []
        for update in (frame.result.closures for frame in frames if frame.result):
            loops += [self._loop(closure, True) for closure in update.withdrawn]
            loops += [self._loop(closure, False) for closure in update.accepted]
        return loops

    def trajectory(self) -> tuple[Array, Pose]:
        """The stamp and the relaxed `map_from_base` of every keyframe in the map."""
        indices, map_from_base = self._slam.back_end.poses()
        stamps_ns = [self._slam.keyframe_ids[index].stamp_ns for index in indices.tolist()]
        return np.array(stamps_ns, np.int64), map_from_base

    def close(self) -> None:
        if not self._is_closed:
            self._is_closed = True
            self._slam.close()

    def _loop(self, closure: Closure, withdrawn: bool) -> Loop:
        query_ns, match_ns = (end.stamp_ns for end in self._slam.keyframe_ids.ends(closure))
        return Loop(
            query_ns, match_ns, closure.match_from_query if closure.metric else None, withdrawn
        )


def _completed(camera: Camera) -> Camera:
    """With the checks and the defaults of rig.yaml, from lists and arrays as well as tuples."""
    fields = {name: np.squeeze(value).tolist() for name, value in asdict(camera).items()}
    for name in "focal_px", "centre_px", "distortion":
        if np.any(fields[name]) and not camera.calibrated:
            log.warning("the camera's %s is ignored; give its model, such as 'pinhole'", name)
        if not (np.any(fields[name]) and camera.calibrated):
            del fields[name]
    camera = camera_from_fields(fields, "the camera")
    check_size("the camera", camera.width, camera.height)
    return camera


def _xyz_quat(odom_from_base: ArrayLike | None) -> tuple[float, ...]:
    pose = np.asarray(odom_from_base, float)
    if pose.shape != (4, 4) or not np.isfinite(pose).all():
        raise CatslamError("give odom_from_base as a finite 4x4, or set odometry.source")
    if not np.allclose(pose[3, :3], 0, atol=1e-6):
        raise CatslamError("odom_from_base has its translation in the last row; transpose it")
    return tuple(poses.to_xyz_quat(rigid(pose, "odom_from_base")))
