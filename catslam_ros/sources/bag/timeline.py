"""The order in which one topic's messages are played: by stamp, between resets of the clock."""

import logging
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise, takewhile

import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.records.findings import name_fault
from catslam_ros.sensors.clock import RESET_NS, ClockGuard

log = logging.getLogger(__name__)

SHUFFLED_SHARE = 0.2
"""If more of its stamps than this step back, a file is in no order, and they show no reset."""


def is_shuffled(topics: Iterable[Sequence[int]]) -> bool:
    """Given the stamps of each topic, in the order of the file."""
    steps_ns = np.concatenate([[], *map(np.diff, topics)])
    return bool(np.count_nonzero(steps_ns < 0) > SHUFFLED_SHARE * len(steps_ns))


class Timeline:
    """A topic's messages, split where its clock was reset, and without stray stamps."""

    def __init__(self, name: str, stamps_ns: Array, positions: Array, shuffled: bool) -> None:
        """Both arrays are in the order of the file. `positions` count all topics' messages."""
        self.stamps_ns = stamps_ns
        self._name = name
        self._positions = positions
        may_reset = not shuffled and (np.diff(stamps_ns) < -RESET_NS).any()
        split = _split(stamps_ns) if may_reset else [range(len(stamps_ns))]
        stretches = [np.array(numbers, int) for numbers in split]
        self.stretches = [s[np.unique(stamps_ns[s], return_index=True)[1]] for s in stretches]
        """Between each two resets, the numbers of the messages, by rising stamp."""
        if strays := len(stamps_ns) - sum(map(len, stretches)):
            log.warning("left out %d messages of %s that have a stray stamp", strays, name)
        if repeats := sum(map(len, stretches)) - sum(map(len, self.stretches)):
            log.warning("left out %d messages of %s that repeat a stamp", repeats, name)

    def by_segment(self, pacer: "Timeline") -> list[Array]:
        """The numbers of the messages that go with each stretch of the frames' topic."""
        if len(self.stretches) == len(pacer.stretches):
            return self.stretches
        # One of the two missed a reset, so their places in the file must decide.
        starts = [pacer._positions[numbers].min() for numbers in pacer.stretches[1:]]
        segments = [np.zeros(0, int) for _ in pacer.stretches]
        for segment, numbers in self._divided(starts):
            last_ns = self.stamps_ns[segments[segment]].max(initial=np.iinfo(np.int64).min)
            later = numbers[self.stamps_ns[numbers] > last_ns]
            segments[segment] = np.r_[segments[segment], later]
            if overlapping := len(numbers) - len(later):
                name_fault(
                    "stamps",
                    f"the stamps of {self._name} go back where the frames' do not, so "
                    f"{overlapping} messages that overlap earlier ones are left out; "
                    "put both on one clock",
                )
        return segments

    def _divided(self, starts: list[int]) -> Iterator[tuple[int, Array]]:
        """Each stretch, cut at these positions in the file, with the segment of each part."""
        for numbers in filter(len, self.stretches):
            owners = np.searchsorted(starts, self._positions[numbers])
            main = np.bincount(owners).argmax()
            for segment in np.unique(owners):
                # Topics are recorded with different delays, so a short part is on the wrong side.
                if np.ptp(self.stamps_ns[numbers[owners == segment]]) <= RESET_NS:
                    owners[owners == segment] = main
            for segment in np.unique(owners).tolist():
                yield segment, numbers[owners == segment]


def _split(stamps_ns: Array) -> list[list[int]]:
    guard = ClockGuard[int]([""], Counter())
    stretches = [list[int]()]
    passed = [n for number, ns in enumerate(stamps_ns.tolist()) for n in guard.add("", ns, number)]
    for previous, number in pairwise([0, *passed, *guard.release()]):
        if number is None:
            continue
        if previous is None and not _drop_strays_ahead(stretches[-1], stamps_ns, number):
            stretches.append([])
        stretches[-1].append(number)
    return stretches


def _drop_strays_ahead(stretch: list[int], stamps_ns: Array, following: int) -> bool:
    """Whether the step back to `following` only undoes a brief leap, which is then removed.

    A live node has passed such stamps on before it can know, and must start a session.
    """
    resumed_ns = stamps_ns[following]
    ahead_ns = [*takewhile(lambda ns: ns > resumed_ns, (stamps_ns[n] for n in reversed(stretch)))]
    if not ahead_ns or np.ptp(ahead_ns) > RESET_NS or min(ahead_ns) <= resumed_ns + RESET_NS:
        return False
    del stretch[-len(ahead_ns) :]
    return True
