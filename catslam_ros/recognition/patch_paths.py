"""Follows the likeliest paths through the map by patch summaries, to see how far one leads.

One view picks the right place only half the time across seasons, but chance does not keep pace with
a path for long. A particle filter soon forgets all but its best path, so the rivals are kept here,
by a beam search with Viterbi's recursion.
"""

import numpy as np
from scipy.ndimage import uniform_filter1d

from catslam_ros.arrays import Array
from catslam_ros.runtime.kernels import njit

FOLLOWED, REACH = 8, 32
"""The beam holds the slots within `REACH` of so many paths, and of as many candidates."""
SAME_PLACE = np.arange(-10, 11)
"""Slots so near to a path's end hold no rival to it."""
MIN_COSINE_SIGMA = 0.07
MAX_SIGMAS = 3.0
"""No single view may count for more, or one look-alike would pass for a path."""
DRIFT_SIGMAS = 0.8
"""A view adds to a path only by what it exceeds this, so a chance path does not grow."""
SLIP_SIGMAS, SWITCH_SIGMAS = 2.5, 4.0
"""The cost of being a keyframe off the pace, and of changing the pace."""
MEMORY = 0.99
RISE_SHARE, MAX_DROP_SIGMAS = 0.4, 9.0
"""A path must go on rising at this share of its mean rate, since chance can keep one level.
It ends when it has fallen so far behind."""
MAX_LEAD_SIGMAS = 30.0
"""A longer past must not vouch for longer after the robot has left the path."""
_STEPS = np.array([0, 1, 1, 2])
"""Of the four gaits: the two phases of half speed, equal speed and double speed."""
_GAIT_COSTS = np.array([
    [np.inf, 0, SWITCH_SIGMAS, np.inf],
    [0, np.inf, np.inf, np.inf],
    [np.inf, SWITCH_SIGMAS, 0, SWITCH_SIGMAS],
    [np.inf, np.inf, SWITCH_SIGMAS, 0],
])  # fmt: skip
"""A row for the new gait, and a column for the last."""
_SCORE, _PEAK, _VIEWS, _ORIGIN = range(4)
_GAITS = len(_STEPS)
_STATES = 2 * _GAITS


@njit("f8[:, :, ::1](i8[::1], f8[:, :, ::1], i8[::1], f8[::1], f8)", cache=True, nogil=True)
def _advance(
    old_slots: Array, old: Array, slots: Array, gains: Array, first_origin: float
) -> Array:
    """The best path to each slot in each gait, forwards and then backwards."""
    new = np.zeros((len(slots), _STATES, 4))
    low = 0
    for i, slot in enumerate(slots):
        while low < len(old_slots) and old_slots[low] < slot - 3:
            low += 1
        for state in range(_STATES):
            backwards, gait = state // _GAITS, state % _GAITS
            expected = slot - _STEPS[gait] * (1 - 2 * backwards)
            score = peak = views = 0.0
            origin = first_origin + i * _STATES + state
            for j in range(low, min(low + 7, len(old_slots))):
                slip = abs(old_slots[j] - expected)
                for last_gait in range(_GAITS if slip <= 1 else 0):
                    last = state - gait + last_gait
                    cost = SLIP_SIGMAS * slip + _GAIT_COSTS[gait, last_gait]
                    if MEMORY * old[j, last, _SCORE] - cost > score:
                        score = MEMORY * old[j, last, _SCORE] - cost
                        views = MEMORY * old[j, last, _VIEWS]
                        rise = RISE_SHARE * old[j, last, _SCORE] / old[j, last, _VIEWS]
                        peak = MEMORY * old[j, last, _PEAK] + rise
                        origin = old[j, last, _ORIGIN]
            score += gains[i] if gait else 0.0  # A view between two keyframes says little.
            if score > max(peak - MAX_DROP_SIGMAS, 0.0):
                new[i, state, _SCORE] = score
                new[i, state, _PEAK] = max(score, peak)
                new[i, state, _VIEWS] = views + 1
                new[i, state, _ORIGIN] = origin
    return new


class PatchPaths:
    """The beam of paths. A slot is a keyframe's number among those that have patches."""

    def __init__(self) -> None:
        self._slots = np.zeros(0, np.int64)
        self._gains = np.zeros(0)
        self._paths = np.zeros((0, _STATES, 4))
        self._origins = 0.0

    def best(self, count: int) -> list[int]:
        """Where the best paths end, no two of them in one place."""
        scores = self._paths[:, :, _SCORE].max(axis=1)
        found = list[int]()
        while len(found) < count and scores.any():
            found.append(int(self._slots[scores.argmax()]))
            scores[np.abs(self._slots - found[-1]) <= SAME_PLACE[-1]] = 0
        return found

    def window(self, candidates: list[int], end: int) -> Array:
        """The slots below `end` with which to compare a view, whose best candidates come first."""
        centres = np.array([*self.best(FOLLOWED), *candidates[:FOLLOWED]], np.int64)
        slots = np.unique(centres[:, None] + np.arange(-REACH, REACH + 1))
        return slots[(slots >= 0) & (slots < end)]

    def advance(self, slots: Array, cosines: Array) -> None:
        """Each cosine is scaled by those around it, so that other scenery changes nothing."""
        variances = uniform_filter1d(cosines**2, 2 * REACH)
        sigmas = cosines / np.sqrt(np.maximum(variances, MIN_COSINE_SIGMA**2))
        self._gains = sigmas.clip(-MAX_SIGMAS, MAX_SIGMAS) - DRIFT_SIGMAS
        self._paths = _advance(self._slots, self._paths, slots, self._gains, self._origins)
        self._slots = slots
        self._origins += len(slots) * _STATES

    def gain_at(self, slot: int) -> float:
        """What the last view adds to a path at this slot."""
        return float(self._gains[self._slots == slot].max(initial=-MAX_SIGMAS - DRIFT_SIGMAS))

    def lead(self, here: Array, same_place: Array) -> float:
        """In sigmas, of the best path to the slots `here`, over the best that is no kin to it.

        A path that branched off it shares its past, and so is no rival. Nor is one to `same_place`.
        """
        own = self._paths[np.isin(self._slots, here)].reshape(-1, 4)
        if not len(own):
            return 0.0
        score, peak, _, origin = own[own[:, _SCORE].argmax()]
        others = self._paths[~np.isin(self._slots, same_place)]
        lead = score - others[others[..., _ORIGIN] != origin, _SCORE].max(initial=0.0)
        # The past says less of the present as the path falls from its peak.
        return float(min(lead, MAX_LEAD_SIGMAS) * (1 - (peak - score) / MAX_DROP_SIGMAS))
