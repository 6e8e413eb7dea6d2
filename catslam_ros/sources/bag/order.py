"""Hands out a bag's messages in any order, while reading it only once from front to back."""

from collections import Counter
from collections.abc import Iterator
from typing import IO

from catslam_ros.arrays import Array
from catslam_ros.errors import CatslamError
from catslam_ros.sources.bag.salvage import Record

MAX_HELD_BYTES = 64 * 2**20


class Reorderer:
    """A reordering buffer for a bag's messages.

    Messages that come before their turn wait in memory and, past a limit, in `overflow`.
    """

    def __init__(
        self, records: Iterator[Record], uses: dict[str, Array], overflow: IO[bytes]
    ) -> None:
        """`uses` says how often each message of each topic will be taken."""
        self._records, self._uses, self._overflow = records, uses, overflow
        self._counts: Counter[str] = Counter()
        self._held: dict[tuple[str, int], bytes | tuple[int, int]] = {}
        self._held_bytes = 0

    def take(self, topic: str, number: int) -> bytes:
        while (topic, number) not in self._held:
            self._advance()
        self._uses[topic][number] -= 1
        is_last = not self._uses[topic][number]
        held = self._held.pop((topic, number)) if is_last else self._held[topic, number]
        if isinstance(held, tuple):
            self._overflow.seek(held[0])
            return self._overflow.read(held[1])
        self._held_bytes -= is_last * len(held)
        return held

    def _advance(self) -> None:
        if (record := next(self._records, None)) is None:
            raise CatslamError("the bag changed while it was read; run again once it is complete")
        number, uses = self._counts[record.topic], self._uses.get(record.topic)
        self._counts[record.topic] += 1
        if uses is None or number >= len(uses) or not uses[number]:
            return
        if self._held_bytes < MAX_HELD_BYTES:
            self._held[record.topic, number] = record.raw
            self._held_bytes += len(record.raw)
        else:
            self._held[record.topic, number] = self._overflow.seek(0, 2), len(record.raw)
            self._overflow.write(record.raw)
