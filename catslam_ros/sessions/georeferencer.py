"""The receiver's part in a session: it ties the map to the Earth, and refutes look-alikes."""

import math
from dataclasses import replace

import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry.geodesy import Datum
from catslam_ros.geometry.poses import yaw_rad
from catslam_ros.gnss.easing import Easing
from catslam_ros.gnss.track import GnssTrack
from catslam_ros.gnss.window import KNOWN_YAW_RAD, USUAL, WIDE
from catslam_ros.graph.factor_graph import FactorGraph
from catslam_ros.graph.update import GraphUpdate
from catslam_ros.records.events import GnssFix
from catslam_ros.records.keyframes import GeoPose, Keyframe, KeyframeIndex, OdometryEdge
from catslam_ros.records.stages import Georeference, KeyframeResult

REVISION_KEYFRAMES = 20
REVISIONS_PER_MAP = 200
"""A solve takes time in proportion to the map, so a large one is revised less often."""
TOLERANCE_SIGMAS = 0.25
"""A tie that has changed by less stays as it is."""
REFUTING_SIGMAS, REFUTING_M = 4.0, 10.0
"""A place is not this one if it is further off than both together, beyond the sensors' reach."""
DRIFT_M_PER_KEYFRAME = 0.05
LEARNING_FIXES = 20


class Georeferencer:
    """Call `see` before a keyframe's closures are judged, and `finish` with its result."""

    def __init__(self, graph: FactorGraph, reach_m: float) -> None:
        self.easing = Easing()
        self._graph = graph
        self._reach_m = reach_m
        self._track: GnssTrack | None = None
        self._noise = USUAL
        self._estimate: GeoPose | None = None
        """Of the newest keyframe, by the fixes and the odometry alone."""
        self._fix: GnssFix | None = None
        self._step: OdometryEdge | None = None
        self._changes: dict[KeyframeIndex, GeoPose | None] = {}
        self._unrevised = 0
        self._was_lost = self._may_tie = False

    def see(self, keyframe: Keyframe, step: OdometryEdge | None) -> None:
        self._step = step
        if step is None:
            self.revise(is_last=True)
            self._track = None
        if self._track is None and keyframe.gnss and keyframe.motion == "metric":
            self._track = GnssTrack(keyframe, self._noise)
            self._estimate = self._track.add(keyframe, np.zeros((6, 6)))
        elif self._track and step:
            self._estimate = self._track.add(keyframe, step.covariance)
        else:
            self._estimate = keyframe.geo_pose
        self._fix = keyframe.gnss or (self._fix if self._track else None)

    def admits(self, indices: Array) -> Array:
        """Whether the robot may be within sight of each of these kept keyframes.

        The last fix has a say beside the estimate, which takes a kidnap for a jump of the fixes.
        """
        graph = self._graph
        is_near = np.ones(len(indices), bool)
        if self._estimate is None or graph.datum is None:
            return is_near
        seen = [each for each in (self._estimate, self._fix) if each]
        here = graph.datum.to_plane([it.latitude for it in seen], [it.longitude for it in seen])
        # A cold start may be far off, and a receiver that admits to be poor is safe to believe.
        is_young = self._track is not None and self._track.fixes < LEARNING_FIXES
        claimed_m = float(np.nan_to_num(self._fix.claimed_m)) if self._fix else 0.0
        own_m = max(self._estimate.sigma_m, claimed_m, WIDE.bias_m * is_young)
        for at, index in enumerate(indices.tolist()):
            if placed := self._on_earth(index):
                earth_from_map, _, sigma_m = placed
                there = (earth_from_map @ graph.map_from_base(index))[:2, 3]
                limit_m = REFUTING_SIGMAS * math.hypot(sigma_m, own_m)
                gap_m = np.linalg.norm(here - there, axis=1).min()
                is_near[at] = gap_m <= limit_m + REFUTING_M + self._reach_m
        return is_near

    def finish(
        self,
        keyframe: Keyframe,
        result: KeyframeResult,
        cut: KeyframeIndex | None,
        is_lost: bool,
        is_localising: bool,
    ) -> KeyframeResult:
        """The result, with the fixes in it. The odometry from `cut` on is suspect."""
        graph = self._graph
        if not (self._estimate or graph.geo_poses or self.easing.is_active):
            return result
        self._may_tie = cut is None and not is_localising
        if is_lost and not self._was_lost:
            self._track = None
            if cut is not None and not is_localising:
                self._tie(dict.fromkeys(index for index in graph.geo_poses if index >= cut))
        self._was_lost = is_lost
        step = self._step
        moved = result.map_from_base[:3, :3] @ step.parent_from_base[:3, 3] if step else None
        self.easing.advance(moved, len(graph.nodes))
        is_revised = result.revised or self.easing.is_active
        if keyframe.geo_pose and result.keyframe in graph and self._may_tie:
            self._tie({result.keyframe: keyframe.geo_pose})
        self._unrevised += 1
        period = max(REVISION_KEYFRAMES, len(graph.nodes) // REVISIONS_PER_MAP)
        track = self._track
        is_due = track and (track.is_due or (track.new_fixes and self._unrevised >= period))
        pose = self._pose(result)
        if is_due:
            graph.solve_pending()  # What closures do is not eased.
            before = graph.poses(), self._pose(result)
            is_revised |= self.revise()
            pose = self._pose(result)
            self.easing.hold(before[0], graph.poses(), before[1], pose)
        return replace(
            result,
            map_from_base=self.easing.robot(pose),
            revised=is_revised,
            geo_pose=self._best(result, pose),
            georeference=self._georeference(),
        )

    def revise(self, is_last: bool = False) -> bool:
        """Bring the graph up to date with the fixes. Returns whether it has changed."""
        self._unrevised = 0
        if self._track is None:
            return False
        first, wanted = self._track.revise(is_last)
        self._noise = self._track.noise
        graph = self._graph
        if not self._may_tie:
            return False
        changes: dict[KeyframeIndex, GeoPose | None] = {
            index: new
            for index, new in wanted.items()
            if index in graph and not _is_close(graph.geo_poses.get(index), new)
        }
        changes |= dict.fromkeys(i for i in graph.tied_from(first) if i not in wanted)
        self._tie(changes)
        graph.solve_pending()
        return bool(changes)

    def pop_changes(self) -> dict[KeyframeIndex, GeoPose | None]:
        """The ties that the map's file lacks, and None for those that it must lose."""
        changes = self._changes
        self._changes = {}
        return changes

    def _tie(self, changes: dict[KeyframeIndex, GeoPose | None]) -> None:
        self._graph.apply(GraphUpdate(geo_poses=changes))
        self._changes |= changes

    def _pose(self, result: KeyframeResult) -> Pose:
        if result.keyframe in self._graph:
            return self._graph.map_from_base(result.keyframe)
        edge = result.odometry_edge
        return self._graph.map_from_end(edge) if edge else result.map_from_base

    def _on_earth(self, index: KeyframeIndex) -> tuple[Pose, KeyframeIndex, float] | None:
        """A kept keyframe's `earth_from_map`, its nearest tie, and the sigma of its position."""
        graph = self._graph
        if index not in graph or (earth_from_map := graph.earth_from_map(index)) is None:
            return None
        if (tied := graph.nearest_tied(index)) is None:
            return None
        drift_m = DRIFT_M_PER_KEYFRAME * abs(graph.nodes[index] - graph.nodes[tied])
        return earth_from_map, tied, graph.geo_poses[tied].sigma_m + drift_m

    def _best(self, result: KeyframeResult, map_from_base: Pose) -> GeoPose | None:
        """By the fixes or by the map, whichever is surer."""
        graph = self._graph
        estimate = self._estimate
        edge = result.odometry_edge
        index = edge.parent if edge and not result.kept else result.keyframe
        is_placed = result.anchored and not result.is_unconfirmed and not (result.kept and estimate)
        if not (is_placed and graph.datum and (placed := self._on_earth(index))):
            return estimate
        earth_from_map, tied, sigma_m = placed
        if not result.kept:
            sigma_m = math.sqrt(sigma_m**2 + np.trace(result.covariance[:2, :2]) / 2)
        if estimate and estimate.sigma_m < sigma_m:
            return estimate
        pose = earth_from_map @ map_from_base
        latitude, longitude = graph.datum.to_degrees(pose[:2, 3]).tolist()
        tie = graph.geo_poses[tied]
        climb_m = pose[2, 3] - (earth_from_map @ graph.map_from_base(tied))[2, 3]
        where = latitude, longitude, tie.altitude_m + climb_m, yaw_rad(pose)
        return GeoPose(*where, sigma_m, tie.sigma_rad, tie.is_planar)

    def _georeference(self) -> Georeference | None:
        """None until the ties have turned the map's frame."""
        graph = self._graph
        if not (graph.datum and (placed := self._on_earth(graph.components.roots[0]))):
            return None
        earth_from_map, first, _ = placed
        latest = graph.nearest_tied(first, last=True) or first
        if min(graph.geo_poses[index].sigma_rad for index in (first, latest)) > KNOWN_YAW_RAD:
            return None
        return Georeference(graph.datum, earth_from_map)


def _is_close(old: GeoPose | None, new: GeoPose) -> bool:
    if old is None or old.is_planar != new.is_planar:
        return False
    level_m = Datum(old.latitude, old.longitude).rough_distance_m(new.latitude, new.longitude)
    has_risen = abs(new.altitude_m - old.altitude_m) > 2 * TOLERANCE_SIGMAS * new.sigma_m
    has_turned = abs(math.log(new.sigma_rad / old.sigma_rad)) > 2 * TOLERANCE_SIGMAS
    is_as_sure = abs(math.log(new.sigma_m / old.sigma_m)) < TOLERANCE_SIGMAS
    return level_m < TOLERANCE_SIGMAS * new.sigma_m and is_as_sure and not (has_risen or has_turned)
