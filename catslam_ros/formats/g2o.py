"""Pose graphs as g2o text, in 2D or 3D."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.errors import CatslamError
from catslam_ros.formats.drafts import write_text
from catslam_ros.formats.text import check_decimal_marks, check_numbers, read_text
from catslam_ros.geometry.edge import PLANAR_AXES, Edge
from catslam_ros.geometry.poses import from_motion, from_xyz_quat, to_xyz_quat
from catslam_ros.graph.checks import check_saved
from catslam_ros.graph.components import component_labels
from catslam_ros.graph.relax import relax
from catslam_ros.odometry.planarity import Levelling
from catslam_ros.records.closures import Closure
from catslam_ros.records.keyframes import KeyframeSummary

log = logging.getLogger(__name__)

# For each kind of line: how many ids, and how many numbers after them.
LAYOUTS = {
    "VERTEX_SE2": (1, 3),
    "EDGE_SE2": (2, 9),
    "VERTEX_SE3:QUAT": (1, 7),
    "EDGE_SE3:QUAT": (2, 28),
}
QUATERNION_TOLERANCE = 0.01
# Beyond this a number is a misprint, and its square would swamp the solver's arithmetic.
MAX_NUMBER = 1e30
LEFT_OUT = "# left out: "


@dataclass(frozen=True, eq=False)
class G2o:
    """A g2o file's pose graph.

    Poses are numbered from 0 in the order of their `ids`; 2D ones lie at z=0.
    """

    planar: bool
    ids: list[int]
    vertices: dict[int, Pose]
    fixed: list[int]
    edges: list[Edge]
    edge_lines: list[str]
    """As written, so that writing them again changes no digit."""
    left_out_lines: Sequence[str] = ()
    """From an earlier relaxation. If that was in place, they are the only copy of those edges."""


def relax_g2o(source: Path, out: Path) -> dict[str, int | float]:
    """Relax the graph in one file, write it to another, and return the figures to show."""
    graph = read_g2o(source)
    parts = component_labels(len(graph.ids), graph.edges)
    anchors = _anchors(source, graph, parts)
    try:
        result = relax(len(graph.ids), graph.edges, anchors)
    except (np.linalg.LinAlgError, RuntimeError) as error:  # SuperLU's, for a singular matrix
        raise CatslamError(
            f"{source} cannot be solved, as its numbers differ too much in size; "
            "look for an edge with a huge length, or with extreme information"
        ) from error
    write_g2o(out, graph, result.poses, result.left_out)
    if parts.any():
        log.warning("%s has %d unconnected parts; each is relaxed alone", source, parts.max() + 1)
    return {
        "poses": len(graph.ids),
        "closures": result.closures,
        "left_out": len(result.left_out),
        "error": result.error,
    }


def read_g2o(path: Path) -> G2o:
    tables, fixed, left_out_lines = _scan(path)
    planar = any(tag.endswith("SE2") for tag in tables)
    kind = "SE2" if planar else "SE3:QUAT"
    if not all(tag.endswith(kind) for tag in tables):
        raise CatslamError(f"{path} mixes 2D and 3D lines; convert them all to one kind")
    if f"EDGE_{kind}" not in tables:
        raise CatslamError(f"{path} has no EDGE_SE2 or EDGE_SE3:QUAT line; check that it is g2o")
    edges = tables[f"EDGE_{kind}"]
    vertices = tables.get(f"VERTEX_{kind}", _Table(path))
    ids = sorted({name for names in edges.ids + vertices.ids for name in names})
    index = {name: number for number, name in enumerate(ids)}
    for name, line in fixed.items():
        if name not in index:
            raise CatslamError(
                f"{path} line {line}: there is no pose {name} to fix; correct the id"
            )

    placed: dict[int, Pose] = {}
    if vertices.ids:
        for row, pose in enumerate(vertices.poses(vertices.numbers(), planar)):
            if placed.setdefault(index[vertices.ids[row][0]], pose) is not pose:
                raise vertices.fault(row, "this vertex was given before; remove one of the two")
    edges.refuse([a == b for a, b in edges.ids], "the edge joins a pose to itself; remove it")
    numbers = edges.numbers()
    measured = zip(edges.poses(numbers, planar), edges.covariances(numbers, planar), strict=True)
    joined = [Edge(index[a], index[b], *z) for (a, b), z in zip(edges.ids, measured, strict=True)]
    held = [index[name] for name in fixed]
    return G2o(planar, ids, placed, held, joined, edges.texts, left_out_lines)


def write_g2o(path: Path, graph: G2o, poses: Pose, left_out: list[int]) -> None:
    """Write the graph with these poses. Edges that are left out stay in the file as comments."""
    if graph.planar:
        tag = "VERTEX_SE2"
        rows = np.c_[poses[:, :2, 3], np.arctan2(poses[:, 1, 0], poses[:, 0, 0])]
    else:
        tag = "VERTEX_SE3:QUAT"
        rows = to_xyz_quat(poses)
    layout = f"{tag} %d" + " %.9f" * rows.shape[1]
    lines = [layout % (name, *row) for name, row in zip(graph.ids, rows.tolist(), strict=True)]
    lines += [f"FIX {graph.ids[number]}" for number in graph.fixed]
    edge_lines = list(graph.edge_lines)
    for number in left_out:
        edge_lines[number] = LEFT_OUT + edge_lines[number]
    write_text(path, "\n".join([*lines, *edge_lines, *graph.left_out_lines, ""]))


def export_g2o(path: Path, places: Sequence[KeyframeSummary], closures: Sequence[Closure]) -> None:
    """Write a map's metric places, their odometry edges and their closures, in 3D.

    A vertex has its keyframe's index as id, and is at that place's `map_from_base`.
    """
    vertices = {place.index: place for place in places if place.motion == "metric"}
    if not vertices:
        raise CatslamError("the map has no geometry to export; record it with odometry or stereo")
    check_saved(places, closures)
    edges = [
        Edge(edge.parent, index, edge.parent_from_base, edge.covariance)
        for index, place in vertices.items()
        if (edge := place.odometry_edge)
    ]
    levelling = Levelling()
    levelling.add_odometry(edges)
    edges += [
        levelling.closure(Edge(c.match, c.query, c.match_from_query, c.covariance))
        for c in closures
        if c.match in vertices and c.query in vertices
    ]
    lines = []
    if edges:
        rows, columns = np.triu_indices(6)
        information = np.linalg.inv([edge.covariance for edge in edges])[:, rows, columns]
        measured = to_xyz_quat(np.array([edge.first_from_second for edge in edges]))
        layout = "EDGE_SE3:QUAT %d %d" + " %.9f" * 7 + " %.12g" * len(rows)
        numbers = np.c_[measured, information].tolist()
        lines = [layout % (*edge[:2], *row) for edge, row in zip(edges, numbers, strict=True)]
    poses = np.array([place.map_from_base for place in vertices.values()])
    write_g2o(path, G2o(False, list(vertices), {}, [0], [], lines), poses, [])


def _anchors(path: Path, graph: G2o, parts: Array) -> dict[int, Pose]:
    """The fixed poses, and for each part that has none, its first vertex."""
    anchors = {number: graph.vertices[number] for number in graph.fixed if number in graph.vertices}
    unplaced = [number for number in graph.fixed if number not in anchors]
    if unplaced and len(graph.fixed) > 1:
        raise CatslamError(
            f"{path} fixes pose {graph.ids[unplaced[0]]} without saying where; add its VERTEX line"
        )
    if unplaced or not graph.vertices:
        anchors[unplaced[0] if unplaced else 0] = np.eye(4)
    held = {parts[number] for number in anchors}
    for number in sorted(graph.vertices):
        if parts[number] not in held:
            held.add(parts[number])
            anchors[number] = graph.vertices[number]
    adrift = np.flatnonzero(~np.isin(parts, list(held)))
    if len(adrift):
        raise CatslamError(
            f"{path}: no edges lead from pose {graph.ids[min(anchors)]} to pose "
            f"{graph.ids[adrift[0]]}; join them with an edge, or place each part with a VERTEX line"
        )
    return anchors


@dataclass
class _Table:
    """The lines of one kind of g2o record."""

    path: Path
    lines: list[int] = field(default_factory=list)
    texts: list[str] = field(default_factory=list)
    ids: list[tuple[int, ...]] = field(default_factory=list)
    values: list[float] = field(default_factory=list)

    def fault(self, row: int, message: str) -> CatslamError:
        return CatslamError(f"{self.path} line {self.lines[row]}: {message}")

    def refuse(self, bad: Array | list[bool], message: str) -> None:
        if np.any(bad):
            raise self.fault(int(np.argmax(bad)), message)

    def numbers(self) -> Array:
        numbers = np.array(self.values).reshape(len(self.lines), -1)
        sane = (np.abs(numbers) < MAX_NUMBER).all(1)
        self.refuse(~sane, "a number is not finite, or is far too large; correct the line")
        return numbers

    def poses(self, numbers: Array, planar: bool) -> Pose:
        if planar:
            motions = np.zeros((len(numbers), 6))
            motions[:, PLANAR_AXES] = numbers[:, :3]
            return from_motion(motions)
        off = np.abs(np.linalg.norm(numbers[:, 3:7], axis=1) - 1) > QUATERNION_TOLERANCE
        self.refuse(off, "the quaternion is not of length 1; give x y z qx qy qz qw")
        return from_xyz_quat(numbers[:, :7])

    def covariances(self, numbers: Array, planar: bool) -> Array:
        axes = PLANAR_AXES if planar else np.arange(6)
        rows, columns = (axes[side] for side in np.triu_indices(len(axes)))
        information = np.zeros((len(numbers), 6, 6))
        information[:, rows, columns] = information[:, columns, rows] = numbers[:, -len(rows) :]
        if planar:  # Nothing pulls out of the plane, so any well-conditioned value serves.
            information[:, [2, 3, 4], [2, 3, 4]] = information[:, [0, 5, 5], [0, 5, 5]]
        spectrum = np.linalg.eigvalsh(information)
        self.refuse(
            spectrum[:, 0] <= np.maximum(1e-15 * spectrum[:, -1], 1 / MAX_NUMBER),
            "the information matrix is not positive definite; give its upper triangle, row by row",
        )
        return np.linalg.inv(information)


def _scan(path: Path) -> tuple[dict[str, _Table], dict[int, int], list[str]]:
    """The lines by kind, the line on which each fixed id is named, and the edges left out."""
    tables: dict[str, _Table] = {}
    fixed: dict[int, int] = {}
    left_out: list[str] = []
    marks: set[str] = set()
    for line, text in enumerate(read_text(path).split("\n"), 1):
        if text.startswith(LEFT_OUT):
            left_out.append(text)
        text = text.partition("#")[0].strip()
        if not text:
            continue
        tag, *fields = text.split()
        where = f"{path} line {line}"
        if tag == "FIX":
            fixed.update(dict.fromkeys(_ids(fields or [""], where), line))
            continue
        if tag not in LAYOUTS:
            raise CatslamError(
                f"{where}: cannot use {tag[:40]!r}; "
                f"keep only {', '.join(LAYOUTS)} and FIX lines, with spaces between values"
            )
        ids, numbers = LAYOUTS[tag]
        if len(fields) != ids + numbers:
            raise CatslamError(
                f"{where}: {tag} takes {ids + numbers} values, not {len(fields)}; "
                "correct or remove the line"
            )
        check_decimal_marks(marks, text, where)
        table = tables.get(tag) or tables.setdefault(tag, _Table(path))
        try:
            values = list(map(float, fields[ids:]))
        except ValueError:  # Either decimal commas, or a fault that check_numbers names.
            values = list(map(float, check_numbers(fields[ids:], where)))
            text = text.replace(",", ".")
        table.values += values
        table.ids.append(_ids(fields[:ids], where))
        table.lines.append(line)
        table.texts.append(text)
    return tables, fixed, left_out


def _ids(fields: list[str], where: str) -> tuple[int, ...]:
    try:
        return tuple(map(int, fields))
    except ValueError:
        raise CatslamError(f"{where}: an id must be a whole number; correct it") from None
