"""Checks the odometry against the camera at every keyframe, to notice a kidnap."""

from collections.abc import Callable, Iterable

from catslam_ros.graph.pose_graph import PoseGraph
from catslam_ros.records import Closure, Keyframe, OdometryEdge
from catslam_ros.sessions.continuity import BLIND_NATS, DOUBT_NATS, ViewContinuity
from catslam_ros.sessions.expected_views import ExpectedViews
from catslam_ros.sessions.kidnap_odds import FAINT_NATS, LOST_NATS, VIEW_NATS, KidnapOdds
from catslam_ros.sessions.localiser import Localiser


class KidnapDetector:
    """The sequential test for a kidnap, on the edges of the graph and on the steps not kept."""

    def __init__(
        self,
        graph: PoseGraph,
        localiser: Localiser,
        fetch: Callable[[int], Keyframe | None],
        turn_deg: float,
    ) -> None:
        self.continuity = ViewContinuity()
        self._localiser = localiser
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
            self.kept, self.unkept = KidnapOdds(), KidnapOdds()
            return
        odds, nats = self.odds(is_keeping), self.continuity.kidnap_nats()
        odds.revise(step.parent, self.continuity.kidnap_nats(steps_back=1))
        has_broken = nats >= DOUBT_NATS
        if keyframe.index > step.parent + 1:  # A break may lie among the missing keyframes.
            nats = max(nats, BLIND_NATS)
        is_short = self._expected.advance(step)
        if keyframe.follows_gap and has_broken and is_short and not self.continuity.featureless:
            nats = LOST_NATS + VIEW_NATS  # The robot moved on, and its odometry did not.
        self._localiser.advance(step, has_broken)
        # While mapping, contradiction with no break in the view is taken for faulty odometry.
        if nats >= FAINT_NATS or not is_keeping:
            odds.suspect(keyframe.index, nats)

    def weigh(self, keyframe: Keyframe, closures: Iterable[Closure], is_keeping: bool) -> None:
        """Take what a keyframe shows. `closures` are all that were verified for it."""
        if odds := self.odds(is_keeping):
            overlap, is_doubted = self.continuity.overlap, odds.is_worth_testing
            odds.weigh(*self._expected.compare(keyframe, overlap, closures, is_doubted))

    def odds(self, is_keeping: bool) -> KidnapOdds:
        return self.kept if is_keeping else self.unkept
