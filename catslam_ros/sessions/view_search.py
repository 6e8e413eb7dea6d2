"""Decides when to search the whole map for one view, because the filter has no path to go by."""

from catslam_ros.geometry.poses import angle_rad, distance_m, invert
from catslam_ros.records.keyframes import Keyframe
from catslam_ros.records.stages import KeyframeResult
from catslam_ros.sessions.continuity import DOUBT_NATS, ViewContinuity

START_RADIUS_M = 1.0
"""Single views are searched for until a session is this far from its start. From there on, the
filter has a path to go by, which is the stronger evidence."""
VIEWS_AFTER_BREAK = 5
PARKED_M = PARKED_RAD = 0.05


class ViewSearch:
    """The schedule of searches: at a session's start, and after a break in the view."""

    def __init__(self) -> None:
        self._continuity = ViewContinuity()
        self._first: Keyframe | None = None
        self._last: Keyframe | None = None
        self.is_at_start = self._is_anchored = False
        self._break_index = self._views_left = 0

    def before(self, keyframe: Keyframe) -> int | None:
        """Take each keyframe. Returns the index below which to search for it, if at all."""
        self._continuity.see(keyframe)
        last = self._last or keyframe
        self._last = keyframe
        if self._first is None or self._first.session != keyframe.session:
            self._first = keyframe
            self.is_at_start = keyframe.motion == "metric"
            self._is_anchored = False
            self._views_left = 0
        moved_m = distance_m(keyframe.odom_from_base - self._first.odom_from_base)
        self.is_at_start &= moved_m <= START_RADIUS_M
        if self.is_at_start:
            return self._first.index
        step = invert(last.odom_from_base) @ keyframe.odom_from_base
        self._views_left -= distance_m(step) > PARKED_M or angle_rad(step) > PARKED_RAD
        if self._break_index == last.index and self._continuity.kidnap_nats(1) < DOUBT_NATS:
            self._views_left = 0  # This step shows that it was no break.
        can_be_lost = self._is_anchored and keyframe.motion == "metric"
        if can_be_lost and self._continuity.kidnap_nats() >= DOUBT_NATS:
            self._break_index = keyframe.index
            self._views_left = VIEWS_AFTER_BREAK
        return self._break_index if self._views_left > 0 else None

    def apply_result(self, result: KeyframeResult) -> None:
        if self._first and result.keyframe >= self._first.index:
            self._is_anchored = result.anchored
            self.is_at_start &= not result.anchored
