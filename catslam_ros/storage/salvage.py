"""Writes the sound part of a damaged map to a new file, and says what is missing."""

import json
from collections.abc import Iterable
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path

from catslam_ros.appearance.patches import MODEL_IDENTITY
from catslam_ros.errors import CatslamError
from catslam_ros.geometry.camera import Camera
from catslam_ros.geometry.edge import is_positive_definite
from catslam_ros.geometry.poses import angle_rad, distance_m, invert
from catslam_ros.graph.checks import check_saved
from catslam_ros.graph.components import anchored_keyframes
from catslam_ros.records.keyframes import KeyframeSummary, OdometryEdge
from catslam_ros.records.stages import LastKeyframe, Serial
from catslam_ros.storage import checksums, database, keyframe_rows
from catslam_ros.storage.checksums import Label, label_of
from catslam_ros.storage.database import MAP_ID, Database
from catslam_ros.storage.database_files import appearing
from catslam_ros.storage.map_reader import MapReader
from catslam_ros.storage.map_schema import keyframe_columns
from catslam_ros.storage.plausibility import fits_rig
from catslam_ros.storage.surviving_rows import Losses, copy_sound_rows
from catslam_ros.storage.vocabulary_file import read_vocabulary

MAX_BRIDGED = 8
"""Odometry bridges a gap of up to so many lost keyframes."""
BRIDGE_ERROR_M, BRIDGE_ERROR_RAD = 0.1, 0.05
"""For each step of a bridge, how far the odometry may differ from the stored poses."""
MAX_NAMED = 12

_META_NOTES = {
    "config": "the settings were lost, so exports use the defaults",
    "vocabulary": "the vocabulary's identity was lost, and is taken from the settings",
}


def salvage(path: Path, out: Path) -> list[str]:
    """Returns a line for each thing that `out` lacks. `path` is only read."""
    database.check_is_file(path)
    with appearing(out) as draft:
        database.create(draft, MAP_ID, {})
        db = Database(draft, MAP_ID, writable=True)
        try:
            with db.transaction():
                losses = copy_sound_rows(path, db)
                if not db.rows("SELECT 1 FROM keyframes LIMIT 1"):
                    raise CatslamError(f"{path} has no sound keyframe, or is not a map")
                _mend_keyframes(db, losses)
                _drop_loose_rows(db, losses)
                _mend_meta(db, losses)
        finally:
            db.close(tidy=True)
        with closing(MapReader(draft)) as saved:
            saved.check_sound()
            summaries = saved.summaries()
            closures = saved.closures()
        check_saved(summaries, closures)
    lines = [
        f"lost {len(labels):,} of `{table}`: {_named(labels)}"
        for table in db.tables
        if (labels := losses.rows[table])
    ]
    metric = sum(summary.motion == "metric" for summary in summaries)
    if lines and (apart := metric - len(anchored_keyframes(summaries, closures))):
        losses.notes.append(
            f"{apart:,} of the {metric:,} keyframes are not joined to the first; "
            "a drive through both parts will join them"
        )
    return lines + losses.notes


def _mend_keyframes(db: Database, losses: Losses) -> None:
    """Give each keyframe the pose, the view and the parent that readers expect."""
    lost = losses.rows
    earlier: dict[int, KeyframeSummary] = {}
    bridged: list[int] = []
    cut: list[int] = []
    previous = None
    rig = min((row[0] for row in db.get("rigs")), default=None)
    for row in db.read("keyframes", "ORDER BY id"):
        index = row[0]
        stored = db.read("poses", "WHERE keyframe = ?", index)
        summary = keyframe_rows.summary_of(row, stored[0][1] if stored else row[4])
        edge = summary.odometry_edge
        parent = earlier.get(edge.parent) if edge else None
        if edge and not (parent and parent.motion == summary.motion):
            if edge.parent not in earlier:
                lost["keyframes"].add(edge.parent)
            edge = _bridge(previous, summary) if previous and stored else None
            (bridged if edge else cut).append(index)
            db.update("keyframes", index, **keyframe_rows.edge_columns(edge))
        if not stored:
            # The graph is solved again on opening, so this is only where it starts from.
            if parent and edge:
                summary = replace(
                    summary, map_from_base=parent.map_from_base @ edge.parent_from_base
                )
            db.put("poses", index, summary.map_from_base)
            lost["poses"].add(index)
        if (view := db.find("views", index)) and fits_rig(db, view):
            rig = view[1]
        else:
            rig = rig or keyframe_rows.rig_id(db, (Camera(1, 1),))
            db.put("views", index, rig, None, b"", b"", b"", b"")
            lost["views"].add(index)
        previous = earlier[index] = summary
    if bridged:
        losses.notes.append(f"odometry bridges the gap before keyframe {_named(bridged)}")
    if cut:
        losses.notes.append(f"the path is cut before keyframe {_named(cut)}")


def _bridge(before: KeyframeSummary, after: KeyframeSummary) -> OdometryEdge | None:
    """Only where the stored poses show that the odometry held across the gap."""
    edge = after.odometry_edge
    steps = after.index - before.index
    if not (edge and edge.parent == after.index - 1 and steps <= MAX_BRIDGED + 1):
        return None
    if before.session != after.session or not before.motion == after.motion == "metric":
        return None
    step = invert(before.odom_from_base) @ after.odom_from_base
    error = invert(step) @ invert(before.map_from_base) @ after.map_from_base
    if distance_m(error) > steps * BRIDGE_ERROR_M or angle_rad(error) > steps * BRIDGE_ERROR_RAD:
        return None
    return OdometryEdge(before.index, step, steps**2 * edge.covariance)


def _drop_loose_rows(db: Database, losses: Losses) -> None:
    """Those that belong to a lost keyframe, and half a revisit."""

    def drop(table: str, condition: str) -> None:
        query = f"SELECT {', '.join(db.tables[table].key)} FROM {table} WHERE {condition}"
        for key in db.rows(query):
            db.delete(table, *key)
            losses.rows[table].add(label_of(key))

    loose = "SELECT keyframe FROM views WHERE keyframe NOT IN (SELECT id FROM keyframes)"
    losses.rows["keyframes"].update(index for (index,) in db.rows(loose))
    for table, layout in db.tables.items():
        for column in keyframe_columns(layout.columns):
            drop(table, f"{column} NOT IN (SELECT id FROM keyframes)")
    drop("revisits", "keyframe NOT IN (SELECT keyframe FROM revisit_clouds)")
    drop("revisit_clouds", "keyframe NOT IN (SELECT keyframe FROM revisits)")
    drop("closures", "match >= query")
    metric = {index for (index,) in db.rows("SELECT id FROM keyframes WHERE motion = 'metric'")}
    for closure in map(keyframe_rows.closure_of, db.read("closures")):
        is_metric = {closure.query, closure.match} <= metric
        if is_metric and not is_positive_definite(closure.covariance):
            drop("closures", f"query = {closure.query} AND match = {closure.match}")


def _mend_meta(db: Database, losses: Losses) -> None:
    saved = MapReader(db.path, db)
    losses.rows["meta"].clear()
    losses.notes += [note for key, note in _META_NOTES.items() if not db.find("meta", key)]
    if not db.find("meta", "vocabulary"):
        identity = read_vocabulary(saved.settings.get("words.vocabulary", "")).identity
        db.put("meta", "vocabulary", json.dumps(identity))
    if db.rows("SELECT 1 FROM patches LIMIT 1") and not db.find("meta", "model"):
        db.put("meta", "model", json.dumps(MODEL_IDENTITY))
    ((index, session, stamp_ns, _, pose, *_),) = db.read("keyframes", "ORDER BY id DESC LIMIT 1")
    index = max(index, db.rows("SELECT ifnull(max(id), 0) FROM revisits")[0][0])
    if not (cursor := saved.last_keyframe()) or cursor.index < index:
        last = LastKeyframe(index, session, stamp_ns, pose, Serial())
        keyframe_rows.put_last_keyframe(db, last)


def _named(labels: Iterable[Label]) -> str:
    def name(label: Label) -> str:
        with suppress(TypeError, ValueError):  # The label itself may be damaged.
            return "-".join(map(str, checksums.key_of(label)))
        return ascii(label)

    names = [
        name(label) for label in sorted(labels, key=lambda label: (len(str(label)), str(label)))
    ]
    more = f" and {len(names) - MAX_NAMED:,} more" if len(names) > MAX_NAMED else ""
    return ", ".join(names[:MAX_NAMED]) + more
