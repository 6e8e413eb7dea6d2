"""A ground robot's smooth path, and what its wheels, its IMU and its depth camera make of it."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation, RotationSpline

from catslam_ros.config import Config
from catslam_ros.geometry import poses
from catslam_ros.geometry.camera import LOOKING_FORWARD
from catslam_ros.geometry.depth import DepthCamera
from catslam_ros.pipeline.odometry import OdometryStage
from catslam_ros.records.events import DepthFrame, ImuSample, OdometrySample
from support.depth_room import LENS, room

TICK_S, START_S = 0.01, 10.0
ROUND = [(0, 0, 1.5), (0.6, 0, 3), (0, 0.8, 2), (0.5, 0, 2), (0.4, 0.7, 2.2), (0.7, 0, 2.5)]
ROUND += [(0, 0, 0.6), (0, 0.9, 1.8), (0.5, 0, 2), (0, -0.8, 1.2), (0, 0.8, 3), (0.6, 0, 2)]
"""Legs of speed, rate of turn and duration, all within three metres of the start."""
UPRIGHT = (0, 0, 0, 0, 0, 0, 1.0)


def turned(roll=0, pitch=0, yaw=0, xyz=(0, 0, 0)):
    """A pose, from degrees."""
    return poses.compose(Rotation.from_euler("xyz", [roll, pitch, yaw], True).as_matrix(), xyz)


def values_of(pose):
    return tuple(poses.to_xyz_quat(pose).tolist())


@dataclass
class Path:
    legs: list = field(default_factory=lambda: ROUND)
    slope_at: object = np.zeros_like
    """The climb in radians, by the distance driven."""

    def __post_init__(self):
        rates = np.vstack([np.tile(leg[:2], (round(leg[2] / TICK_S), 1)) for leg in self.legs])
        self.rates = gaussian_filter1d(rates.astype(float), 10, axis=0, mode="nearest")
        self.times_s = START_S + TICK_S * np.arange(len(rates))
        along_m, yaws = _integral(self.rates).T
        attitudes = Rotation.from_euler("ZY", np.column_stack([yaws, -self.slope_at(along_m)]))
        places = _integral(attitudes.apply([1, 0, 0]) * self.rates[:, :1])
        self.places = CubicSpline(self.times_s, places)
        self.attitudes = RotationSpline(self.times_s, attitudes)

    def at(self, time_s):
        time_s = np.clip(time_s, START_S, self.times_s[-1])
        return poses.compose(self.attitudes(time_s).as_matrix(), self.places(time_s))

    def wheels(self, travel=1.0, turn=1.0, veer_deg_m=0.0, creep_deg_s=0.0, slip=None):
        """`slip` is a start and an end in seconds, and a speed and a rate that are added."""
        speeds, rates = self.rates.T
        rates = turn * rates + np.radians(veer_deg_m) * speeds + np.radians(creep_deg_s)
        felt = np.column_stack([travel * speeds, rates])
        if slip:
            felt[round(slip[0] / TICK_S) : round(slip[1] / TICK_S)] += slip[2:]
        yaws = _integral(felt[:, 1])
        places = _integral(felt[:, 0] * np.exp(1j * yaws))
        rows = zip(self.times_s, places.real, places.imag, yaws, strict=True)
        return [
            OdometrySample(_ns(time_s), values_of(poses.from_planar(*pose)))
            for time_s, *pose in list(rows)[::2]
        ]

    def imu(self, mount=None, told=None, late_s=0.0, gyro_scale=1.0, seed=0):
        """It is at `mount`, and TF has `told`. Both biases are those of a cheap one."""
        mount = np.eye(4) if mount is None else mount
        told = mount if told is None else told
        rng = np.random.default_rng(seed)
        times_s = self.times_s
        swept = self.at(times_s) @ mount
        forces = CubicSpline(times_s, swept[:, :3, 3])(times_s, 2) + np.array([0, 0, 9.81])
        forces = np.einsum("nji,nj->ni", swept[:, :3, :3], forces)
        forces += rng.normal(0, 0.1, 3) + rng.normal(0, 0.05, forces.shape)
        rates = self.attitudes(times_s, 1) @ mount[:3, :3]
        rates = gyro_scale * (rates + rng.normal(0, 0.01, 3) + rng.normal(0, 0.003, rates.shape))
        return [
            ImuSample(_ns(time_s + late_s), "imu", values_of(told), tuple(rate), tuple(force))
            for time_s, rate, force in zip(times_s, rates.tolist(), forces.tolist(), strict=True)
        ]

    @cached_property
    def frames(self):
        """Of a depth camera at `CAMERA_MOUNT`, in a room whose floor is at the base's height."""
        scene = room(reach_m=(4.0, 4.0, 1.2))
        lens = replace(LENS, mount=values_of(CAMERA_MOUNT))
        rng = np.random.default_rng(0)
        frames = []
        for time_s in self.times_s[:-5:10]:
            pose = turned(xyz=(-1, -1, -1.2)) @ self.at(time_s)
            inverse = 1 / scene.depths_m(lens, pose) + rng.normal(0, 0.001, (144, 192))
            frames.append(
                DepthFrame(_ns(time_s), scene.image(lens, pose), (1 / inverse).astype("f4"))
            )
        return frames

    def errors_m(self, samples):
        true = self.places([sample.stamp_ns / 1e9 for sample in samples])
        return np.array([sample.xyz_quat[:3] for sample in samples]) - true

    def worst_m(self, samples):
        return np.linalg.norm(self.errors_m(samples), axis=1).max()


CAMERA_MOUNT = turned(pitch=15, xyz=(0.1, 0, 0.6)) @ poses.from_xyz_quat(LOOKING_FORWARD)


def depth_camera(error=None):
    """As TF has it, if it is truly turned further by `error`."""
    told = CAMERA_MOUNT.copy()
    if error is not None:
        told[:3, :3] = error[:3, :3].T @ told[:3, :3]
    lens = replace(LENS, mount=values_of(told))
    return DepthCamera(lens, lens)


def delayed(events, late_s):
    return [replace(event, stamp_ns=event.stamp_ns + round(1e9 * late_s)) for event in events]


def in_order(*streams):
    """As a recording gives them, with the wheels and the IMU a little ahead."""
    ahead = OdometrySample, ImuSample
    events = [event for stream in streams for event in stream]
    return sorted(events, key=lambda e: e.stamp_ns - 20_000_000 * isinstance(e, ahead))


def fuse(*streams, camera=None, source=None):
    """The odometry's samples, and its faults by key."""
    events = in_order(*streams)
    source = source or ("stereo" if camera else "external")
    has_imu = any(isinstance(event, ImuSample) for event in events)
    stage = OdometryStage(Config().updated({"odometry.source": source}), bool(camera), has_imu)
    if camera:
        stage.use_camera(camera)
    given = [each for event in events for each in stage.substitute(event)] + stage.flush()
    faults = {key: fault.text for key, fault in stage.findings.faults.items()}
    return [each for each in given if isinstance(each, OdometrySample)], faults


def _integral(rates):
    return TICK_S * (np.cumsum(rates, axis=0) - rates / 2 - rates[0] / 2)


def _ns(time_s):
    return 1000 * round(1e6 * time_s)
