"""What RViz draws."""

from collections.abc import Mapping, Sequence

import numpy as np
from geometry_msgs.msg import Point, Vector3
from scipy.special import expit
from std_msgs.msg import ColorRGBA, Header
from visualization_msgs.msg import Marker, MarkerArray

from catslam_ros.arrays import Array, Pose
from catslam_ros.records.closures import Belief, Hypothesis

MAX_SHOWN = 300
SAME_WAY = (0.1, 0.5, 1.0)
OTHER_WAY = (1.0, 0.5, 0.1)
FAINTEST_NATS = 12.0
MAX_CLOSURES = 500
MAX_ROUTE_POINTS = 2000
MIN_WIDTH_M = 0.03
ROBOT = (1.0, 0.9, 0.2)
METHOD_COLOURS = {
    "two_view": (0.94, 0.89, 0.26),
    "pnp": (0.34, 0.71, 0.91),
    "stereo": (0.0, 0.75, 0.45),
    "icp": (0.9, 0.45, 0.75),
    "patches": (0.7, 0.55, 1.0),
    "given": (1.0, 1.0, 1.0),
}


def marker(
    header: Header, name: str, shape: int, size_m: float, colour: tuple[float, ...]
) -> Marker:
    return Marker(
        header=header,
        ns=name,
        type=shape,
        scale=Vector3(x=size_m, y=size_m, z=size_m),
        color=ColorRGBA(r=colour[0], g=colour[1], b=colour[2], a=1.0),
    )


def points(rows: Array) -> list[Point]:
    return [Point(x=x, y=y, z=z) for x, y, z in rows.reshape(-1, 3).tolist()]


def particles(
    header: Header, belief: Belief, best: Hypothesis, indices: Array, relaxed: Pose
) -> MarkerArray:
    """A stroke for each particle: it points the way the particle faces, and rises with its weight.

    `relaxed` has the poses of the keyframes with these `indices`.
    """
    size_m = 6 * line_width_m(relaxed)
    stride = -(-len(belief.weights) // MAX_SHOWN)
    shown = Belief(belief.positions[::stride], belief.weights[::stride], belief.flipped[::stride])
    feet = _along(indices, relaxed, shown.positions)
    ahead = relaxed[indices.searchsorted(shown.positions).clip(max=len(relaxed) - 1), :3, 0]
    nats = np.log(np.maximum(shown.weights, np.finfo(float).tiny))
    height = np.clip(1 + (nats - nats.max()) / FAINTEST_NATS, 0, 1)
    tips = feet + size_m * np.where(shown.flipped[:, None], -ahead, ahead)
    tips[:, 2] += 4 * size_m * height
    drawn = []
    for name, flipped, colour in ("same_way", False, SAME_WAY), ("other_way", True, OTHER_WAY):
        drawn.append(marker(header, name, Marker.LINE_LIST, size_m / 6, colour))
        drawn[-1].points = points(np.stack([feet, tips], axis=1)[shown.flipped == flipped])
        drawn[-1].action = Marker.ADD if drawn[-1].points else Marker.DELETE
    probability = float(expit(best.log_odds))
    colour = (1 - probability, probability, 0.2)
    drawn.append(marker(header, "best", Marker.SPHERE, size_m * (0.5 + probability), colour))
    drawn[-1].pose.position = points(_along(indices, relaxed, np.array([best.position])))[0]
    return MarkerArray(markers=drawn)


def closures(
    header: Header, methods: Mapping[tuple[int, int], str], indices: Array, relaxed: Pose
) -> MarkerArray:
    """An arch between the keyframes of each closure, since its two ends all but coincide.

    Without metres nothing brings the ends together, so an arch also rises with its span.
    Each method's marker replaces its last, so a closure that has left `methods` disappears.
    """
    drawn = []
    width_m = line_width_m(relaxed)
    for method, colour in METHOD_COLOURS.items():
        ends = [pair for pair, used in methods.items() if used == method]
        drawn.append(marker(header, method, Marker.LINE_LIST, width_m, colour))
        if not ends:
            drawn[-1].action = Marker.DELETE
            continue
        shown = np.array(ends[:: -((len(ends) - 1) // MAX_CLOSURES + 1)])
        query, match = (relaxed[indices.searchsorted(end), :3, 3] for end in shown.T)
        top = (query + match) / 2
        top[:, 2] += np.maximum(15 * width_m, np.linalg.norm(query - match, axis=1) / 2)
        drawn[-1].points = points(np.stack([query, top, top, match], axis=1))
    return MarkerArray(markers=drawn)


def route(header: Header, drives: Sequence[Pose]) -> Marker:
    """The relaxed path of every drive. A nav_msgs/Path can have neither a break nor a width."""
    relaxed = np.concatenate([np.zeros((0, 4, 4)), *drives])
    drawn = marker(header, "path", Marker.LINE_LIST, line_width_m(relaxed), (1.0, 1.0, 1.0))
    for drive in drives:
        positions = drive[:: len(relaxed) // MAX_ROUTE_POINTS + 1, :3, 3]
        drawn.points += points(np.stack([positions[:-1], positions[1:]], axis=1))
    drawn.action = Marker.ADD if drawn.points else Marker.DELETE
    return drawn


def robot(base_frame: str, relaxed: Pose) -> Marker:
    """An arrow that RViz moves with the base's frame."""
    width_m = line_width_m(relaxed)
    drawn = marker(Header(frame_id=base_frame), "robot", Marker.ARROW, 4 * width_m, ROBOT)
    drawn.scale.x = 14 * width_m
    drawn.frame_locked = True
    drawn.action = Marker.ADD if base_frame else Marker.DELETE
    return drawn


def line_width_m(relaxed: Pose) -> float:
    """About three pixels, when the whole map is in view. Every marker is sized by it."""
    span_m = float(np.ptp(relaxed[:, :3, 3], axis=0).max()) if len(relaxed) else 0.0
    return max(span_m / 250, MIN_WIDTH_M)


def _along(indices: Array, relaxed: Pose, positions: Array) -> Array:
    return np.column_stack([np.interp(positions, indices, axis) for axis in relaxed[:, :3, 3].T])
