"""The ids by which closures are published: session, index and stamp."""

from collections.abc import Iterable
from typing import NamedTuple

from catslam_ros.records.closures import Closure
from catslam_ros.records.keyframes import Keyframe, KeyframeIndex, KeyframeSummary


class KeyframeId(NamedTuple):
    """A keyframe's identity, as in KeyframeId.msg."""

    session: int
    keyframe: int
    stamp_ns: int

    @classmethod
    def of(cls, keyframe: Keyframe | KeyframeSummary) -> "KeyframeId":
        return cls(keyframe.session, keyframe.index, keyframe.stamp_ns)


class KeyframeIds:
    """The id of every kept keyframe, by index."""

    def __init__(self, places: Iterable[KeyframeSummary] = ()) -> None:
        self._kept = {place.index: KeyframeId.of(place) for place in places}

    def add(self, keyframe: Keyframe | KeyframeSummary) -> None:
        self._kept[keyframe.index] = KeyframeId.of(keyframe)

    def __contains__(self, index: KeyframeIndex) -> bool:
        return index in self._kept

    def __getitem__(self, index: KeyframeIndex) -> KeyframeId:
        return self._kept[index]

    def ends(self, closure: Closure) -> tuple[KeyframeId, KeyframeId]:
        """The query and the match. A query that was not kept is identified by its closure."""
        carried = KeyframeId(closure.query_session, closure.query, closure.query_stamp_ns)
        return self._kept.get(closure.query, carried), self._kept[closure.match]
