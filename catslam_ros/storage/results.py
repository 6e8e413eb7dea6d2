"""The tables that `catslam run` writes. They come from its map and its drive log."""

import csv
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.errors import CatslamError
from catslam_ros.formats.drafts import drafted
from catslam_ros.formats.text import read_table
from catslam_ros.formats.tum import format_stamp, write_tum
from catslam_ros.geometry import poses
from catslam_ros.graph.components import anchored_keyframes
from catslam_ros.records.refusals import Counts, by_standing
from catslam_ros.storage.drive_log import RunReader

MAP_FILE = "map.catslam"
LOOP_COLUMNS = (
    "query_time,match_time,match_session,log_odds,accepted,method,x,y,z,qx,qy,qz,qw,reason"
)
MAX_SPANS = 5


def write_trajectories(
    relaxed: Path, raw: Path, saved: RunReader, own_stamps_ns: Mapping[int, int]
) -> None:
    """`own_stamps_ns` has the recording's stamp for each that was changed to make them rise."""
    used_ns, odom_from_base, map_from_base = saved.frames
    stamps_ns = [own_stamps_ns.get(ns, ns) for ns in used_ns.tolist()]
    write_tum(relaxed, stamps_ns, map_from_base)
    write_tum(raw, stamps_ns, odom_from_base)


def written_stamps_ns(saved: RunReader) -> Array:
    """Each frame's stamp as the recording had it, which only the run's tables keep."""
    used_ns = saved.frames[0]
    with suppress(CatslamError):
        own_ns = read_table(saved.path.with_name("odometry.tum"), 8, "a pose").stamps_ns(0)
        if len(own_ns) == len(used_ns) and (np.diff(own_ns) <= 0).any():
            return np.array(own_ns)
    return used_ns


def unjoined_note(saved: RunReader) -> str:
    """Says which of a metric run's poses are not in the map's frame. Empty if all are."""
    stamps_ns = saved.frames[0]
    rows = saved.keyframe_of_frames
    in_map = {summary.index for summary in anchored_keyframes(saved.kept, saved.map.closures())}
    is_apart = ~np.isin(saved.nearest_kept[rows], list(in_map))
    edges = np.flatnonzero(np.diff(np.r_[False, is_apart, False])).reshape(-1, 2)
    spans = [
        f"{stamps_ns[first] / 1e9:.3f} to {stamps_ns[end - 1] / 1e9:.3f}" for first, end in edges
    ]
    if not spans:
        return ""
    more = f" and {len(spans) - MAX_SPANS} more stretches" if len(spans) > MAX_SPANS else ""
    return (
        f"{is_apart.sum():,} of the {len(rows):,} poses in trajectory.tum are not in the map's "
        "frame, since no closure joins them to its first session: those from "
        f"{', '.join(spans[:MAX_SPANS])} s{more}."
    )


def refusal_counts(saved: RunReader) -> Counts:
    """Of the rows of loops.csv that are not accepted."""
    return by_standing(Counter(saved.refusals().values()))


def write_loops(path: Path, saved: RunReader, own_stamps_ns: Mapping[int, int]) -> None:
    stamps_ns = saved.stamps_ns.tolist()
    stamps_ns[saved.first :] = [own_stamps_ns.get(ns, ns) for ns in stamps_ns[saved.first :]]
    accepted = {closure.query: closure for closure in saved.closures()}
    verified = {closure.query: closure for closure in saved.closures(accepted=False)} | accepted
    refusals = saved.refusals()
    with drafted(path) as draft, draft.open("w", newline="", encoding="utf-8") as file:
        table = csv.writer(file, lineterminator="\n")
        table.writerow(LOOP_COLUMNS.split(","))
        for hypothesis in saved.hypotheses():
            closure = verified.get(hypothesis.query)
            match = (closure or hypothesis).match
            pose = [""] * 7
            if closure and closure.metric:
                pose = [f"{value:.6f}" for value in poses.to_xyz_quat(closure.match_from_query)]
            table.writerow([
                format_stamp(stamps_ns[hypothesis.query]),
                format_stamp(stamps_ns[match]),
                saved.sessions[match],
                f"{hypothesis.log_odds:.6f}",
                int(hypothesis.query in accepted),
                closure.method if closure else "",
                *pose,
                "" if hypothesis.query in accepted else refusals[hypothesis.query].reason,
            ])  # fmt: skip
