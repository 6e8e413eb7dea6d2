"""One journey of the simulated robot."""

import multiprocessing
import signal
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial.transform import Rotation

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry import poses
from catslam_ros.geometry.camera import Rig
from catslam_ros.geometry.depth import DepthCamera
from catslam_ros.geometry.stereo import StereoCamera
from catslam_ros.records.events import (
    DepthFrame,
    Device,
    Event,
    Frame,
    OdometrySample,
    PairFrame,
    Sensors,
    StereoFrame,
)
from catslam_ros.runtime.resources import use_one_thread
from catslam_ros.simulation.range_sensors import Laser, depth_image, scan
from catslam_ros.simulation.world import World

ODOMETRY_HZ = 20
_BATCH = 64

_Job: TypeAlias = tuple[int, int, int]
"""A stamp, a stream, and an index in that stream. Lasers are the streams from 1 up."""
_WHEELS, _STEREO, _RIG = 0, 100, 101


@dataclass(frozen=True, eq=False)
class Drive:
    """A simulated drive, with its sensors and ground truth.

    Frames are rendered on demand, in any order, and are the same each time.
    """

    rig: Rig
    stamps_ns: Array
    """The world's clock reads zero at the first of these."""
    truth: Pose
    """`world_from_base` at each stamp."""
    odometry: Pose
    """`odom_from_base` at each stamp, starting from the identity."""
    world: World
    noise_seed: int
    stereo: StereoCamera | None = None
    stereo_hz: float = 0.0
    lasers: tuple[Laser, ...] = ()

    @property
    def sensors(self) -> Sensors:
        lasers = tuple(Device("laser", laser.name, laser.mount) for laser in self.lasers)
        return Sensors(self.rig, self.stereo, lasers)

    def __len__(self) -> int:
        return len(self.stamps_ns)

    def time_s(self, index: int) -> float:
        """The world's clock at a frame."""
        return float(self.stamps_ns[index] - self.stamps_ns[0]) / 1e9

    def frame(self, index: int) -> Frame:
        index = range(len(self))[index]
        first_seed = self.noise_seed + index * len(self.rig)
        images = tuple(
            self.world.image(camera, self.truth[index], self.time_s(index), noise_seed)
            for noise_seed, camera in enumerate(self.rig, first_seed)
        )
        return Frame(int(self.stamps_ns[index]), images, self.odometry[index].copy())

    def truth_at(self, stamps_ns: Array) -> Pose:
        """`world_from_base` at any stamps, on a smooth curve through the frames' poses."""
        return _poses_at(self._true_curve, stamps_ns - self.stamps_ns[0])

    def resampled(self, rate_hz: float) -> "Drive":
        """The same journey, with frames at this rate."""
        stamps_ns = self.ticks_ns(rate_hz)
        odometry = _poses_at(self._wheel_curve, stamps_ns - self.stamps_ns[0])
        return replace(self, stamps_ns=stamps_ns, truth=self.truth_at(stamps_ns), odometry=odometry)

    def ticks_ns(self, rate_hz: float) -> Array:
        """The stamps of a sensor that runs at this rate from the first frame to the last."""
        count = int(self.time_s(-1) * rate_hz + 1e-6) + 1
        return np.asarray(
            self.stamps_ns[0] + np.rint(np.arange(count) / rate_hz * 1e9).astype("i8")
        )

    def events(self, processes: int = 1) -> Iterator[Event]:
        """Every sensor by stamp. Of equal stamps: wheels, scans, the stereo pair, the frame."""
        streams = {_WHEELS: self.ticks_ns(ODOMETRY_HZ), _RIG: self.stamps_ns}
        streams |= {at: self.ticks_ns(laser.rate_hz) for at, laser in enumerate(self.lasers, 1)}
        if self.sensors.left_is_rig:
            streams[_STEREO] = streams.pop(_RIG)
        elif self.stereo:
            streams[_STEREO] = self.ticks_ns(self.stereo_hz)
        jobs = sorted(
            (stamp_ns, stream, index)
            for stream, stamps_ns in streams.items()
            for index, stamp_ns in enumerate(stamps_ns.tolist())
        )
        events = _in_parallel(self, jobs, processes) if processes > 1 else map(self._event, jobs)
        return _with_left_frames(events) if self.sensors.left_is_rig else events

    def _event(self, job: _Job) -> Event:
        stamp_ns, stream, index = job
        if stream == _RIG:
            return self.frame(index)
        elapsed_ns = np.array(stamp_ns - self.stamps_ns[0])
        if stream == _WHEELS:
            pose = _poses_at(self._wheel_curve, elapsed_ns)
            return OdometrySample(stamp_ns, tuple(poses.to_xyz_quat(pose).tolist()))
        pose = self.truth_at(np.array(stamp_ns))
        time_s = float(elapsed_ns) / 1e9
        seed = self.noise_seed + (stream << 31) + 2 * index
        if stream != _STEREO:
            return scan(self.world, self.lasers[stream - 1], pose, time_s, stamp_ns, seed)
        assert self.stereo
        left = self.world.image(self.stereo.left, pose, time_s, seed)
        right = self.stereo.right, pose, time_s, seed + 1
        if isinstance(self.stereo, DepthCamera):
            return DepthFrame(stamp_ns, left, depth_image(self.world, *right))
        return StereoFrame(stamp_ns, left, self.world.image(*right))

    @cached_property
    def _true_curve(self) -> CubicSpline:
        return _curve(self.stamps_ns, self.truth)

    @cached_property
    def _wheel_curve(self) -> CubicSpline:
        return _curve(self.stamps_ns, self.odometry)


def _with_left_frames(events: Iterator[Event]) -> Iterator[Event]:
    for event in events:
        yield event
        if isinstance(event, PairFrame):
            yield event.left_frame()


def _curve(stamps_ns: Array, path: Pose) -> CubicSpline:
    """Position, yaw, pitch and roll. A ground robot's pitch is far from gimbal lock."""
    angles = np.unwrap(Rotation.from_matrix(path[:, :3, :3]).as_euler("ZYX"), axis=0)
    return CubicSpline((stamps_ns - stamps_ns[0]) / 1e9, np.hstack([path[:, :3, 3], angles]))


def _poses_at(curve: CubicSpline, elapsed_ns: Array) -> Pose:
    values = curve(elapsed_ns / 1e9)
    return poses.compose(Rotation.from_euler("ZYX", values[..., 3:]).as_matrix(), values[..., :3])


def _in_parallel(drive: Drive, jobs: list[_Job], processes: int) -> Iterator[Event]:
    """Keeps only a few batches ahead of the reader, where `Executor.map` would render them all."""
    context = multiprocessing.get_context("spawn")  # The caller may have threads.
    with ProcessPoolExecutor(processes, context, _start_worker, (drive,)) as pool:
        pending: deque[Future[list[Event]]] = deque()
        for start in range(0, len(jobs), _BATCH):
            pending.append(pool.submit(_render, jobs[start : start + _BATCH]))
            if len(pending) > 2 * processes:
                yield from pending.popleft().result()
        while pending:
            yield from pending.popleft().result()


_worker_drive: list[Drive] = []


def _start_worker(drive: Drive) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # On Ctrl-C the parent shuts the pool down.
    use_one_thread()
    _worker_drive.append(drive)


def _render(jobs: list[_Job]) -> list[Event]:
    return list(map(_worker_drive[0]._event, jobs))
