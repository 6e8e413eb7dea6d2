"""Publishes `loop_closure`, so that a subscriber holds exactly the closures of the map in use."""

import logging
from collections import OrderedDict
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import TypeAlias

import msgpack
from rclpy.serialization import deserialize_message, serialize_message

from catslam_ros.msg import LoopClosure
from catslam_ros.nodes.base import convert, topics
from catslam_ros.nodes.base.stage_node import StageNode
from catslam_ros.records.closures import Closure, ClosureUpdate
from catslam_ros.sessions.numbering import KeyframeIds

log = logging.getLogger(__name__)

MAX_UNKEPT = 5000
"""A robot on known ground makes closures for ever, so the oldest of more are withdrawn."""
MAX_STANDING_SHARE = 0.8
"""Of the topic's history. Beyond it, each new closure would cause many to be sent again."""

Ends: TypeAlias = tuple[int, int]


class ClosurePublisher:
    """The one writer of `loop_closure`. A closure is *standing* until it is withdrawn.

    One that is about to leave the topic's history is sent again, for those who join late.
    """

    def __init__(self, node: StageNode, journal: Path | None) -> None:
        """The `journal` tells a respawned node what its predecessor sent."""
        self._publisher = node.advertise(LoopClosure, topics.LOOP_CLOSURE, topics.CLOSURES)
        self._depth = self._publisher.qos_profile.depth
        self._sent = 0
        self._journal = journal
        self._journalled = 0
        self._standing: OrderedDict[Ends, tuple[int, bytes]] = OrderedDict()
        """Each one's place in the history and its serialised message, oldest first."""
        self._unkept: OrderedDict[Ends, None] = OrderedDict()
        self._inherited = {_ends(_message(data)): data for data in self._read_journal()}

    def restore(self, closures: Iterable[Closure], ids: KeyframeIds, base_frame: str) -> None:
        """Send these closures, and withdraw all others."""
        wanted = {_ends(message): message for message in _messages(closures, ids, base_frame)}
        for ends, data in self._inherited.items():
            if not _is_same_pair(old := _message(data), wanted.get(ends)):
                self._publish_withdrawal(old)
        self._inherited.clear()
        for ends, (_, data) in list(self._standing.items()):
            if (old := _message(data)) == wanted.get(ends):
                del wanted[ends]
            elif not _is_same_pair(old, wanted.get(ends)):
                self._withdraw(ends)
        self._unkept.clear()
        self._accept(list(wanted.values()))
        self._keep_in_history()

    def update(self, update: ClosureUpdate, ids: KeyframeIds, base_frame: str) -> None:
        for closure in update.withdrawn:
            self._withdraw((closure.query, closure.match))
        accepted = _messages(update.accepted, ids, base_frame)
        self._accept(accepted)
        self._unkept.update({_ends(m): None for m in accepted if m.query.index not in ids})
        while len(self._unkept) > MAX_UNKEPT:
            self._withdraw(next(iter(self._unkept)))
        self._keep_in_history()

    def _accept(self, messages: list[LoopClosure]) -> None:
        serialised = {_ends(message): serialize_message(message) for message in messages}
        if serialised:  # First, so that nothing is ever sent that a respawn does not know of.
            self._write_journal(list(serialised.values()))
        for ends, data in serialised.items():
            self._publish(ends, data)

    def _publish(self, ends: Ends, data: bytes) -> None:
        self._publisher.publish(data)
        self._sent += 1
        self._standing[ends] = self._sent, data
        self._standing.move_to_end(ends)

    def _withdraw(self, ends: Ends) -> None:
        self._unkept.pop(ends, None)
        if standing := self._standing.pop(ends, None):
            self._publish_withdrawal(_message(standing[1]))

    def _publish_withdrawal(self, message: LoopClosure) -> None:
        message.withdrawn = True
        self._publisher.publish(message)
        self._sent += 1

    def _keep_in_history(self) -> None:
        while self._standing:
            ends, (place, data) = next(iter(self._standing.items()))
            if place > self._sent - self._depth:
                return
            if len(self._standing) > MAX_STANDING_SHARE * self._depth:
                text = "a late subscriber misses the oldest of %d closures; raise the depth of %s"
                log.warning(text, len(self._standing), self._publisher.topic_name)
                return
            self._publish(ends, data)

    def _read_journal(self) -> list[bytes]:
        """A kill may have cut its last entry short, so it is written again without that."""
        entries: list[bytes] = []
        if self._journal:
            with suppress(OSError, ValueError), self._journal.open("rb") as file:
                entries.extend(msgpack.Unpacker(file))
        if entries:
            self._write_journal(entries, afresh=True)
        return entries

    def _write_journal(self, entries: list[bytes], afresh: bool = False) -> None:
        """Withdrawals are not noted, since one that is repeated does no harm."""
        if self._journal is None:
            return
        if not afresh and self._journalled > self._depth + len(self._standing):
            entries = [*(data for _, data in self._standing.values()), *entries]
            afresh = True
        afresh |= not self._journalled
        path = self._journal.with_suffix(".draft") if afresh else self._journal
        try:
            with path.open("wb" if afresh else "ab") as file:
                file.writelines(map(msgpack.packb, entries))
            path.replace(self._journal)
        except OSError as error:
            log.warning("a respawn will not withdraw the closures sent from now on: %s", error)
            self._journal = None
        self._journalled = len(entries) + (0 if afresh else self._journalled)


def _messages(closures: Iterable[Closure], ids: KeyframeIds, base_frame: str) -> list[LoopClosure]:
    """A pose that was given is no closure."""
    messages = []
    for closure in closures:
        if closure.method != "given":
            query, match = (convert.keyframe_id(*end) for end in ids.ends(closure))
            messages.append(convert.loop_closure(closure, query, match, base_frame, False))
    return messages


def _is_same_pair(old: LoopClosure, new: LoopClosure | None) -> bool:
    """Another map uses the same indices, and a session that was split has other numbers."""
    return new is not None and (old.query, old.match) == (new.query, new.match)


def _message(data: bytes) -> LoopClosure:
    return deserialize_message(data, LoopClosure)


def _ends(message: LoopClosure) -> Ends:
    return message.query.index, message.match.index
