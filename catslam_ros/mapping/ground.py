"""The ground plane of each keyframe's cloud, by RANSAC (Newman et al. 2009, section 6.2)."""

from collections import deque
from dataclasses import dataclass, field, replace
from statistics import median

import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry import poses
from catslam_ros.runtime.kernels import njit

TRIALS = 64
SAMPLE = 400
MAX_PLANES = 3
MIN_GROUND_POINTS = 15
TOLERANCE_M, TOLERANCE_PER_M = 0.03, 0.008
"""The second holds from 4 m on, since no road is flat."""
MIN_UPRIGHT = float(np.cos(np.radians(40)))
MIN_HELD_UPRIGHT = float(np.cos(np.radians(55)))
MAX_RANGE_M = 15.0
MIN_DROP_M = 0.05
"""The least height of a sensor over the ground."""
REMEMBERED = 200
"""The base's usual height is the median of so many keyframes'."""
HEIGHT_TOLERANCE_M = 0.04
MIN_LEVEL = float(np.cos(np.radians(12)))
MIN_UPRIGHT_SHARE = 0.9
"""A base that is more often tilted further from the ground's normal is held in a hand."""
HELD_TOLERANCE_M = 0.15
MAX_HELD_M = 2.2
GUESSED_DROP_M = 0.5
MAX_BASE_M = 0.5
AT_BASE_VOTES = 5
_IN_LINE = np.array([1.0, 4.0, 0.0])
_UP = np.array([0.0, 0.0, 1.0])
_DRAWS = np.random.default_rng(0).random((TRIALS, 3))


@dataclass(frozen=True, eq=False)
class Ground:
    """A plane in the base frame."""

    up: Array
    height_m: float
    """Of the base's origin above it."""
    noise: float = 0.0
    """The standard deviation of its points' heights, for each metre of their range."""
    nearest: Array = field(default_factory=lambda: np.zeros(3))
    """Of its points, where a way to the side counts for more."""
    is_guess: bool = False

    @property
    def base_from_ground(self) -> Pose:
        """Of a frame that lies on the plane, under the base."""
        x, y, z = self.up
        k = 1 / max(1 + z, 1e-9)
        pose = np.eye(4)
        pose[:3, :2] = [[1 - k * x * x, -k * x * y], [-k * x * y, 1 - k * y * y], [-x, -y]]
        pose[:3, 2] = self.up
        pose[:3, 3] = -self.height_m * self.up
        return pose


class GroundTracker:
    """It tells the ground from a table, a landing or a reflection, by where the ground just was."""

    def __init__(self) -> None:
        self._heights_m: deque[float] = deque(maxlen=REMEMBERED)
        self._were_upright: deque[bool] = deque(maxlen=REMEMBERED)
        self._ups: deque[Array] = deque(maxlen=REMEMBERED)
        self._base_up = np.zeros(3)
        self._last: tuple[Pose, Ground] | None = None

    def find(self, map_from_base: Pose, origins: Array, points: Array) -> Ground:
        """Rays lead from `origins` to `points`. With no ground in view, the last is carried on."""
        self._base_up = (1 - 1 / REMEMBERED) * self._base_up + map_from_base[:3, 2]
        carried = self._carried(map_from_base)
        # Until there is ground, the map's z has to stand for its normal.
        self._were_upright.append((carried.up[2] if carried else map_from_base[2, 2]) > MIN_LEVEL)
        if sum(self._were_upright) > MIN_UPRIGHT_SHARE * len(self._were_upright):
            planes = level_planes(origins, points, carried.up if carried else _UP, MIN_UPRIGHT)
            found, carried = self._under_wheels(planes, carried)
            self._ups.extend([map_from_base[:3, :3] @ found.up] if found else [])
        else:
            found, carried = self._under_hand(map_from_base, origins, points)
        if found:
            self._last = map_from_base, found
        guessed_m = max(0.0, GUESSED_DROP_M - float(origins[:, 2].max()))
        return found or carried or Ground(_UP, guessed_m, is_guess=True)

    def _under_hand(
        self, map_from_base: Pose, origins: Array, points: Array
    ) -> tuple[Ground | None, Ground | None]:
        """A base that is held changes its height, so the ground is the lowest plane so far.

        It sees little of the floor. So beds and tables also tell which way is up, and the search is
        about the way in which it is usually held.
        """
        rotation = map_from_base[:3, :3]
        usual_up = self._base_up @ rotation / np.linalg.norm(self._base_up)
        planes = level_planes(origins, points, usual_up, MIN_HELD_UPRIGHT)
        self._ups.extend(rotation @ plane.up for plane in planes)
        up = self.up_in_map() @ rotation
        carried = self._carried(map_from_base)
        carried = replace(carried, up=up) if carried and carried.up @ up > MIN_LEVEL else None
        is_known = carried is not None and carried.height_m < MAX_HELD_M
        least_m = carried.height_m - HELD_TOLERANCE_M if carried and is_known else 0.0
        low = [plane for plane in planes if plane.height_m > least_m and plane.up @ up > MIN_LEVEL]
        return max(low, key=lambda plane: plane.height_m, default=None), carried

    def _under_wheels(
        self, planes: list[Ground], carried: Ground | None
    ) -> tuple[Ground | None, Ground | None]:
        """The ground if in view, and else what stands for it. Even a lift keeps its height."""
        below = [plane for plane in planes if plane.height_m > -HEIGHT_TOLERANCE_M]
        # A robot stands on the plane that it sees first on its own line. A camera that is its own
        # base is higher up, and over the lowest.
        close = [plane for plane in below if plane.height_m < MAX_BASE_M]
        first = min(close, key=_distance_m, default=None)
        first = first or max(below, key=lambda plane: plane.height_m, default=None)
        if first:  # Most base frames lie on the ground (REP 120), so that counts for more.
            votes = AT_BASE_VOTES if first.height_m < HEIGHT_TOLERANCE_M else 1
            self._heights_m.extend([first.height_m] * votes)
        if not (carried and self._heights_m):
            return first, carried
        usual_m = median(self._heights_m)
        for plane in sorted(planes, key=_distance_m):
            errors_m = abs(plane.height_m - usual_m), abs(plane.height_m - carried.height_m)
            if min(errors_m) < HEIGHT_TOLERANCE_M:
                return plane, carried
            # A ramp that begins too near to be seen passes through the ground on the way to it.
            rise_m = carried.up @ plane.nearest + usual_m
            is_gentle = plane.up @ carried.up > MIN_LEVEL
            if is_gentle and rise_m * np.sign(plane.height_m - usual_m) > -HEIGHT_TOLERANCE_M / 2:
                return None, plane
        return None, replace(carried, height_m=usual_m)

    def up_in_map(self) -> Array:
        """The usual normal of the ground."""
        up = np.median(self._ups or [_UP], axis=0)
        return np.asarray(up / np.linalg.norm(up))

    def _carried(self, map_from_base: Pose) -> Ground | None:
        if self._last is None:
            return None
        map_from_last, ground = self._last
        last_from_base = poses.invert(map_from_last) @ map_from_base
        height_m = ground.height_m + float(ground.up @ last_from_base[:3, 3])
        return replace(ground, up=ground.up @ last_from_base[:3, :3], height_m=height_m)


def _distance_m(plane: Ground) -> float:
    return float(np.linalg.norm(plane.nearest * _IN_LINE))


def level_planes(origins: Array, points: Array, up: Array, least: float) -> list[Ground]:
    """The planes under the sensors whose normals have a cosine to `up` of at least `least`."""
    rays = points - origins
    ranges_m = np.sqrt(np.einsum("ij,ij->i", rays, rays))
    rows = np.flatnonzero((rays @ up < -MIN_DROP_M) & (ranges_m < MAX_RANGE_M))
    rows = rows[np.linspace(0, len(rows) - 1, min(len(rows), SAMPLE)).astype(int)]
    planes: list[Ground] = []
    while len(rows) >= MIN_GROUND_POINTS and len(planes) < MAX_PLANES:
        sample = points[rows].astype(float)
        tolerances_m = np.maximum(TOLERANCE_PER_M * ranges_m[rows].astype(float), TOLERANCE_M)
        normal, offset_m, score = _best_plane(
            sample, tolerances_m, origins[rows[0]].astype(float), up.copy(), least, _DRAWS
        )
        if score < 3 * MIN_GROUND_POINTS:
            break
        for _ in range(2):  # The foot of a far wall would tip the plane, so outliers are dropped.
            offs = np.abs(sample @ normal + offset_m) / tolerances_m
            is_on = offs < min(4 * np.median(offs[offs < 1]) + 0.1, 1)
            normal, offset_m = _refined(sample[is_on], normal, up)
        above_m = np.abs(sample @ normal + offset_m)
        is_near = above_m < 2 * tolerances_m
        noise = 1.5 * np.median(above_m[is_near] / ranges_m[rows[is_near]])
        nearest = sample[is_near][np.linalg.norm(sample[is_near] * _IN_LINE, axis=1).argmin()]
        planes.append(Ground(normal, offset_m, float(noise), nearest))
        rows = rows[~is_near]
    return planes


def _refined(points: Array, normal: Array, up: Array) -> tuple[Array, float]:
    """Least squares, drawn slightly towards `up` so that points on a line have an answer."""
    centre = points.mean(axis=0)
    spread = (points - centre).T @ (points - centre) + 0.05 * (np.eye(3) - np.outer(up, up))
    fitted = np.linalg.eigh(spread)[1][:, 0]
    fitted = fitted if fitted @ normal > 0 else -fitted
    return fitted, float(-fitted @ centre)


@njit("(f8[:, ::1], f8[::1], f8[::1], f8[::1], f8, f8[:, ::1])", cache=True)
def _best_plane(
    points: Array, tolerances_m: Array, sensor: Array, up: Array, least: float, draws: Array
) -> tuple[Array, float, int]:
    """Points just above or below a plane count against it, or any slice of a wall would do."""
    best = up.copy()
    best_offset_m = 0.0
    best_score = 0
    for trial in range(len(draws)):
        first = points[int(draws[trial, 0] * len(points))]
        normal = up.copy()
        if trial % 3:  # Level guesses serve a single vertical sweep, whose ground is only a line.
            second = points[int(draws[trial, 1] * len(points))]
            third = points[int(draws[trial, 2] * len(points))]
            normal = np.cross(second - first, third - first)
            normal /= np.copysign(np.sqrt((normal * normal).sum()) + 1e-12, (normal * up).sum())
        offset_m = -(normal * first).sum()
        if (normal * up).sum() < least or (normal * sensor).sum() + offset_m < MIN_DROP_M:
            continue
        score = 0
        for row in range(len(points)):
            x, y, z = points[row, 0], points[row, 1], points[row, 2]
            above_m = abs(normal[0] * x + normal[1] * y + normal[2] * z + offset_m)
            off = above_m / tolerances_m[row]
            score += 3 * (off < 0.3) + 3 * (off < 1) - 2 * (off < 2.5)
        if score > best_score:
            best, best_offset_m, best_score = normal, offset_m, score
    return best, best_offset_m, best_score
