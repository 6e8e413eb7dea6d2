"""Replays a run's keyframes, and scores what the run or a replay found against the truth."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from catslam_ros.appearance.vocabulary import Vocabulary
from catslam_ros.arrays import Array, Pose
from catslam_ros.config import Config
from catslam_ros.errors import CatslamError
from catslam_ros.evaluation import measures
from catslam_ros.evaluation.revisits import Judge, MatrixJudge, PoseJudge, sees_all_round
from catslam_ros.evaluation.truth import Truth
from catslam_ros.geometry import poses
from catslam_ros.pipeline.slam import Slam
from catslam_ros.records.closures import Closure, Hypothesis
from catslam_ros.records.keyframes import Keyframe
from catslam_ros.records.stages import DescribedFrame, KeyframeResult, Serial
from catslam_ros.storage.drive_log import RunReader
from catslam_ros.storage.results import written_stamps_ns

_COURSE_REACH_M = 3.0
"""A course is taken over this much path on each side, to average out the noise of GPS."""


@dataclass(frozen=True, eq=False)
class Result:
    """The hypotheses, closures and keyframe poses of a run or a replay."""

    hypotheses: list[Hypothesis]
    closures: list[Closure]
    """Those that are accepted at the end."""
    map_from_keyframes: Pose


def replay(keyframes: Iterable[Keyframe], config: Config, vocabulary: Vocabulary) -> Result:
    """Run the detector, verifier and graph again. A run's own config gives that run's result."""
    slam = Slam(config, vocabulary)
    hypotheses, results = [], []
    accepted: dict[int, Closure] = {}
    for keyframe in keyframes:
        serial = Serial(breaks=keyframe.session)
        frame = slam.process(
            DescribedFrame(keyframe.stamp_ns, keyframe.odom_from_base, keyframe, serial=serial)
        )
        result = frame.result
        assert result is not None
        results.append(result)
        if frame.hypothesis:
            hypotheses.append(frame.hypothesis)
        accepted.update((closure.query, closure) for closure in result.closures.accepted)
        for closure in result.closures.withdrawn:
            accepted.pop(closure.query, None)
    slam.pose_graph.solve_pending()
    indices, relaxed = slam.pose_graph.poses()
    kept = dict(zip(indices.tolist(), relaxed, strict=True))
    path = np.reshape([_relaxed(result, kept) for result in results], (-1, 4, 4))
    return Result(hypotheses, [accepted[query] for query in sorted(accepted)], path)


def _relaxed(result: KeyframeResult, kept: dict[int, Pose]) -> Pose:
    if result.kept or result.odometry_edge is None:
        return kept.get(result.keyframe, result.map_from_base)
    return np.asarray(kept[result.odometry_edge.parent] @ result.odometry_edge.parent_from_base)


@dataclass(frozen=True, eq=False)
class Score:
    """The evaluation of one result, for one seed."""

    seed: int
    figures: measures.Figures
    curve: measures.Curve
    result: Result


class Scorer:
    """An evaluator of one run, and of its replays, against ground truth."""

    def __init__(self, saved: RunReader, truth: Truth, near_m: float, far_m: float) -> None:
        if not len(saved.stamps_ns):
            raise CatslamError(f"{saved.path} has no keyframes; run it again on a longer input")
        if saved.first:
            raise CatslamError(
                f"{saved.path} continues another map, so one truth cannot describe it; "
                "score a run without --map"
            )
        stamps_ns, self._odom_from_base, _ = saved.frames
        if (np.diff(stamps_ns) < 0).any():
            raise CatslamError(
                f"time goes back within {saved.path}, so one truth cannot describe it; "
                "score each drive on its own"
            )
        self._true = truth.at_frames(written_stamps_ns(saved))
        self._planar = truth.kind == "gps"
        self._odom_from_keyframes = saved.odom_from_keyframes
        self._keyframe_of_frames = (np.searchsorted(saved.stamps_ns, stamps_ns, "right") - 1).clip(
            0
        )
        self._has_path = saved.metric and truth.kind != "matrix"
        frames = np.searchsorted(stamps_ns, saved.stamps_ns)
        rig = saved.keyframe(0).rig
        self._base_from_body = np.eye(4)
        self.judge: Judge
        if truth.kind == "matrix":
            self.judge = MatrixJudge(self._true, frames)
            return
        true_poses = self._true[frames]
        if np.isnan(true_poses[:, 0, 3]).all():
            raise CatslamError(f"{truth.path} covers no keyframe of {saved.path}; check its times")
        if self._planar:
            true_poses = with_headings(true_poses, self._odom_from_keyframes)
        elif rig:
            mount = rig[0].base_from_camera
            self._base_from_body = body_of(true_poses, self._odom_from_keyframes, mount)
        self.judge = PoseJudge(true_poses, near_m, far_m, sees_all_round(rig) or not rig)

    def score(self, result: Result, seed: int) -> Score:
        figures = measures.detector_figures(result.hypotheses, self.judge)
        figures |= measures.closure_figures(result.closures, self.judge)
        figures["ate_before_m"] = self._ate_m(self._odom_from_keyframes)
        figures["ate_after_m"] = self._ate_m(result.map_from_keyframes)
        curve = measures.precision_recall(result.hypotheses, self.judge)
        return Score(seed, figures, curve, result)

    def _ate_m(self, map_from_keyframes: Pose) -> float | None:
        if not self._has_path:
            return None
        map_from_odom = map_from_keyframes @ poses.invert(self._odom_from_keyframes)
        map_from_body = (
            map_from_odom[self._keyframe_of_frames] @ self._odom_from_base @ self._base_from_body
        )
        if self._planar:
            map_from_body[:, 2, 3] = 0
        return measures.ate_m(map_from_body, self._true)


def body_of(true_poses: Pose, odom_from_base: Pose, base_from_camera: Pose) -> Pose:
    """`base_from_body` for the body that the truth tracks: the base, or the optical frame.

    It is the one whose steps by odometry, in its own axes, best match the truth's steps.
    """
    true_steps = _steps(true_poses)
    return min(
        (np.eye(4), base_from_camera),
        key=lambda body: np.nansum(np.abs(_steps(odom_from_base @ body) - true_steps)),
    )


def with_headings(fixes: Pose, odom_from_base: Pose) -> Pose:
    """Turn each GPS fix to face as the robot did: along its course, unless odometry backs up."""
    known = np.flatnonzero(np.isfinite(fixes[:, 0, 3]))
    positions, odometry = fixes[known, :3, 3], odom_from_base[known]
    travel_m = np.r_[0, np.linalg.norm(np.diff(positions, axis=0), axis=1).cumsum()]
    behind = (np.searchsorted(travel_m, travel_m - _COURSE_REACH_M) - 1).clip(0)
    ahead = np.searchsorted(travel_m, travel_m + _COURSE_REACH_M).clip(max=len(known) - 1)
    course = positions[ahead] - positions[behind]
    moved = odometry[ahead, :3, 3] - odometry[behind, :3, 3]
    forward, left, _ = np.einsum("nij,ni->jn", odometry[:, :3, :3], moved)
    yaws = np.arctan2(course[:, 1], course[:, 0]) - np.arctan2(left, forward)
    turned = fixes.copy()
    turned[known, :3, :3] = Rotation.from_rotvec(np.outer(yaws, (0, 0, 1))).as_matrix()
    return turned


def _steps(path: Pose) -> Array:
    return np.asarray((poses.invert(path[:-1]) @ path[1:])[:, :3, 3])
