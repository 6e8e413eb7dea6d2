"""The evidence of appearance and geometry for a cluster of closures, in nats."""

import math

from catslam_ros.arrays import Array

ENOUGH_NATS = 2.0
"""A cluster is accepted once this evidence and the odometry's add up to so much."""
MAX_ODDS_NATS = 1.0
"""Odds alone are never enough, since an exact look-alike makes the detector sure too."""
MIN_ODDS_NATS = -4.0
"""The detector's odds at a place that it has not yet noticed. Lower ones say no more."""
VIEW_NATS = 0.25
"""For each independent view that passed verification, if the detector believed in it."""
MIN_BASELINE_M = 0.25
OPEN_CLUSTERS = 4
"""How many of the latest pending clusters a closure may continue."""
MAX_PENDING = 500
"""Closures that a cluster outside the graph holds back. It drops the oldest beyond that."""
PATIENCE = 20
"""Keyframes for which a cluster outside the graph waits for its next closure."""


class Support:
    """The running sum of one cluster's evidence from the camera.

    The detector's odds already accumulate along the path, so only their peak counts. Verification
    adds nothing by itself, since look-alikes pass it too. False matches rarely persist over
    several views.
    """

    def __init__(self) -> None:
        self._best_odds = MIN_ODDS_NATS
        self._views = 0.0
        self._matches: set[int] = set()
        self._position: Array | None = None

    @property
    def nats(self) -> float:
        return self._best_odds + VIEW_NATS * self._views

    def trust(self) -> None:
        """Raise it to just enough for acceptance, so that a stronger cluster can overrule it."""
        self._best_odds = max(self._best_odds, ENOUGH_NATS - VIEW_NATS * self._views)

    def add(self, match: int, log_odds: float, position: Array | None = None) -> None:
        """`position` is the robot's by odometry, if that is in metres."""
        log_odds = min(log_odds, MAX_ODDS_NATS)
        self._best_odds = max(self._best_odds, log_odds)
        last = self._position
        moved = position is None or last is None or math.dist(position, last) >= MIN_BASELINE_M
        if log_odds > 0 and match not in self._matches and moved:
            self._views += log_odds / MAX_ODDS_NATS
            self._matches.add(match)
            self._position = position
