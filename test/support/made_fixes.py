"""A simulated drive outdoors: its true path, its odometry, and the fixes of any receiver."""

from dataclasses import dataclass

import numpy as np
from pymap3d import enu2geodetic, geodetic2enu
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation

from catslam_ros.formats.tum import write_tum
from catslam_ros.geometry import poses
from catslam_ros.records.events import GnssFix, OdometrySample

ORIGIN = 47.3, 8.5, 400.0
START_NS, RATE_HZ = 1_700_000_000 * 10**9, 10
RTK = {"white_m": 0.01, "bias_m": 0.015}
POOR = {"white_m": 3, "bias_m": 8, "correlation_s": 20}
BAD_ODOMETRY = {"turn_noise_deg": 0.8, "scale": 1.06, "veer_deg_m": 0.08}


@dataclass(frozen=True)
class Outing:
    """What to simulate. Spans of time are (from, to) in seconds."""

    duration_s: float = 240.0
    speed_m_s: float = 5.0
    parked_s: float = 0.0
    straight_s: float = 10.0
    hills_rad: float = 0.0
    is_planar: bool = True
    """Whether the odometry reports no slopes."""
    turn_noise_deg: float = 0.1
    scale: float = 1.01
    veer_deg_m: float = 0.005
    slips: tuple = ()
    """Each a time, metres and radians."""
    white_m: float = 0.5
    bias_m: float = 1.5
    correlation_s: float = 30.0
    claimed_m: float = np.nan
    rate_hz: float = 5.0
    antenna: tuple = (0.0, 0.0, 0.0)
    outages: tuple = ()
    jumps: tuple = ()
    """Each a span, and metres."""
    ramps: tuple = ()
    """Likewise, but the error swells and fades."""
    spikes: float = 0.0
    """The share of the fixes that are tens of metres off."""
    seed: int = 0


class Drive:
    """Truth is east, north and up from `ORIGIN`. The odometry starts at the identity."""

    def __init__(self, outing):
        self.outing = outing
        rng = np.random.default_rng(outing.seed)
        self.times_s = np.arange(int(outing.duration_s * RATE_HZ)) / RATE_HZ
        self.stamps_ns = START_NS + np.arange(len(self.times_s)) * (10**9 // RATE_HZ)
        self.truth, self.odometry = self._paths(rng)
        self.fixed = np.flatnonzero(self._is_heard())
        """The rows that have a fix."""
        antennas = self.truth[:, :3, :3] @ outing.antenna + self.truth[:, :3, 3]
        self.errors_m = self._errors_m(rng)[self.fixed]
        self.fixes = np.column_stack(
            enu2geodetic(*(antennas[self.fixed] + self.errors_m).T, *ORIGIN)
        )

    def events(self):
        fixes = dict(zip(self.fixed.tolist(), self.fixes.tolist(), strict=True))
        mount = (*self.outing.antenna, 0.0, 0.0, 0.0, 1.0)
        for row, stamp_ns in enumerate(self.stamps_ns.tolist()):
            if row in fixes:
                yield GnssFix(stamp_ns, "fix", mount, *fixes[row], self.outing.claimed_m)
            yield OdometrySample(stamp_ns, tuple(poses.to_xyz_quat(self.odometry[row]).tolist()))

    def write(self, folder):
        """Returns the arguments of `catslam run`."""
        folder.mkdir(exist_ok=True)
        write_tum(folder / "odometry.tum", self.stamps_ns.tolist(), self.odometry)
        claimed = [self.outing.claimed_m] * 3
        rows = zip(self.stamps_ns[self.fixed].tolist(), self.fixes.tolist(), strict=True)
        lines = (",".join(map(repr, [ns, *fix, *claimed])) + "\n" for ns, fix in rows)
        (folder / "gnss.csv").write_text("".join(lines))
        return [folder, "--odometry", folder / "odometry.tum", "--gnss", folder / "gnss.csv"]

    def errors_of(self, stamps_ns, latitude, longitude, altitude_m):
        """East, north and up."""
        ours = np.column_stack(geodetic2enu(latitude, longitude, altitude_m, *ORIGIN))
        return ours - self.truth[self.stamps_ns.searchsorted(stamps_ns), :3, 3]

    def _paths(self, rng):
        outing = self.outing
        count = len(self.times_s)
        steps_m = (self.times_s > outing.parked_s) * outing.speed_m_s / RATE_HZ
        bends = np.repeat(rng.choice([-1, 0, 0, 0, 0, 1], count // 50 + 1), 50)[:count]
        turns_rad = bends * 0.03 * (self.times_s > outing.parked_s + outing.straight_s)
        slopes_rad = outing.hills_rad * np.sin(steps_m.cumsum() / 60 + 1)
        truth = _path(steps_m, rng.uniform(-np.pi, np.pi) + turns_rad.cumsum(), slopes_rad)
        walks = np.sqrt(steps_m) * rng.normal(size=(3, count))
        turns_rad = turns_rad + np.radians(
            outing.turn_noise_deg * walks[0] + outing.veer_deg_m * steps_m
        )
        steps_m = outing.scale * steps_m + 0.1 * outing.turn_noise_deg * walks[1]
        for time_s, slip_m, slip_rad in outing.slips:
            steps_m[int(time_s * RATE_HZ)] += slip_m
            turns_rad[int(time_s * RATE_HZ)] += slip_rad
        slopes_rad = slopes_rad + np.radians(outing.turn_noise_deg * walks[2]).cumsum()
        odometry = _path(steps_m, turns_rad.cumsum(), slopes_rad * (not outing.is_planar))
        return truth, poses.invert(odometry[0]) @ odometry

    def _is_heard(self):
        is_heard = np.arange(len(self.times_s)) % round(RATE_HZ / self.outing.rate_hz) == 0
        for start_s, end_s in self.outing.outages:
            is_heard &= (self.times_s < start_s) | (self.times_s >= end_s)
        return is_heard

    def _errors_m(self, rng):
        outing = self.outing
        white, walk, spikes = rng.normal(size=(3, len(self.times_s), 3))
        decay = np.exp(-1 / RATE_HZ / outing.correlation_s)
        walk[1:] *= np.sqrt(1 - decay**2)
        errors = outing.white_m * white + outing.bias_m * lfilter([1], [1, -decay], walk, axis=0)
        errors[:, 2] *= 2
        errors += 30 * spikes * (rng.random((len(errors), 1)) < outing.spikes)
        for is_ramp, spans in enumerate([outing.jumps, outing.ramps]):
            for start_s, end_s, size_m in spans:
                phase = (self.times_s - start_s) / (end_s - start_s)
                shape = ((phase >= 0) & (phase < 1)) * (np.sin(np.pi * phase) if is_ramp else 1)
                angle = rng.uniform(-np.pi, np.pi)
                errors += size_m * shape[:, None] * [np.cos(angle), np.sin(angle), 0.5]
        return errors


def rms_m(errors_m):
    """On the level."""
    return float(np.sqrt(np.square(errors_m[:, :2]).sum(axis=1).mean()))


def _path(steps_m, yaws_rad, slopes_rad):
    rotations = Rotation.from_euler("ZY", np.column_stack([yaws_rad, -slopes_rad])).as_matrix()
    return poses.compose(rotations, (steps_m[:, None] * rotations[:, :, 0]).cumsum(axis=0))
