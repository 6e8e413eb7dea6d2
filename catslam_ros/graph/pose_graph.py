"""The trajectory in the map frame: odometry, bent to fit the closures that stand."""

import logging

import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.config import Config
from catslam_ros.errors import CatslamError
from catslam_ros.geometry.poses import adjoint, invert
from catslam_ros.graph.edge import ALL_AXES, PLANAR_AXES, Edge, is_positive_definite
from catslam_ros.graph.jury import Jury, Run
from catslam_ros.graph.solver import Smoother
from catslam_ros.odometry.noise import step_covariance
from catslam_ros.records import Closure, Keyframe, Ruling

log = logging.getLogger(__name__)

# Odometry counts as planar while its variance in tilt is below this share of that in heading.
PLANAR_SHARE = 0.02
# Slopes and suspension, which a camera sees and planar odometry does not, as standard deviations.
TERRAIN = np.array([0, 0, 10.0, 1.0, 1.0, 0])
# A small graph gives every closure a factor and a solve. As it grows, the keyframes between
# a run's factors, and between solves, rise by one for every so many, up to a limit.
KEYFRAMES_PER_GAP = 200
MAX_GAP = 20


class PoseGraph:
    """Takes keyframes in order. `revision` changes whenever poses other than the newest move."""

    def __init__(self, config: Config) -> None:
        self.revision = 0
        self._config = config.odometry
        self._jury = Jury(noise_floor=1.0)
        self._smoother: Smoother | None = None
        self._newest: Keyframe | None = None
        self._poses = np.zeros((64, 4, 4))
        self._count = 0
        self._covariance = np.zeros((6, 6))
        self._turn_variances = np.zeros(3)
        self._closures: dict[int, tuple[Closure, Edge]] = {}
        self._factors: dict[int, Edge] = {}
        self._last_factor: dict[Run, int] = {}
        self._unsolved: list[Edge] = []
        self._next_solve = 0

    def add(self, keyframe: Keyframe, closure: Closure | None) -> Ruling:
        """Take the next keyframe, with the closure that has it as query if there is one."""
        self._check(keyframe, closure)
        self._advance(keyframe)
        if closure is None:
            return Ruling()
        if keyframe.motion != "metric":
            return Ruling(accepted=(closure,))
        planar = self._turn_variances[:2].mean() < PLANAR_SHARE * self._turn_variances[2]
        self._jury.axes = PLANAR_AXES if planar else ALL_AXES
        covariance = closure.covariance + planar * np.diag(TERRAIN**2)
        edge = Edge(closure.match, closure.query, closure.match_from_query, covariance)
        self._closures[self._jury.hear(edge)] = closure, edge
        accepted, withdrawn = self._jury.news()
        if accepted or withdrawn:
            self._relax(accepted, withdrawn)
        return Ruling(
            accepted=tuple(self._closures[number][0] for number in accepted),
            withdrawn=tuple(self._closures[number][0] for number in withdrawn),
        )

    def map_from_base(self, index: int) -> Pose:
        return np.array(self._poses[: self._count][index])

    def poses(self) -> Pose:
        """`map_from_base` of every keyframe."""
        return self._poses[: self._count].copy()

    def covariance(self) -> Array:
        """The 6x6 covariance of the newest keyframe, given the first. Zero without geometry."""
        return self._covariance.copy()

    def _check(self, keyframe: Keyframe, closure: Closure | None) -> None:
        index = keyframe.index
        if index != self._count:
            raise CatslamError(f"got keyframe {index} in place of {self._count}; add them in order")
        if not np.isfinite(keyframe.odom_from_base).all():
            raise CatslamError(
                f"keyframe {index} has a pose that is not finite; check the odometry"
            )
        if closure is None:
            return
        if not 0 <= closure.match < closure.query == index:
            raise CatslamError(
                f"keyframe {index} came with a closure from {closure.query} to {closure.match}; "
                "it must lead from that keyframe to an earlier one"
            )
        if keyframe.motion == "metric" and not (
            np.isfinite(closure.match_from_query).all() and is_positive_definite(closure.covariance)
        ):
            raise CatslamError(
                f"the closure of keyframe {index} needs a finite pose and a positive definite "
                "covariance; check the verifier"
            )

    def _advance(self, keyframe: Keyframe) -> None:
        index, previous = keyframe.index, self._newest
        if index == len(self._poses):
            self._poses = np.concatenate([self._poses, np.zeros_like(self._poses)])
        self._newest, self._count = keyframe, index + 1
        if previous is None or keyframe.motion != "metric":
            self._poses[index] = keyframe.odom_from_base
            return
        step = invert(previous.odom_from_base) @ keyframe.odom_from_base
        covariance = keyframe.motion_covariance
        if covariance is not None and not is_positive_definite(covariance):
            log.warning("keyframe %d has no valid covariance; using the noise model", index)
            covariance = None
        if covariance is None:
            covariance = step_covariance(step, self._config)
        edge = Edge(index - 1, index, step, covariance)
        self._jury.add_odometry(edge)
        self._unsolved.append(edge)
        self._turn_variances += covariance.diagonal()[3:]
        self._poses[index] = self._poses[index - 1] @ step
        carry = adjoint(invert(step))
        self._covariance = carry @ self._covariance @ carry.T + covariance

    def _relax(self, accepted: list[int], withdrawn: list[int]) -> None:
        gap = min(1 + self._count // KEYFRAMES_PER_GAP, MAX_GAP)
        removed = [self._factors.pop(number) for number in withdrawn if number in self._factors]
        for number in withdrawn:
            self._last_factor.pop(self._jury.run_of(number), None)
        for number in accepted:
            edge, run = self._closures[number][1], self._jury.run_of(number)
            last = self._last_factor.get(run)
            if last is None or edge.second - last >= gap:
                self._last_factor[run] = edge.second
                self._factors[number] = edge
                self._unsolved.append(edge)
        if self._count < self._next_solve and not removed and len(accepted) == 1:
            return
        self._smoother = self._smoother or Smoother(self.map_from_base(0))
        poses, self._covariance = self._smoother.update(self._unsolved, removed, self.poses())
        self._poses[: self._count] = poses
        self._unsolved = []
        self._next_solve = self._count + gap
        self.revision += 1
