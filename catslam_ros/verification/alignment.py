"""The result of a geometric test, visual or laser."""

from dataclasses import dataclass

from catslam_ros.arrays import Array, Pose


@dataclass(frozen=True, eq=False)
class Alignment:
    """A relative pose from geometric verification, with its covariance and inlier count."""

    match_from_query: Pose
    covariance: Array
    inliers: int
