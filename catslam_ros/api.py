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
from catslam_ros.geometry.depth import DepthCamera
from catslam_ros.geometry.stereo import StereoCamera
from catslam_ros.localisation.state import LocalisationState
from catslam_ros.odometry.sources import resolved, source_of
from catslam_ros.pipeline.slam import Slam
from catslam_ros.records.closures import Closure
from catslam_ros.records.events import DepthFrame, Frame, OdometrySample, Sensors, StereoFrame
from catslam_ros.records.stages import ProcessedFrame
from catslam_ros.sensors.depth_units import DepthUnits, no_depth, once
from catslam_ros.sources.datasets.rig_folder import camera_from_fields
from catslam_ros.storage.vocabulary_file import read_vocabulary

__all__ = ["Camera", "CatslamError", "Loop", "LoopCloser"]

log = logging.getLogger(__name__)

MIN_PERIOD_NS = 10_000
"""No camera is this fast, so stamps that are closer together as floats are in seconds."""


@dataclass(frozen=True, eq=False)
class Loop:
    """A loop closure between two frames, or the withdrawal of one."""

    query_ns: int
    match_ns: int
    match_from_query: Pose | None
    withdrawn: bool


class LoopCloser:
    """Loop-closing SLAM for one camera, a stereo camera or a depth camera, a frame at a time."""

    def __init__(
        self,
        camera: Camera,
        *,
        right_camera: Camera | None = None,
        depth_camera: Camera | None = None,
        settings: Mapping[str, Any] | None = None,
        map_path: str | Path | None = None,
    ) -> None:
        config = Config().updated(settings or {})
        self._camera = _completed(camera)
        self._is_closed = False
        self._pair = _pair_of(self._camera, right_camera, depth_camera)
        self._config = resolved(config, bool(self._pair) or config.ros.has_pairs)
        self._source = source_of(self._config)
        if self._source.needs_pairs and not self._pair:
            raise CatslamError("stereo odometry needs a right_camera or a depth_camera; give one")
        if self._config.backend != "graph":
            raise CatslamError("LoopCloser has only the graph back end; use `catslam run`")
        self._units = DepthUnits("the camera", self._config.depth_unit_m, once(log.warning))
        self._state = LocalisationState(self._config)
        self._odom_from_base: Pose | None = None
        """Of the last frame, if it had odometry."""
        self._stamp: float | None = None
        path = Path(map_path) if map_path else None
        if self._config.localize and not (path and path.exists()):
            raise CatslamError("there is no map to localise in; give a saved one as map_path")
        vocabulary = read_vocabulary(self._config.words.vocabulary)
        self._slam = Slam(self._config, vocabulary, Sensors((self._camera,), self._pair), path)

    def add(
        self,
        stamp_ns: int,
        image: Array,
        odom_from_base: ArrayLike | None = None,
        *,
        right: Array | None = None,
        depth: Array | None = None,
    ) -> list[Loop]:
        """Take the next frame, and return the loops that it closes or withdraws."""
        if self._is_closed:
            raise CatslamError("this LoopCloser is closed; make another to continue its map")
        given_stamp = stamp_ns
        stamp_ns = _nanoseconds(stamp_ns, self._stamp)
        image = _grey("image", image, self._camera)
        second = self._second(right, depth)
        frames = []
        if self._source.is_external or (self._source.is_metric and odom_from_base is not None):
            frames += self._slam.add(OdometrySample(stamp_ns, _xyz_quat(odom_from_base)))
        if second is not None:
            make = DepthFrame if isinstance(self._pair, DepthCamera) else StereoFrame
            frames += self._slam.add(make(stamp_ns, image, second))
        frames += self._slam.add(Frame(stamp_ns, (image,))) + self._slam.flush()
        if self._stamp is None or given_stamp > self._stamp or frames:
            self._stamp = given_stamp
            self._follow(stamp_ns, frames)
        else:
            log.warning("left out the frame at %d ns; give each frame a later stamp", stamp_ns)
        loops = []
        for update in (frame.result.closures for frame in frames if frame.result):
            loops += [self._loop(closure, True) for closure in update.withdrawn]
            loops += [self._loop(closure, False) for closure in update.accepted]
        return loops

    def state(self) -> str:
        """`mapping` or `localised` if the last frame was placed, and else `searching` or `lost`."""
        is_untracked = self._odom_from_base is None and self._state.fix
        return "lost" if is_untracked else self._state.state

    def pose(self) -> Pose:
        """The `map_from_base` of the last frame. It is all NaN unless that is known, in metres."""
        fix = self._state.fix
        if fix is None or self._odom_from_base is None or not self._source.is_metric:
            return np.full((4, 4), np.nan)
        return np.asarray(fix.map_from_odom @ self._odom_from_base)

    def trajectory(self) -> tuple[Array, Pose]:
        """The stamp and the relaxed `map_from_base` of every keyframe whose pose is known."""
        indices, map_from_base = self._slam.pose_graph.poses()
        is_known = self._slam.pose_graph.anchored()
        stamps_ns = [self._slam.keyframe_ids[i].stamp_ns for i in indices[is_known].tolist()]
        return np.array(stamps_ns, np.int64), map_from_base[is_known]

    def close(self) -> None:
        if not self._is_closed:
            self._is_closed = True
            self._slam.close()

    def _follow(self, stamp_ns: int, frames: list[ProcessedFrame]) -> None:
        """With no frames, the odometry was lost at this stamp."""
        self._odom_from_base = frames[-1].odom_from_base if frames else None
        if not frames:
            self._state.add_odometry(OdometrySample(stamp_ns, (np.nan,) * 7))
        for frame in frames:
            if self._source.is_metric:
                xyz_quat = tuple(poses.to_xyz_quat(frame.odom_from_base).tolist())
                self._state.add_odometry(OdometrySample(frame.stamp_ns, xyz_quat), at_once=True)
            if frame.result:
                self._state.update(frame.stamp_ns, frame.odom_from_base, frame.result)

    def _second(self, right: Array | None, depth: Array | None) -> Array | None:
        """The right image, or the depth in metres, which may be missing."""
        has_depth = isinstance(self._pair, DepthCamera)
        if depth is not None and not has_depth:
            raise CatslamError(
                "give LoopCloser a depth_camera too; for registered depth, the camera"
            )
        if right is not None and (has_depth or not self._pair):
            raise CatslamError("give LoopCloser a right_camera too")
        if not self._pair:
            return None
        lens = self._pair.right
        if not has_depth:
            return _grey("right image", right, lens)
        values = no_depth(lens) if depth is None else np.asarray(depth)
        if (
            values.shape != (lens.height, lens.width)
            or values.dtype.kind not in "uif"
            or values.itemsize < 2
        ):
            raise CatslamError(
                f"the depth is {values.dtype} {values.shape}; give uint16 millimetres or float "
                f"metres of {lens.height, lens.width}, or a depth_camera of its size"
            )
        return self._units.in_metres(values)

    def _loop(self, closure: Closure, withdrawn: bool) -> Loop:
        query_ns, match_ns = (end.stamp_ns for end in self._slam.keyframe_ids.ends(closure))
        return Loop(
            query_ns, match_ns, closure.match_from_query if closure.metric else None, withdrawn
        )


def _nanoseconds(stamp: float, last: float | None) -> int:
    """As a plain integer, since NumPy's cannot be saved."""
    if not np.isfinite(stamp):
        raise CatslamError(f"stamp_ns is {stamp}; give a whole number of nanoseconds")
    is_float = isinstance(stamp, float | np.floating)
    if is_float and last is not None and 0 < stamp - last < MIN_PERIOD_NS:
        raise CatslamError(f"stamp_ns is {stamp}, which is in seconds; give round(seconds * 1e9)")
    return int(stamp)


def _grey(name: str, image: Array | None, camera: Camera) -> Array:
    pixels = np.asarray(image)
    shape = (camera.height, camera.width)
    if pixels.shape != shape or pixels.dtype != np.uint8:
        fault = "missing" if image is None else f"{pixels.dtype} {pixels.shape}"
        raise CatslamError(f"the {name} is {fault}; give uint8 {shape}")
    return pixels


def _pair_of(camera: Camera, right: Camera | None, depth: Camera | None) -> StereoCamera | None:
    if right and depth:
        raise CatslamError("give a right_camera or a depth_camera, not both")
    if depth:
        return DepthCamera(camera, _completed(depth))
    return StereoCamera(camera, _completed(right)) if right else None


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
