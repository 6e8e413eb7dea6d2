"""Align two keyframes by their 3D laser clouds, as in Newman et al. 2009, section 4.2."""

import logging
from dataclasses import dataclass

import numpy as np
import small_gicp

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry import poses
from catslam_ros.records.closures import Alignment
from catslam_ros.verification.laser import search, surfaces
from catslam_ros.verification.laser.surfaces import IcpCloud, Neighbourhood

QUERY_POINTS, MATCH_POINTS, TRIAL_POINTS = 4000, 6000, 700
CANDIDATES = 4
MAX_CONFLICT = 0.15
"""Limit on points in the other cloud's free space, per point that fits. Some things move."""
CONFLICT_WEIGHT = 3.0
MIN_LEAD = 0.15
"""In score, over the best alignment that puts the query somewhere else."""
MIN_CONSTRAINT = 0.09
"""Of the weakest motion, where 1 would mean that the points were shared evenly among the axes."""
INDEPENDENT_POINTS = 30
"""Errors of neighbouring points are correlated, so a surface counts as this many measurements."""

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class _Fit:
    """A candidate ICP alignment, with its overlap and free-space conflict."""

    match_from_query: Pose
    inliers: surfaces.Pairs
    overlap: float
    conflict: float
    """Like `overlap`, a share of the upright points."""

    @property
    def score(self) -> float:
        return self.overlap - CONFLICT_WEIGHT * self.conflict


def align(query: Neighbourhood, match: Neighbourhood, reversed: bool) -> Alignment | None:
    """Measure `match_from_query` from the direction of travel alone, or refuse to."""
    guess = poses.from_planar(0, 0, np.pi * reversed)
    if (problem := _problem(query, match, guess)) is None:
        return _refuse("the clouds have too few upright points, or are planar")
    kind = problem.kind
    fits = sorted(problem.trials(guess), key=lambda fit: -fit.score)
    if not fits:
        return _refuse("no overlap")
    best = problem.polish(fits[0])
    if best.overlap < kind.min_overlap or best.conflict > MAX_CONFLICT * best.overlap:
        return _refuse(f"overlap {best.overlap:.2f} with conflict {best.conflict:.2f}")
    rival = max((fit.score for fit in fits[1:] if problem.differ(fit, best)), default=0.0)
    if fits[0].score - rival < MIN_LEAD:
        return _refuse(f"ambiguous, with scores of {fits[0].score:.2f} and {rival:.2f}")
    constraint = problem.constraint(best) * 6
    if constraint < MIN_CONSTRAINT:
        return _refuse(f"unconstrained, at {constraint:.4f}")
    return Alignment(best.match_from_query, problem.covariance(best), len(best.inliers.rows))


def contradicts(query: Neighbourhood, match: Neighbourhood, match_from_query: Pose) -> bool:
    """Whether the clouds lie in each other's free space, at the best fit near a given pose."""
    if (problem := _problem(query, match, match_from_query)) is None:
        return False
    fit = problem.trial(match_from_query)
    return fit.conflict > MAX_CONFLICT * max(fit.overlap, problem.kind.min_overlap)


def _problem(query: Neighbourhood, match: Neighbourhood, guess: Pose) -> "_Problem | None":
    kind, match_kind = surfaces.kind_of(query), surfaces.kind_of(match)
    if kind is None or match_kind is None:
        return None
    if kind is not match_kind:
        kind = surfaces.PUSH_BROOM
    query, match = surfaces.overlapping(query, match, guess, kind, search.REACH_M)
    moving = surfaces.join(query, kind, QUERY_POINTS)
    fixed = surfaces.join(match, kind, MATCH_POINTS)
    return None if moving is None or fixed is None else _Problem(moving, fixed)


def _refuse(reason: str) -> Alignment | None:
    _log.debug("ICP refused: %s", reason)
    return None


class _Problem:
    """A registration problem between a query surface and a match surface."""

    def __init__(self, query: IcpCloud, match: IcpCloud) -> None:
        self._query = query
        self._match = match
        self.kind = match.kind
        self._query_grid = search.Grid(query)
        self._match_grid = search.Grid(match)

    def trials(self, guess: Pose) -> list[_Fit]:
        """One from each peak of the correlative search."""
        return [self.trial(peak) for peak in self._match_grid.peaks(self._query, guess, CANDIDATES)]

    def trial(self, start: Pose) -> _Fit:
        """Run ICP on a sample of the query."""
        stride = -(-len(self._query.points) // TRIAL_POINTS)
        sample = self._query.points[::stride]
        pose = surfaces.converge(self._match, sample, start, surfaces.COARSE_TO_FINE)
        return self._judge(pose, stride)

    def polish(self, fit: _Fit) -> _Fit:
        pose = small_gicp.align(
            self._match.cloud,
            self._query.cloud,
            self._match.tree,
            fit.match_from_query,
            max_correspondence_distance=self._match.near_m,
            max_iterations=8,
            translation_epsilon=0.005,
        ).T_target_source.copy()
        return self._judge(pose, stride=1)

    def differ(self, one: _Fit, other: _Fit) -> bool:
        between = poses.invert(one.match_from_query) @ other.match_from_query
        is_shifted = poses.distance_m(between) > 2 * self.kind.cell_m
        return is_shifted or poses.angle_rad(between) > 2 * search.STEP_RAD

    def constraint(self, fit: _Fit) -> float:
        """The least eigenvalue of the information of one point, with turns scaled to metres.

        Noise in the normals would seem to constrain even a flat wall. It is independent between the
        two sides, so it cancels in the product of their Jacobians.
        """
        points = self._query.points[fit.inliers.rows]
        theirs = fit.inliers.normals
        ours = self._query.normals[fit.inliers.rows]
        ours = ours * np.sign(np.sum(ours * theirs, axis=1, keepdims=True))
        points = points - points.mean(axis=0)
        points /= np.sqrt(np.mean(np.sum(points**2, axis=1)))
        first, second = surfaces.jacobian(points, ours), surfaces.jacobian(points, theirs)
        product = first.T @ second / len(points)
        return float(np.linalg.eigvalsh(product + product.T)[0] / 2)

    def covariance(self, fit: _Fit) -> Array:
        pairs = fit.inliers
        jacobian = surfaces.jacobian(self._query.points[pairs.rows], pairs.normals)
        information = jacobian.T @ jacobian * INDEPENDENT_POINTS / len(jacobian)
        measured = np.mean(pairs.residuals_m**2) * np.linalg.inv(information)
        warp = np.diag(np.repeat([self.kind.warp_m, self.kind.warp_rad], 3) ** 2)
        return np.asarray((measured + measured.T) / 2 + warp)

    def _judge(self, pose: Pose, stride: int) -> _Fit:
        query = self._query
        match = self._match
        inliers = surfaces.inliers(match, query.points[::stride], pose)
        upright = query.upright[::stride]
        overlap = upright[inliers.rows].sum() / max(upright.sum(), 1)
        ours = poses.transform(pose, query.points[query.upright])
        theirs = poses.transform(poses.invert(pose), match.points[match.upright])
        conflict = self._match_grid.is_free(ours).mean() + self._query_grid.is_free(theirs).mean()
        return _Fit(pose, inliers, float(overlap), float(conflict / 2))
