"""The one kind of change that a graph takes, and the numbers by which it knows its poses."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NewType

from catslam_ros.arrays import Pose
from catslam_ros.records.closures import Closure
from catslam_ros.records.keyframes import GeoPose, KeyframeIndex, OdometryEdge, UnaryFactor

Node = NewType("Node", int)
"""A keyframe's position in the graph, from 0 and with no gaps."""
SolverNode = NewType("SolverNode", int)
"""A pose in the solver. In a decimated graph it carries a rigid segment of several nodes."""


@dataclass(frozen=True, eq=False)
class GraphUpdate:
    """A transaction on the graph. Removals come first, so that an edit is both in one."""

    keyframes: Mapping[KeyframeIndex, Pose] = field(default_factory=dict)
    """In order, each with a first guess at its pose."""
    odometry: Mapping[KeyframeIndex, OdometryEdge] = field(default_factory=dict)
    """By the keyframe at which each ends. A keyframe that has none is the root of a tree."""
    closures: Mapping[Closure, Hashable] = field(default_factory=dict)
    """Each with its cluster. A large graph solves only a sample of each cluster."""
    factors: Sequence[tuple[KeyframeIndex, UnaryFactor]] = ()
    removed_keyframes: Collection[KeyframeIndex] = ()
    """All edges, closures and factors that touch them go too."""
    removed_odometry: Collection[KeyframeIndex] = ()
    removed_closures: Collection[Closure] = ()
    removed_factors: Collection[tuple[KeyframeIndex, UnaryFactor]] = ()
    geo_poses: Mapping[KeyframeIndex, GeoPose | None] = field(default_factory=dict)
    """Each replaces the keyframe's tie to the Earth, or removes it."""
