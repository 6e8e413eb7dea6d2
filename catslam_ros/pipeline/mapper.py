"""The mapper: dense stereo for each keyframe, and a drawing that follows the graph."""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace

from catslam_ros.config import MappingConfig
from catslam_ros.geometry.clouds import MAX_POINTS, Cloud, joined
from catslam_ros.mapping.dense_stereo import stereo_cloud
from catslam_ros.mapping.live_map import LiveMap
from catslam_ros.records.events import RectifiedPair
from catslam_ros.records.keyframes import KeyframeIndex, Revisit
from catslam_ros.records.stages import GraphPoses, KeyframeResult
from catslam_ros.storage.label_file import read_label_model
from catslam_ros.storage.map_source import REVISITS_PAGE, MapSource


def dense_cloud(pairs: Sequence[RectifiedPair], result: KeyframeResult) -> Cloud | None:
    """A keyframe's cloud from all its stereo and depth cameras, if the map will store it."""
    if not pairs or not (result.kept or result.nearest):
        return None
    return joined([stereo_cloud(pair, MAX_POINTS // len(pairs)) for pair in pairs])


class Mapper:
    """The stage that draws the map. It works in small steps, so that its node can ration them."""

    def __init__(self, config: MappingConfig, source: MapSource) -> None:
        self._config = config
        self._source = source
        self.model = read_label_model(config.label_model) if config.label_model else None
        self.newest_poses: GraphPoses | None = None
        """Set it to have the drawing follow them."""
        self.has_shown = False
        self._start_over(0)

    def _start_over(self, generation: int) -> None:
        self.generation = generation
        self.live = LiveMap(self._config)
        self.unfetched: deque[KeyframeIndex] = deque()
        self.stamp_ns = 0
        """Of the last keyframe that is known."""
        self.has_revisits = True
        """Set it when the map has gained one."""
        self.is_unshown = False
        """Whether the drawing has changed since it was last shown."""
        self._last_index = -1
        self._last_revisit = -1

    def add_pairs(
        self, generation: int, result: KeyframeResult, pairs: Sequence[RectifiedPair]
    ) -> bool:
        """Store and draw a keyframe's stereo cloud. Returns whether it has one."""
        if not (cloud := dense_cloud(pairs, result)):
            return False
        if generation != self.generation:
            self._start_over(generation)
        self._source.add_cloud(generation, result, cloud)
        if result.nearest:
            self.live.add_revisit(Revisit(result.keyframe, result.nearest, self._labelled(cloud)))
        else:
            self.live.add(result.keyframe, self._labelled(cloud))
        return True

    def follow(self) -> bool:
        """Take the newest poses, once the last ones have been drawn and shown."""
        if (graph := self.newest_poses) is None:
            return False
        if graph.generation != self.generation:
            self._start_over(graph.generation)
        elif self.unfetched or self.is_unshown:
            return False
        newest = graph.indices[-1] if len(graph.indices) else -1
        if self._last_index < newest and (page := self._source.summaries_after(self._last_index)):
            self._last_index = page[-1].index
            self.stamp_ns = page[-1].stamp_ns
            self.unfetched.extend(summary.index for summary in page)
            if self._last_index < newest:
                return True
        known = graph.indices[graph.anchored].tolist(), graph.map_from_base[graph.anchored]
        self.live.move(dict(zip(*known, strict=True)))
        self.newest_poses = None
        self.is_unshown = newest < 0 and self.has_shown
        return True

    def fetch_cloud(self) -> bool:
        """Of the first of `unfetched`. Returns whether that gave a cloud."""
        index = self.unfetched[0]
        if cloud := index not in self.live and self._source.cloud(index):
            self.live.add(index, self._labelled(cloud))
        self.unfetched.popleft()
        return bool(cloud)

    def fetch_revisits(self) -> bool:
        if not self.has_revisits or self._last_index < 0:
            return False
        page = self._source.revisits_after(self._last_revisit)
        for revisit in page:
            self.live.add_revisit(replace(revisit, cloud=self._labelled(revisit.cloud)))
            self._last_revisit = revisit.index
        self.has_revisits = len(page) == REVISITS_PAGE
        return True

    def draw(self) -> bool:
        if self.is_unshown and self.live.is_whole:
            return False  # The next step may begin a redraw, so this one is shown first.
        drew = self.live.draw_next()
        self.is_unshown |= drew
        return drew

    def _labelled(self, cloud: Cloud) -> Cloud:
        return self.model.labelled(cloud) if self.model else cloud
