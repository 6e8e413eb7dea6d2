"""How the robot really moves along a route, and what its wheels make of that."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry import poses


@dataclass(frozen=True)
class Vehicle:
    """The motion and odometry error parameters of a simulated vehicle."""

    rate_hz: float
    speed_m_s: float
    turn_m: float
    """The length over which corners are rounded."""
    wander_m: float
    """The most that it strays to either side."""
    bias_rad_m: float
    """The odometry's steady error in heading, per metre."""
    walk_rad: float
    """The odometry's random error in heading after one metre."""
    slip_every_m: float
    keep_left_m: float = 0.0


def follow(
    route: Array, vehicle: Vehicle, backups: tuple[float, ...], rng: np.random.Generator
) -> tuple[Pose, Array]:
    """`world_from_base` at each frame, and how far along the route's waypoints that is.

    At each of the `backups`, which are distances along the route, the robot reverses a little way.
    """
    corners_m = np.append(0, np.linalg.norm(np.diff(route, axis=0), axis=1).cumsum())
    fine = 10  # samples per turn_m
    along_m = np.arange(0, corners_m[-1], vehicle.turn_m / fine)
    line = np.column_stack([np.interp(along_m, corners_m, axis) for axis in route.T])
    pad = 4 * fine
    line = np.pad(line, ((pad, pad), (0, 0)), "reflect", reflect_type="odd")
    line = gaussian_filter1d(line, fine, axis=0)[pad:-pad]
    ahead = np.gradient(line, axis=0)
    left = ahead[:, ::-1] * [-1, 1] / np.linalg.norm(ahead, axis=1, keepdims=True)
    stray_m = vehicle.wander_m * np.tanh(0.8 * _smooth_noise(rng, len(line), 3 * fine))
    line += left * (vehicle.keep_left_m + stray_m)[:, None]

    steps = np.gradient(line, axis=0)
    turns_rad = np.abs(np.gradient(np.unwrap(np.arctan2(steps[:, 1], steps[:, 0]))))
    speeds_m_s = vehicle.speed_m_s * (1 + 0.25 * np.tanh(_smooth_noise(rng, len(line), 6 * fine)))
    # It slows for corners, so that consecutive frames overlap.
    effort_m = np.hypot(np.linalg.norm(steps, axis=1), 2 * vehicle.turn_m * turns_rad)
    clock_s = np.cumsum(effort_m / speeds_m_s)
    ticks_s = np.arange(clock_s[0], clock_s[-1], 1 / vehicle.rate_hz)
    for backup_m in backups:
        ticks_s = _back_up(ticks_s, float(np.interp(backup_m, along_m, clock_s)))
    at_m = np.interp(ticks_s, clock_s, along_m)

    curve = CubicSpline(along_m, line)
    east, north = curve(at_m, 1).T
    pitch, roll = (0.007 * _smooth_noise(rng, len(at_m), 1.2) for _ in range(2))
    angles = np.column_stack([np.arctan2(north, east), pitch, roll])
    position = np.column_stack([curve(at_m), np.zeros(len(at_m))])
    truth = poses.compose(Rotation.from_euler("ZYX", angles).as_matrix(), position)
    return truth, np.interp(at_m, corners_m, np.arange(len(route)))


def wheel_odometry(truth: Pose, vehicle: Vehicle, rng: np.random.Generator) -> Pose:
    """Planar `odom_from_base`, with a scale error, a heading bias, random walk and slips."""
    headings = np.unwrap(np.arctan2(truth[:, 1, 0], truth[:, 0, 0]))
    steps = np.diff(truth[:, 0, 3] + 1j * truth[:, 1, 3]) * np.exp(-1j * headings[:-1])
    lengths_m = np.abs(steps)
    count = len(steps)
    scale, bias = rng.choice([-1, 1], 2) * rng.uniform(0.7, 1.3, 2)
    slips = rng.random(count) < lengths_m / vehicle.slip_every_m

    turns = np.diff(headings) * (1 + rng.normal(0, 0.01, count))
    turns += bias * vehicle.bias_rad_m * lengths_m * np.sign(steps.real)
    turns += rng.normal(0, vehicle.walk_rad * np.sqrt(lengths_m))
    turns += slips * rng.normal(0, 0.025, count)
    steps *= 1 + 0.015 * scale + rng.normal(0, 0.015, count) + slips * rng.uniform(0.3, 0.9, count)

    yaws = np.append(0, turns.cumsum())
    places = np.append(0, np.cumsum(steps * np.exp(1j * yaws[:-1])))
    planar = zip(places.real, places.imag, yaws, strict=True)
    return np.array([poses.from_planar(*pose) for pose in planar])


def _smooth_noise(rng: np.random.Generator, count: int, width: float) -> Array:
    """Of unit deviation, and correlated over `width` samples."""
    noise = gaussian_filter1d(rng.standard_normal(count), width, mode="wrap")
    return np.asarray(noise * np.sqrt(2 * np.sqrt(np.pi) * width))


def _back_up(ticks_s: Array, when_s: float, frames: int = 16) -> Array:
    """Run the clock backward for some frames and then forward again, easing each change."""
    turn = int(np.searchsorted(ticks_s, when_s))
    if not frames < turn < len(ticks_s) - frames:
        return ticks_s
    order = np.r_[:turn, turn : turn - frames : -1, turn - frames : len(ticks_s)]
    eased = gaussian_filter1d(order.astype(float), 1.5, mode="nearest")
    return np.asarray(np.interp(eased, np.arange(len(ticks_s)), ticks_s))
