"""The odds that the robot was carried off at each step, as the views after it add to them."""

from collections.abc import Iterable
from dataclasses import dataclass

from catslam_ros.graph.consistency.evidence import PATIENCE
from catslam_ros.records.closures import Closure
from catslam_ros.records.keyframes import KeyframeIndex
from catslam_ros.sessions.continuity import BREAK_NATS, SMOOTH_NATS

LOST_NATS = 2.0
"""The robot is lost at these log odds of a kidnap."""
FAINT_NATS = -16.0
"""A step below this needs both kinds of evidence to count as a kidnap. If old, it is dropped."""
VIEW_NATS = 2.0
"""The evidence of one view that matches or misses the expected one, or shows another place."""
COINCIDENCE_NATS = 8.0
"""The cap on the evidence of missed views, since the scene may have changed, and on that of views
of another place, which may be a look-alike. Views that are both have no cap."""
NATS_PER_KEYFRAME, MAX_AGE_NATS = 1 / 16, 7.0
"""A step's odds fall with age, since each later keyframe is another chance of a coincidence."""


@dataclass
class _Step:
    """A step along which the robot may have been carried off, and the evidence since."""

    prior_nats: float
    age: int = 0
    missed_nats: float = 0.0
    rival_nats: float = 0.0
    joint_nats: float = 0.0
    is_lost: bool = False
    is_suggestion: bool = False

    @property
    def nats_without_rivals(self) -> float:
        age_nats = min(NATS_PER_KEYFRAME * self.age, MAX_AGE_NATS)
        return self.prior_nats - age_nats + self.missed_nats + self.joint_nats

    @property
    def nats(self) -> float:
        return self.nats_without_rivals + self.rival_nats


class KidnapOdds:
    """The log odds of a kidnap at each step that no accepted closure has since crossed.

    A step goes by the index of the keyframe at its end.
    """

    def __init__(self) -> None:
        self._steps: dict[KeyframeIndex, _Step] = {}

    @classmethod
    def of_suggestion(cls, index: KeyframeIndex) -> "KidnapOdds":
        """A suggested pose is doubted as much as one that odometry carries across a break."""
        odds = cls()
        odds._steps[index] = _Step(BREAK_NATS, is_suggestion=True)
        return odds

    def __bool__(self) -> bool:
        return bool(self._steps)

    @property
    def is_worth_testing(self) -> bool:
        return any(step.nats >= FAINT_NATS for step in self._steps.values())

    @property
    def lost_at(self) -> KeyframeIndex | None:
        """The first step whose odds have made the robot lost. Only a closure undoes that."""
        return min((index for index, step in self._steps.items() if step.is_lost), default=None)

    @property
    def recent_nats(self) -> float:
        """The best odds of a recent step, or of one that made the robot lost.

        They leave out views of another place, since those count in that place's own support.
        """
        steps = (step for step in self._steps.values() if step.age < PATIENCE or step.is_lost)
        return max((step.nats_without_rivals for step in steps), default=SMOOTH_NATS)

    def suspects(self) -> dict[KeyframeIndex, float]:
        """The odds of each step, likewise."""
        return {index: step.nats_without_rivals for index, step in self._steps.items()}

    def suspect(self, index: KeyframeIndex, prior_nats: float) -> None:
        self._steps[index] = _Step(prior_nats)

    def revise(self, index: KeyframeIndex, prior_nats: float) -> None:
        """The next step may show that the view had only faded, or that the robot had parked."""
        if (step := self._steps.get(index)) and step.age <= 1 and not step.is_suggestion:
            step.prior_nats = prior_nats

    def weigh(self, missed: float, has_rival: bool) -> None:
        """Take a view. `missed` runs from -1, as the map expected, to 1, nothing like it."""
        for index, step in list(self._steps.items()):
            if has_rival and missed > 0:
                step.joint_nats += VIEW_NATS * missed
            else:
                step.missed_nats = min(step.missed_nats + VIEW_NATS * missed, COINCIDENCE_NATS)
            if has_rival and missed > -1 and step.age < PATIENCE:
                step.rival_nats = min(step.rival_nats + VIEW_NATS, COINCIDENCE_NATS)
            step.age += 1
            if step.age >= PATIENCE and step.nats < FAINT_NATS and not step.is_lost:
                del self._steps[index]
        if self._steps:
            likeliest = max(self._steps.values(), key=lambda step: step.nats)
            likeliest.is_lost |= likeliest.nats >= LOST_NATS

    def confirm(self, accepted: Iterable[Closure]) -> None:
        """A loop that closes across a step clears it."""
        for closure in accepted:
            steps = self._steps.items()
            self._steps = {i: step for i, step in steps if not closure.match < i <= closure.query}

    def adopt(self, index: KeyframeIndex, unkept: "KidnapOdds") -> None:
        """Add an edge that spans all the steps of `unkept`."""
        if unkept.is_worth_testing:
            self._steps[index] = max(unkept._steps.values(), key=lambda step: step.nats)
