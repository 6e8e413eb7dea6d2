"""Checks the odometry against the camera at every keyframe, to notice a kidnap."""

from collections.abc import Callable, Iterable

from catslam_ros.arrays import Pose
from catslam_ros.geometry.poses import invert
from catslam_ros.graph.factor_graph import FactorGraph
from catslam_ros.records.closures import Closure
from catslam_ros.records.keyframes import Keyframe, OdometryEdge
from catslam_ros.sessions.continuity import BLIND_NATS, DOUBT_NATS, ViewContinuity
from catslam_ros.sessions.expected_views import ExpectedViews
from catslam_ros.sessions.kidnap_odds import FAINT_NATS, LOST_NATS, VIEW_NATS, KidnapOdds
from catslam_ros.sessions.localiser import Localiser
from catslam_ros.sessions.relocalisation import agrees


class KidnapDetector:
    """The sequential test for a kidnap, on the edges of the graph and on the steps not kept."""

    def __init__(
        self,
        graph: FactorGraph,
        localiser: Localiser,
        fetch: Callable[[int], Keyframe | None],
        turn_deg: float,
    ) -> None:
        self.continuity = ViewContinuity()
        self._graph = graph
        self._localiser = localiser
        self._shown: Pose | None = None
        """`map_from_odom` by the latest closure, true or not."""
        self._shown_before_break: Pose | None = None
        self._expected = ExpectedViews(graph, localiser, fetch, turn_deg)
        self.kept = KidnapOdds()
        """Of the edges in the newest odometry tree. They rest while keyframes are not kept."""
        self.unkept = KidnapOdds()
        """Of the steps since the last kept keyframe."""

    def advance(self, keyframe: Keyframe, step: OdometryEdge | None, is_keeping: bool) -> None:
        """Take the odometry's step to a keyframe, and move the localiser along it."""
        self.continuity.see(keyframe)
        if step is None:
            self._localiser.restart(None)
            self.kept = KidnapOdds()
            self.unkept = KidnapOdds()
            self._shown = self._shown_before_break = None
            return
        odds = self.odds(is_keeping)
        nats = self.continuity.kidnap_nats()
        odds.revise(step.parent, self.continuity.kidnap_nats(steps_back=1))
        if has_broken := nats >= DOUBT_NATS:
            self._shown_before_break = self._shown
        if keyframe.index > step.parent + 1:  # A break may lie among the missing keyframes.
            nats = max(nats, BLIND_NATS)
        is_short = self._expected.advance(step)
        if keyframe.follows_gap and has_broken and is_short and not self.continuity.featureless:
            nats = LOST_NATS + VIEW_NATS  # The robot moved on, and its odometry did not.
        self._localiser.advance(step, has_broken)
        # While mapping, contradiction with no break in the view is taken for faulty odometry.
        if nats >= FAINT_NATS or not is_keeping:
            odds.suspect(keyframe.index, nats)

    def weigh(
        self,
        keyframe: Keyframe,
        closures: Iterable[Closure],
        is_keeping: bool,
        is_unsure: bool,
        scan_conflicts: bool = False,
    ) -> float:
        """Take what a keyframe shows. `closures` are all that were verified for it.

        Returns how far the expected view is missing, if the pose `is_unsure` or otherwise in doubt.
        """
        # Repeated texture gives weak closures everywhere, so only the strongest has a say.
        closure = max(closures, key=lambda closure: closure.inliers, default=None)
        missed = 0.0
        if (odds := self.odds(is_keeping)) or is_unsure:
            overlaps = self.continuity.overlaps
            is_doubted = is_unsure or odds.is_worth_testing
            missed, has_rival = self._expected.compare(keyframe, overlaps, closure, is_doubted)
            if has_rival and missed <= 0 and closure and self._shown_before_break is not None:
                # A place that was in view before the break as well is a look-alike.
                there = self._shown_before_break @ keyframe.odom_from_base
                has_rival = not agrees(closure, there, self._graph)
            if scan_conflicts and missed >= 0:  # Furniture moves, but walls do not.
                missed, has_rival = 1.0, True
            odds.weigh(missed, has_rival)
        if closure:
            self._shown = self._graph.map_from_query(closure) @ invert(keyframe.odom_from_base)
        return missed

    def camera_refutes(self, keyframe: Keyframe, closure: Closure) -> bool:
        return self._expected.refutes(keyframe, self.continuity.overlaps, closure)

    def odds(self, is_keeping: bool) -> KidnapOdds:
        return self.kept if is_keeping else self.unkept
