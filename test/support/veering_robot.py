"""A robot with one camera and faulty wheels, which drives laps of a room."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from catslam_ros.geometry import poses
from catslam_ros.geometry.camera import LOOKING_FORWARD
from catslam_ros.records.events import Frame, OdometrySample
from support.papered_room import PaperedRoom, blotches, lens

START_NS, TICK_NS = 10**12, 20_000_000
LENS = lens((0.0, 0.0, 0.5, *LOOKING_FORWARD[3:]))
LAP = [(3, 0), (3, 2), (0, 2), (0, 0)]
ROOM_FROM_START = poses.compose(np.eye(3), (-1.5, -1, -1.25))
REACH_M = 3.5, 3, 1.25


def path(stops, stand_s=0.0):
    """x + iy and the heading at each tick: a stand, and then turns on the spot and runs."""
    rows = [(0.0, 0j, 0.0), (stand_s + 0.5, 0j, 0.0)]
    for stop in (complex(*stop) for stop in stops):
        time_s, place, heading = rows[-1]
        turn = np.angle((stop - place) * np.exp(-1j * heading))
        time_s += abs(turn) / 0.7 + 1e-6
        rows.append((time_s, place, heading + turn))
        rows.append((time_s + abs(stop - place) / 0.7, stop, heading + turn))
    times_s, *columns = zip(*rows, strict=True)
    ticks_s = np.arange(0, times_s[-1], TICK_NS / 1e9)
    return tuple(np.interp(ticks_s, times_s, column) for column in columns)


def pose_at(path, tick):
    places, headings = path
    return poses.from_planar(places[tick].real, places[tick].imag, headings[tick])


@dataclass(frozen=True)
class Wheels:
    turn_scale: float = 1.0
    veer_deg_m: float = 0.0
    creep_deg_s: float = 0.0
    walk_deg: float = 0.0
    """The heading's random error after a metre."""
    seed: int = 0

    def report(self, path):
        places, headings = path
        steps = np.diff(places, prepend=0)
        noise = np.random.default_rng(self.seed).normal(0, self.walk_deg * np.sqrt(abs(steps)))
        errors_deg = self.veer_deg_m * abs(steps) + self.creep_deg_s * TICK_NS / 1e9 + noise
        reported = self.turn_scale * headings + np.radians(errors_deg.cumsum())
        return np.cumsum(steps * np.exp(1j * (reported - headings))), reported


def turned(camera, roll_pitch_yaw_deg):
    """The camera when it is turned about the base's axes."""
    turn = Rotation.from_euler("xyz", roll_pitch_yaw_deg, degrees=True)
    quaternion = (turn * Rotation.from_quat(camera.mount[3:])).as_quat()
    return replace(camera, mount=(*camera.mount[:3], *quaternion.tolist()))


def images(path, every=20):
    """By tick."""
    room = PaperedRoom(blotches(), REACH_M, px_per_m=40)
    ticks = range(0, len(path[0]), every)
    return {tick: room.image(LENS, ROOM_FROM_START @ pose_at(path, tick)) for tick in ticks}


def events(reported, images):
    for tick in range(len(reported[0])):
        stamp_ns = START_NS + tick * TICK_NS
        yield OdometrySample(stamp_ns, tuple(poses.to_xyz_quat(pose_at(reported, tick)).tolist()))
        if tick in images:
            yield Frame(stamp_ns, (images[tick],))


def tick_of(stamp_ns):
    return round((stamp_ns - START_NS) / TICK_NS)
