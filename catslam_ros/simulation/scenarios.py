"""The simulated drives on offer, which docs/simulator.md describes."""

from dataclasses import dataclass, replace
from itertools import cycle, islice

import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.errors import CatslamError
from catslam_ros.geometry import poses
from catslam_ros.geometry.camera import LOOKING_FORWARD, Camera, Rig
from catslam_ros.geometry.depth import DepthCamera
from catslam_ros.geometry.stereo import StereoCamera
from catslam_ros.simulation import layouts
from catslam_ros.simulation.drive import Drive
from catslam_ros.simulation.light import Daylight
from catslam_ros.simulation.motion import Vehicle, follow, wheel_odometry
from catslam_ros.simulation.office import Office
from catslam_ros.simulation.range_sensors import SEGWAY_LASERS, Laser
from catslam_ros.simulation.world import World

START_NS = 1_700_000_000 * 10**9  # not zero, which ROS reads as "no stamp"


@dataclass(frozen=True)
class _Scenario:
    """The recipe for a simulated drive: its plan, sensors, vehicle and light."""

    plan: layouts.StreetPlan | Office
    rig: Rig
    vehicle: Vehicle
    sun_sweep_s: float
    sun_strength: float = 0.75
    backups_m: tuple[float, ...] = ()
    stereo: StereoCamera | None = None
    stereo_hz: float = 0.0
    lasers: tuple[Laser, ...] = ()
    laps: int | None = None
    """How many of the plan's laps make the usual drive, if not all."""
    repeatable: bool = False
    """Whether the drive ends at its first pose, in an unchanged world."""
    night_falls: bool = False
    """Whether every lap after the first is driven by night."""


def level_mount(ahead_m: float, height_m: float, yaw_rad: float = 0.0) -> tuple[float, ...]:
    """A level camera, `ahead_m` from the base's vertical axis in the direction that it looks."""
    camera = poses.from_xyz_quat((ahead_m, 0, height_m, *LOOKING_FORWARD[3:]))
    return tuple(poses.to_xyz_quat(poses.from_planar(0, 0, yaw_rad) @ camera).tolist())


def pinhole(width: int, height: int, focal_px: float, mount: tuple[float, ...]) -> Camera:
    centre_px = (width - 1) / 2, (height - 1) / 2
    return Camera(width, height, "pinhole", (focal_px, focal_px), centre_px, mount=mount)


def _ladybug(width: int, height: int) -> Rig:
    mounts = (level_mount(0.04, 1.4, -0.4 * np.pi * number) for number in range(5))
    return tuple(pinhole(width, height, 0.625 * width, mount) for mount in mounts)


def _bumblebee(width: int, height: int) -> StereoCamera:
    """New College's lens and 12 cm baseline, pitched down by 8 degrees."""
    dipped = poses.from_motion((0.2, 0, 1.0, 0, np.radians(8), 0))
    sides = (
        dipped @ poses.from_xyz_quat((0, y_m, 0, *LOOKING_FORWARD[3:])) for y_m in (0.06, -0.06)
    )
    mounts = (tuple(poses.to_xyz_quat(side).tolist()) for side in sides)
    return StereoCamera(*(pinhole(width, height, 390 * width / 512, mount) for mount in mounts))


def realsense(width: int, height: int) -> DepthCamera:
    """A RealSense D435's 87 degrees, at knee height, with its depth registered to its image."""
    camera = pinhole(width, height, 0.527 * width, level_mount(0.1, 0.45))
    return DepthCamera(camera, camera)


_REALSENSE = realsense(848, 480)
_SEGWAY = Vehicle(
    rate_hz=2, speed_m_s=1.2, turn_m=1.5, wander_m=0.45,
    bias_rad_m=0.0012, walk_rad=0.003, slip_every_m=60,
)  # fmt: skip
_INDOOR_ROBOT = Vehicle(
    rate_hz=2, speed_m_s=0.75, turn_m=0.35, wander_m=0.18,
    bias_rad_m=0.003, walk_rad=0.006, slip_every_m=50,
)  # fmt: skip

SCENARIOS = {
    "demo": _Scenario(
        layouts.DEMO,
        _ladybug(216, 288),
        replace(_SEGWAY, speed_m_s=1.6),
        sun_sweep_s=350,
        stereo=_bumblebee(384, 288),
        stereo_hz=8,
        lasers=tuple(replace(laser, rate_hz=20) for laser in SEGWAY_LASERS),
        laps=3,
    ),
    "segway": _Scenario(
        layouts.CIRCUIT,
        _ladybug(384, 512),
        _SEGWAY,
        sun_sweep_s=1e6,
        stereo=_bumblebee(512, 384),
        stereo_hz=20,
        lasers=SEGWAY_LASERS,
        repeatable=True,
    ),
    "town": _Scenario(
        layouts.TOWN,
        (pinhole(480, 360, 330.0, level_mount(0.25, 1.2)),),
        replace(_SEGWAY, rate_hz=2.5, speed_m_s=1.15),
        sun_sweep_s=350,
    ),
    "indoor": _Scenario(
        Office(),
        (Camera(640, 120, "panorama", (320 / np.pi,) * 2, (319.5, 69.5), (), level_mount(0, 1.0)),),
        _INDOOR_ROBOT,
        sun_sweep_s=700,
        sun_strength=0.4,
        backups_m=(153, 362),
    ),
    "campus": _Scenario(
        layouts.CAMPUS,
        _ladybug(192, 256),
        Vehicle(
            rate_hz=1, speed_m_s=1.25, turn_m=1.8, wander_m=0.7,
            bias_rad_m=0.0004, walk_rad=0.003, slip_every_m=250,
        ),
        sun_sweep_s=2000,
    ),
    "suburb": _Scenario(
        layouts.SUBURB,
        (pinhole(416, 312, 330.0, level_mount(1.2, 1.6)),),
        Vehicle(
            rate_hz=4, speed_m_s=12.5, turn_m=5, wander_m=0.6, keep_left_m=1.7,
            bias_rad_m=0.00006, walk_rad=0.001, slip_every_m=1500,
        ),
        sun_sweep_s=1500,
    ),
    "turtlebot": _Scenario(
        Office(),
        (_REALSENSE.left,),
        replace(_INDOOR_ROBOT, speed_m_s=0.6),
        sun_sweep_s=1e6,
        sun_strength=0.4,
        stereo=_REALSENSE,
        stereo_hz=30,
        laps=2,
        repeatable=True,
    ),
}  # fmt: skip
SCENARIOS["night"] = replace(SCENARIOS["town"], night_falls=True)


def simulate(name: str, seed: int = 0, laps: int | None = None) -> Drive:
    """Build a scenario. `laps` cuts its route short, or extends it by starting it again."""
    if name not in SCENARIOS:
        raise CatslamError(f"there is no scenario '{name}'; choose from {', '.join(SCENARIOS)}")
    if seed < 0:
        raise CatslamError(f"the seed is {seed}; give one of 0 or more")
    if laps is not None and laps < 1:
        raise CatslamError(f"cannot drive {laps} laps; ask for 1 or more")
    scenario = SCENARIOS[name]
    driving, wheels, changes, sensor = np.random.default_rng(seed).spawn(4)

    laps = laps or scenario.laps or len(scenario.plan.laps)
    tours = list(islice(cycle(scenario.plan.laps), laps))
    route = np.array([tours[0][0], *(point for tour in tours for point in tour[1:])], float)
    truth, progress = follow(route, scenario.vehicle, scenario.backups_m, driving)
    times_s = np.arange(len(truth)) / scenario.vehicle.rate_hz
    lap_starts = np.searchsorted(progress, np.cumsum([len(tour) - 1 for tour in tours[:-1]]))

    night_from_s = times_s[lap_starts[0]] if scenario.night_falls and laps > 1 else np.inf
    daylight = Daylight(seed, scenario.sun_sweep_s, scenario.sun_strength, night_from_s)
    solids = scenario.plan.build(seed)
    if scenario.repeatable:
        truth = _closed(truth)
    else:
        _schedule_changes(solids, truth[:, :2, 3], times_s, lap_starts, changes)
    drive = Drive(
        rig=scenario.rig,
        stamps_ns=START_NS + np.rint(times_s * 1e9).astype(np.int64),
        truth=truth,
        odometry=wheel_odometry(truth, scenario.vehicle, wheels),
        world=World(solids, daylight),
        noise_seed=int(sensor.integers(2**31)),
        stereo=scenario.stereo,
        stereo_hz=scenario.stereo_hz,
        lasers=scenario.lasers,
    )
    return drive.resampled(drive.stereo_hz) if drive.sensors.left_is_rig else drive


def _closed(truth: Pose, frames: int = 10) -> Pose:
    """Ease the last frames over, so that the last pose is the first."""
    gap = poses.to_motion(poses.invert(truth[-1]) @ truth[0])
    ramp = np.clip(np.arange(1 - len(truth), 1) / frames + 1, 0, 1)
    return np.asarray(truth @ poses.from_motion(np.outer(ramp**2 * (3 - 2 * ramp), gap)))


def _schedule_changes(
    solids: Array, path: Array, times_s: Array, lap_starts: Array, rng: np.random.Generator
) -> None:
    """Let most movable things arrive or leave, when in some lap the robot is furthest away."""
    laps = np.split(np.arange(len(path)), lap_starts)
    movable = np.flatnonzero(solids["group"] < 0)
    for group in np.unique(solids["group"][movable]):
        if rng.random() < 0.7:
            parts = movable[solids["group"][movable] == group]
            frames = laps[rng.integers(len(laps))]
            solid = solids[parts[0]]
            furthest = np.linalg.norm(path[frames] - [solid["x"], solid["y"]], axis=1).argmax()
            solids["from_s" if rng.random() < 0.5 else "until_s"][parts] = times_s[frames[furthest]]
