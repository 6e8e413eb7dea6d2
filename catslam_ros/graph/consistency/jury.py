"""Decides which closures stand, from the cycles that they make.

Closures that follow one another and agree form a run, which stands or falls as a whole, since two
look-alike corridors give a run that is wrong as a whole. Evidence is counted in closures: a run
has its length, and needs more the more it surprises the rest of the graph.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.graph.consistency import track_record
from catslam_ros.graph.consistency.cycles import Cycle, Network, Relation
from catslam_ros.graph.consistency.noise_level import NoiseLevel
from catslam_ros.graph.edge import ALL_AXES, GATE, Edge

# Closures that even the mildest surprise needs; and the lead it takes to overturn a ruling.
MIN_RUN = 3
MARGIN = 2
CLOSURES_PER_SURPRISE = 2.0
# Closures that it takes to join two parts, when odometry has nothing to say for or against.
JOIN_RUN = 4
# A closure continues a standing run only through a cycle of at most this many edges.
NEARBY_EDGES = 40
# And a held run, through one of at most this many.
RUN_EDGES = 120
# Odometry shows its noise between closures that are this many apart in their run.
LAG = 8
# Bounds on the work for one closure: held runs it may continue, and standing runs it may unseat.
OPEN_RUNS = 4
SUSPECTS = 4
# The runs are judged again in turn, one after this many closures.
REVIEW_EVERY = 4
# A long loop that is out of line with this many earlier ones stands at this length at the latest.
LOOPS_ON_RECORD = 10
UNUSUAL_RUN = 50
# One that moves the robot this far must be this many times as long as any run that was refuted.
LEAP_M = 20.0
OUTLAST = 2.0


@dataclass(eq=False)
class Run:
    closures: list[int] = field(default_factory=list)
    standing: bool = False
    need: float = 1.0
    strain: float | None = None
    """See track_record.py. None unless the run closed a long loop."""

    @property
    def lead(self) -> float:
        return len(self.closures) - self.need


class Jury:
    """`noise_floor` is the smallest factor on the stated variances that the data may argue for.

    With `guard_joins`, it takes a run to join two parts, or to cross a long gap in the odometry.
    """

    def __init__(self, noise_floor: float, *, guard_joins: bool) -> None:
        self._guard_joins = guard_joins
        self.axes: Array = ALL_AXES
        self.noise = NoiseLevel(noise_floor)
        self._network = Network()
        self._run_of: dict[int, Run] = {}
        self.forget_closures()

    def forget_closures(self) -> None:
        """Start afresh, but for the odometry and what was learnt of the noise."""
        self._network.usable[list(self._run_of)] = False
        self._run_of.clear()
        self._runs: list[Run] = []
        self._open: list[Run] = []
        self._reviews = 0
        self._announced: set[int] = set()
        self._touched: set[int] = set()

    def add_odometry(self, edges: Sequence[Edge]) -> None:
        self._network.extend(edges, odometry=True)

    def reinstate(self, edges: Sequence[Edge]) -> range:
        """Take closures that stood before, in order. Only a longer run can unseat them."""
        numbers = self._network.extend(edges, odometry=False)
        latest: list[tuple[Edge, Run]] = []
        for number, edge in zip(numbers, edges, strict=True):
            near = (
                run
                for last, run in latest
                if edge.second - last.second + abs(edge.first - last.first) <= NEARBY_EDGES
            )
            run = next(near, Run(standing=True))
            run.closures.append(number)
            self._run_of[number] = run
            latest = [(edge, run), *(pair for pair in latest if pair[1] is not run)][:OPEN_RUNS]
        self._network.usable[numbers.start : numbers.stop] = True
        self._announced.update(numbers)
        return numbers

    def relation(self, first: int, second: int) -> Relation | None:
        return self._network.relation(first, second, self.noise)

    def hear(self, edge: Edge) -> int:
        """Judge a closure whose second pose is the newer, and return the number it goes by."""
        number = self._network.add(edge, odometry=False)
        run = self._run_for(number)
        if run.closures:
            self._learn_noise(number, run)
        else:
            self._runs.append(run)
        run.closures.append(number)
        self._run_of[number] = run
        if run.standing:
            self._network.usable[number] = True
            self._touched.add(number)
        else:
            others = [other for other in self._open if other is not run and not other.standing]
            self._open = [run, *others][:OPEN_RUNS]
            if self._appeal(run):
                for other in others:
                    self._review(other)
        if self._runs and len(self._run_of) % REVIEW_EVERY == 0:
            self._reviews = (self._reviews + 1) % len(self._runs)
            self._review(self._runs[self._reviews])
        return number

    def review_all(self) -> None:
        for run in self._runs:
            self._review(run)

    def news(self) -> tuple[list[int], list[int]]:
        """The closures accepted and those withdrawn since the last call."""
        standing = {number for number in self._touched if self._network.usable[number]}
        accepted = standing - self._announced
        withdrawn = (self._touched - standing) & self._announced
        self._announced |= accepted
        self._announced -= withdrawn
        self._touched.clear()
        return sorted(accepted), sorted(withdrawn)

    def run_of(self, number: int) -> Run:
        return self._run_of[number]

    def _run_for(self, number: int) -> Run:
        """The run that explains a new closure best, or else a new one."""
        best, lowest = Run(), np.inf
        cycle = self._cycle(number)
        if cycle is not None and track_record.is_long(cycle):
            best.strain = track_record.strain(cycle)
        if cycle and cycle.fits() and not self._is_join(cycle) and not self._unusual(cycle):
            lowest = cycle.cost()
            best.standing = True
            if cycle.relies_on and cycle.length <= NEARBY_EDGES:
                best = self._run_of[cycle.relies_on[0]]
        # A held run keeps its claim on a closure that the odometry, ever vaguer, would let pass.
        for run in self._open:
            if run.standing:
                continue
            with self._supposing(run.closures, True):
                cycle = self._cycle(number)
            if (
                cycle is not None
                and self._hinges_on(cycle, run)
                # Round a long cycle, mishaps could explain a true closure by a false run.
                and not (self._guard_joins and cycle.length > RUN_EDGES)
                and cycle.surprise() <= GATE[len(self.axes)]
                and cycle.cost() < lowest
            ):
                best, lowest = run, cycle.cost()
        return best

    def _unusual(self, cycle: Cycle) -> float:
        """The run that a long loop needs beyond fitting the odometry, which proves little; or 0.

        It must outlast the look-alikes that this world has shown, and more if the odometry has
        closed its earlier loops much better than this one.
        """
        if not self._guard_joins or not track_record.is_long(cycle):
            return 0.0
        refuted = (r for r in self._runs if not r.standing and r.need > 2 * UNUSUAL_RUN)
        longest = max((len(run.closures) for run in refuted), default=0)
        is_leap = np.hypot(*cycle.error[:2]) > LEAP_M
        need = OUTLAST * longest if is_leap and longest >= MIN_RUN else 0.0
        standing = [r.strain for r in self._runs if r.standing and r.strain is not None]
        misfit = track_record.misfit(cycle, standing[-LOOPS_ON_RECORD:])
        if standing and misfit > GATE[len(self.axes)]:
            need = max(need, MIN_RUN + CLOSURES_PER_SURPRISE * misfit)
        return min(need, UNUSUAL_RUN)

    def _hinges_on(self, cycle: Cycle, run: Run) -> bool:
        """Whether a cycle starts with the run, and crosses it just once.

        A path to a look-alike and back again cancels the error, and says nothing for the run.
        """
        ours = [self._run_of[number] is run for number in cycle.relies_on]
        return sum(ours) == 1 and ours[0]

    def _learn_noise(self, number: int, run: Run) -> None:
        # Lags of every size up to LAG tell the odometry's noise from the closures'.
        lag = 1 + len(run.closures) % LAG
        earlier, skipped = run.closures[-lag:][:1], run.closures[-lag:][1:]
        with self._supposing(earlier, True), self._supposing(skipped, False):
            cycle = self._cycle(number)
        if cycle is not None and any(self._run_of[other] is run for other in cycle.relies_on):
            self.noise.learn(cycle.error, cycle.odometry, cycle.closures)

    def _review(self, run: Run) -> None:
        """Judge a run again, by all that has been learnt since."""
        if run.standing:
            with self._supposing(run.closures, False):
                run.need = self._need(run, anew=False)[0]
            if run.lead >= -MIN_RUN - MARGIN:
                return
            self._rule(run, False)
        self._appeal(run)

    def _appeal(self, run: Run) -> bool:
        """Let a held run stand if it is long enough, in place of weaker ones that contradict it."""
        need, suspects = self._need(run)
        options: list[tuple[float, float, list[Run]]] = [(need, need, [])]
        ousted: list[Run] = []
        for _ in range(SUSPECTS):
            limit = min(len(run.closures), min(option[0] for option in options))
            suspects = [other for other in suspects if 1 + _price([*ousted, other]) <= limit]
            trials = []
            for other in suspects[:SUSPECTS]:
                losers = [*ousted, other]
                with self._supposing([n for loser in losers for n in loser.closures], False):
                    need, further = self._need(run)
                options.append((need + _price(losers), need, losers))
                trials.append((need, further, losers))
            if not trials:
                break
            _, suspects, ousted = min(trials, key=lambda trial: trial[0])
        total, run.need, losers = min(options, key=lambda option: option[0])
        if total > len(run.closures):
            return False
        for loser in losers:
            self._rule(loser, False)
            if loser not in self._runs:  # It was reinstated, and only review can bring it back.
                self._runs.append(loser)
        self._rule(run, True)
        return True

    def _need(self, run: Run, anew: bool = True) -> tuple[float, list[Run]]:
        """The length that a run must have to stand, and the runs against it, weakest first."""
        need, against = 1.0, []
        for number in dict.fromkeys((run.closures[0], run.closures[-1])):
            cycle = self._cycle(number)
            if self._is_join(cycle):
                need = max(need, JOIN_RUN)
            if cycle is not None and anew:  # Later caution is no evidence against an old loop.
                need = max(need, self._unusual(cycle))
            if cycle is not None and not cycle.fits():
                need = max(need, MIN_RUN + CLOSURES_PER_SURPRISE * cycle.surprise())
                against += [self._run_of[other] for other in cycle.relies_on]
        return need, sorted(dict.fromkeys(against), key=lambda other: other.lead)

    def _is_join(self, cycle: Cycle | None) -> bool:
        return self._guard_joins and (cycle is None or cycle.vague)

    def _cycle(self, number: int) -> Cycle | None:
        return self._network.cycle(number, self.axes, self.noise)

    def _rule(self, run: Run, standing: bool) -> None:
        run.standing = standing
        self._network.usable[run.closures] = standing
        self._touched.update(run.closures)

    @contextmanager
    def _supposing(self, closures: Sequence[int], standing: bool) -> Iterator[None]:
        numbers = np.array(closures, int)
        before = self._network.usable[numbers]
        self._network.usable[numbers] = standing
        try:
            yield
        finally:
            self._network.usable[numbers] = before


def _price(losers: list[Run]) -> float:
    """The evidence that is given up by withdrawing these runs."""
    return sum(max(run.lead, 0) for run in losers) + MARGIN
