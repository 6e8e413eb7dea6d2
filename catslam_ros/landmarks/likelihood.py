"""The observation model, summed over all associations (Moreno et al. 2009, eq. 24-29).

Factors that every particle and association share are left out: eta, and the descriptor's
normaliser.
"""

from dataclasses import dataclass

import numba
import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.landmarks import gaussians
from catslam_ros.landmarks.gaussians import GAUSSIANS, joint_inverse, times
from catslam_ros.landmarks.observations import Observations
from catslam_ros.runtime.kernels import njit

NULL_NATS = 12.0
"""The paper gives the null association no value. Here it is as likely as a landmark that was
seen once before, and whose exponent in eq. 29 is this."""
_MAX_NATS = NULL_NATS + 10.0
"""A pair with a larger exponent is worth under 0.00013 of the null association, and is skipped."""
_DESCRIPTORS = numba.f4[:, ::1]


@dataclass(frozen=True, eq=False)
class Explanation:
    """The likelihood and data association of one frame's observations, for every particle.

    All fields but the first are indexed by observation, then particle.
    """

    log_likelihoods: Array
    """Eq. 24, for each particle."""
    placed: Array
    """The observations as Gaussians in the map."""
    matches: Array
    """The likeliest landmark, or -1 where that is none."""
    shares: Array
    """The probability of that association."""


def explain(
    seen: Observations,
    map_from_base: Pose,
    mapped: Array,
    descriptors: Array,
    among: Array,
    descriptor_weights: Array,
) -> Explanation:
    """Weigh each particle's pose against its own map, of which only the rows `among` count."""
    placed = gaussians.place(map_from_base, seen.points, seen.covariances)
    nulls = np.exp(-NULL_NATS) / np.sqrt(np.linalg.det(2 * np.pi * 2 * seen.covariances))
    sums, matches, largest = _sum_associations(
        placed, gaussians.bounds(placed), seen.descriptors, nulls,
        mapped, gaussians.bounds(mapped), descriptors, among, descriptor_weights,
    )  # fmt: skip
    return Explanation(np.log(sums).sum(axis=0), placed, matches, largest / sums)


@njit(
    (
        *(GAUSSIANS, numba.f8[:, ::1], _DESCRIPTORS, numba.f8[::1]),
        *(GAUSSIANS, numba.f8[:, ::1], _DESCRIPTORS, numba.i8[::1], numba.f4[::1]),
    ),
    cache=True,
    nogil=True,
    fastmath=True,
    error_model="numpy",
)
def _sum_associations(
    placed: Array,
    placed_bounds: Array,
    seen_descriptors: Array,
    nulls: Array,
    mapped: Array,
    mapped_bounds: Array,
    descriptors: Array,
    among: Array,
    weights: Array,
) -> tuple[Array, Array, Array]:
    """Eq. 26, with the landmark and the value of its largest term."""
    count, particles, _ = placed.shape
    sums, largest = np.empty((count, particles)), np.empty((count, particles))
    matches = np.full((count, particles), -1)
    for i in range(count):
        sums[i], largest[i] = nulls[i], nulls[i]
        for j in among:
            # No variance exceeds the trace, which bounds the exponent for all particles at once.
            a, b = placed_bounds[i], mapped_bounds[j]
            gap_m = np.sqrt((a[0] - b[0]) ** 2 + (a[1] - b[1]) ** 2 + (a[2] - b[2]) ** 2)
            gap_m = max(gap_m - a[3] - b[3], 0.0)
            if gap_m**2 > 2 * _MAX_NATS * (a[4] + b[4]):
                continue
            look_nats = np.float32(0)
            for k in range(len(weights)):
                change = seen_descriptors[i, k] - descriptors[j, k]
                look_nats += weights[k] * change * change
            if gap_m**2 > 2 * (_MAX_NATS - look_nats) * (a[4] + b[4]):
                continue
            for particle in range(particles):
                z, m = placed[i, particle], mapped[j, particle]
                inverse, determinant = joint_inverse(z, m)
                gap = z[0] - m[0], z[1] - m[1], z[2] - m[2]
                pull = times(inverse, gap)
                nats = look_nats + (gap[0] * pull[0] + gap[1] * pull[1] + gap[2] * pull[2]) / 2
                if nats < _MAX_NATS:
                    term = np.exp(-nats) / np.sqrt((2 * np.pi) ** 3 * determinant)
                    sums[i, particle] += term
                    if term > largest[i, particle]:
                        largest[i, particle], matches[i, particle] = term, j
    return sums, matches, largest
