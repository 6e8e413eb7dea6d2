"""The connected components of a pose graph. The first keyframe's is the *anchored* one."""

from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from catslam_ros.arrays import Array
from catslam_ros.geometry.edge import Edge
from catslam_ros.records.closures import Closure
from catslam_ros.records.keyframes import KeyframeIndex, KeyframeSummary, OdometryEdge


class Components:
    """Keyframes as trees of odometry edges, which accepted closures join into components."""

    def __init__(self) -> None:
        self.roots: list[KeyframeIndex] = []
        self.tree_of: dict[KeyframeIndex, int] = {}
        self._first_trees: list[int] = []
        """For each tree, the first tree of its component."""
        self._links: Counter[tuple[int, int]] = Counter()

    def add_keyframe(self, index: KeyframeIndex, edge: OdometryEdge | None) -> None:
        if edge and edge.parent in self.tree_of:
            self.tree_of[index] = self.tree_of[edge.parent]
        else:
            self.tree_of[index] = len(self.roots)
            self._first_trees.append(len(self.roots))
            self.roots.append(index)

    def update(self, added: Iterable[Closure], removed: Iterable[Closure] = ()) -> bool:
        """Returns whether components have joined or split."""
        before = self._links
        first_trees = self._first_trees
        self._links = before + Counter(map(self.trees, added)) - Counter(map(self.trees, removed))
        if self._links.keys() != before.keys():
            labels = component_labels(len(self.roots), list(self._links))
            self._first_trees = np.unique(labels, return_index=True)[1][labels].tolist()
        return self._first_trees != first_trees

    def trees(self, closure: Closure) -> tuple[int, int]:
        return self.tree_of[closure.match], self.tree_of[closure.query]

    def label(self, index: KeyframeIndex) -> int:
        """The same for all keyframes of one component."""
        return self._first_trees[self.tree_of[index]]

    def is_anchored(self, index: KeyframeIndex) -> bool:
        """Whether the keyframe is in the graph and joined to the first, so in the map's frame."""
        return index in self.tree_of and self.label(index) == 0

    def first_roots(self) -> list[KeyframeIndex]:
        """One for each component."""
        return [self.roots[tree] for tree in sorted(set(self._first_trees))]


def anchored_keyframes(
    summaries: Sequence[KeyframeSummary], closures: Iterable[Closure]
) -> list[KeyframeSummary]:
    """The keyframes of a saved map that have a metric pose in its frame."""
    components = components_of(summaries, closures)
    return [summary for summary in summaries if components.is_anchored(summary.index)]


def components_of(summaries: Sequence[KeyframeSummary], closures: Iterable[Closure]) -> Components:
    """Of a saved map's metric keyframes."""
    components = Components()
    for summary in summaries:
        if summary.motion == "metric":
            components.add_keyframe(summary.index, summary.odometry_edge)
    components.update(c for c in closures if {c.query, c.match} <= components.tree_of.keys())
    return components


def component_labels(count: int, edges: Sequence[Edge | tuple[int, int]]) -> Array:
    """For each of `count` poses, the number of its connected component."""
    ends = np.array([edge[:2] for edge in edges], int).reshape(-1, 2)
    links = coo_matrix((np.ones(len(ends)), tuple(ends.T)), (count, count))
    return np.asarray(connected_components(links, directed=False)[1])
