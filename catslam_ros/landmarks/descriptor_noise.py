"""How much each element of a descriptor varies along a track (Moreno et al. 2009, section 4.1)."""

import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry import poses
from catslam_ros.landmarks.observations import DESCRIPTOR_LENGTH, Observations

INDEPENDENT_ELEMENTS = 6
"""The elements rise and fall together, so all 128 are given the weight of this many."""
_PRIOR_VARIANCE, _PRIOR_TRACKS = 100.0, 50
_TRACK_CHI2 = 7.8


class DescriptorNoise:
    """An online estimate of the variance of each descriptor element.

    Corners are tracked by position alone, so the estimate cannot confirm itself.
    """

    def __init__(self) -> None:
        self._sums = np.full(DESCRIPTOR_LENGTH, _PRIOR_VARIANCE * _PRIOR_TRACKS)
        self._tracks = _PRIOR_TRACKS
        self._last = Observations()

    @property
    def variances(self) -> Array:
        return self._sums / self._tracks

    @property
    def weights(self) -> Array:
        """What each squared difference adds to the descriptor's exponent in eq. 29, in nats."""
        tempered = self.variances * DESCRIPTOR_LENGTH / INDEPENDENT_ELEMENTS
        return np.asarray(0.5 / (2 * tempered), np.float32)

    def add(self, last_from_base: Pose, seen: Observations) -> None:
        last, self._last = self._last, seen
        if not len(last) or not len(seen):
            return
        gaps = poses.transform(poses.invert(last_from_base), last.points) - seen.points[:, None]
        chi2 = (gaps @ np.linalg.inv(2 * seen.covariances) * gaps).sum(axis=2)
        tracked = chi2.min(axis=1) < _TRACK_CHI2
        changes = seen.descriptors[tracked] - last.descriptors[chi2.argmin(axis=1)[tracked]]
        self._sums += np.square(changes).sum(axis=0) / 2
        self._tracks += len(changes)
