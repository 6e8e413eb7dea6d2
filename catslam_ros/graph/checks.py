"""Validates keyframes and saved maps before any state changes."""

from collections.abc import Container, Sequence

import numpy as np

from catslam_ros.errors import CatslamError
from catslam_ros.geometry.edge import is_positive_definite
from catslam_ros.records.closures import Closure
from catslam_ros.records.keyframes import Keyframe, KeyframeSummary, UnaryFactor

DAMAGED = "the map is damaged, so use an earlier copy"


def check_keyframe(
    keyframe: Keyframe, closure: Closure | None, newest: int, kept: Container[int]
) -> None:
    index = keyframe.index
    if index <= newest:
        raise CatslamError(f"got keyframe {index} after {newest}; add them in order")
    if not np.isfinite(keyframe.odom_from_base).all():
        raise CatslamError(f"keyframe {index} has a pose that is not finite; check the odometry")
    if not are_valid(keyframe.factors):
        raise CatslamError(
            f"keyframe {index} has a unary factor that is not finite, or whose information is not "
            "a positive semi-definite 3x3 matrix; check its sensor"
        )
    if closure is None:
        return
    if closure.query != index or closure.match not in kept:
        raise CatslamError(
            f"keyframe {index} came with a closure from {closure.query} to {closure.match}; "
            "it must lead from that keyframe to an earlier one that was kept"
        )
    if keyframe.motion == "metric" and not (
        np.isfinite(closure.match_from_query).all() and is_positive_definite(closure.covariance)
    ):
        raise CatslamError(
            f"the closure of keyframe {index} needs a finite pose and a positive definite "
            "covariance; check the verifier"
        )


def check_saved(summaries: Sequence[KeyframeSummary], closures: Sequence[Closure]) -> None:
    is_metric: dict[int, bool] = {}
    poses = []
    covariances = []
    newest = -1
    for summary in summaries:
        if summary.index <= newest:
            raise CatslamError(f"keyframe {summary.index} is saved after {newest}; {DAMAGED}")
        poses += [summary.odom_from_base, summary.map_from_base]
        if summary.motion == "metric" and (edge := summary.odometry_edge):
            if not is_metric.get(edge.parent):
                raise CatslamError(f"keyframe {summary.index} follows a missing one; {DAMAGED}")
            poses.append(edge.parent_from_base)
            covariances.append(edge.covariance)
        is_metric[summary.index] = summary.motion == "metric"
        newest = summary.index
    for closure in closures:
        query = closure.query
        match = closure.match
        if not (match < query and match in is_metric and query in is_metric):
            raise CatslamError(
                f"the closure from {query} to {match} does not join two kept keyframes; {DAMAGED}"
            )
        if is_metric[query] and is_metric[match]:
            poses.append(closure.match_from_query)
            covariances.append(closure.covariance)
    if not np.isfinite(poses).all():
        raise CatslamError(f"a saved pose is not finite; {DAMAGED}")
    if covariances and not is_positive_definite(np.array(covariances)):
        raise CatslamError(f"a saved covariance is not positive definite; {DAMAGED}")
    if not are_valid([factor for summary in summaries for factor in summary.factors]):
        raise CatslamError(f"a saved unary factor is not valid; {DAMAGED}")


def are_valid(factors: Sequence[UnaryFactor]) -> bool:
    if not factors:
        return True
    shapes = {(f.in_base.shape, f.in_map.shape, f.information.shape) for f in factors}
    if shapes != {((3,), (3,), (3, 3))}:
        return False
    rows = np.array([(f.in_base, f.in_map, *f.information) for f in factors])
    if not np.isfinite(rows).all():
        return False
    spectra = np.linalg.eigvalsh(rows[:, 2:])
    return bool((spectra[:, 0] >= -1e-9 * spectra[:, 2]).all())  # Allow for rounding.
