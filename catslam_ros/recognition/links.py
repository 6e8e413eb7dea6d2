"""Accepted closures, as links between stretches of trajectory that are the same place."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.recognition.rows import Row, RowClosure
from catslam_ros.recognition.trajectory import Trajectory

MAX_JOINED_KEYFRAMES = 400


class Link(NamedTuple):
    """One direction of a loop closure, from a row to `target`."""

    target: Row
    offset_m: float
    """Where the link's source lies along the target's path, from the target."""
    flipped: bool
    """Whether the robot faced opposite ways at the two ends."""
    sense: int
    """1 if both paths run the same way, and -1 if not. Backing up flips this alone."""


class Links:
    """The loop-closure links by row, through which particles move between laps."""

    def __init__(self, trajectory: Trajectory) -> None:
        self._trajectory = trajectory
        self._links: defaultdict[Row, list[Link]] = defaultdict(list)

    def apply(self, accepted: Sequence[RowClosure], withdrawn: Sequence[RowClosure] = ()) -> None:
        for closure in withdrawn:
            for source, target in (closure.query, closure.match), (closure.match, closure.query):
                self._links[source] = [li for li in self._links[source] if li.target != target]
        for closure in accepted:
            self._add(closure)

    def _add(self, closure: RowClosure) -> None:
        query_gear, match_gear = (
            -1 if self._trajectory.is_backing(end) else 1 for end in (closure.query, closure.match)
        )
        sense = query_gear * match_gear * (-1 if closure.reversed else 1)
        ahead_m = match_gear * float(closure.match_from_query[0, 3])
        self._links[closure.query].append(Link(closure.match, ahead_m, closure.reversed, sense))
        back = Link(closure.query, -sense * ahead_m, closure.reversed, sense)
        self._links[closure.match].append(back)

    def cross(
        self, positions: Array, flipped: Array, last: Row, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Send each particle through one of its keyframe's links, if it has any up to `last`."""
        positions, flipped = positions.copy(), flipped.copy()
        arcs_m = self._trajectory.arcs_m
        for particle, row in enumerate(positions.round().astype(int).tolist()):
            if links := self._links.get(row):
                link = links[rng.integers(len(links))]
                if 0 < link.target < last:
                    spacing_m = max((arcs_m[link.target + 1] - arcs_m[link.target - 1]) / 2, 1e-3)
                    shift = link.sense * (positions[particle] - row) + link.offset_m / spacing_m
                    positions[particle] = min(max(link.target + shift, 0), last)
                    flipped[particle] ^= link.flipped
        return positions, flipped

    def same_place(self, row: Row, radius_m: float) -> list[Row]:
        """The rows within `radius_m` of this one, along the trajectory and through links."""
        found = {row: (0.0, 1)}  # How far ahead each is, and which way its path runs.
        queue = [row]
        arcs_m = self._trajectory.arcs_m
        for here in queue:
            ahead_m, sense = found[here]
            reached = [
                (there, ahead_m + sense * (arcs_m[there] - arcs_m[here]), sense)
                for there in (Row(here - 1), Row(here + 1))
                if there not in found and 0 <= there < len(arcs_m)
            ] + [
                (link.target, ahead_m - sense * link.sense * link.offset_m, sense * link.sense)
                for link in self._links.get(here, ())
            ]
            for there, offset_m, way in reached:
                if there not in found and abs(offset_m) <= radius_m:
                    found[there] = (offset_m, way)
                    queue.append(there)
            if len(queue) > MAX_JOINED_KEYFRAMES:
                break
        return queue
