"""The tables that `catslam run` writes. They come from its map and its drive log."""

import csv
from pathlib import Path

from catslam_ros.formats.tum import format_stamp, write_tum
from catslam_ros.geometry import poses
from catslam_ros.storage.drive_log import RunReader

MAP_FILE = "map.catslam"
TRAJECTORY_FILES = "trajectory.tum", "odometry.tum"
LOOP_COLUMNS = "query_time,match_time,match_session,log_odds,accepted,method,x,y,z,qx,qy,qz,qw"


def write_trajectories(folder: Path, saved: RunReader) -> None:
    stamps_ns, odom_from_base, map_from_base = saved.frames()
    for name, path in zip(TRAJECTORY_FILES, (map_from_base, odom_from_base), strict=True):
        if saved.metric:
            write_tum(folder / name, stamps_ns, path)
        else:
            (folder / name).unlink(missing_ok=True)  # An earlier run's would pass for this one's.


def write_loops(path: Path, saved: RunReader) -> None:
    accepted = {closure.query: closure for closure in saved.closures()}
    verified = {closure.query: closure for closure in saved.closures(accepted=False)} | accepted
    with path.open("w", newline="", encoding="utf-8") as file:
        table = csv.writer(file, lineterminator="\n")
        table.writerow(LOOP_COLUMNS.split(","))
        for hypothesis in saved.hypotheses():
            closure = verified.get(hypothesis.query)
            match, pose = (closure or hypothesis).match, [""] * 7
            if closure and closure.metric:
                pose = [f"{value:.6f}" for value in poses.to_xyz_quat(closure.match_from_query)]
            table.writerow([
                format_stamp(int(saved.stamps_ns[hypothesis.query])),
                format_stamp(int(saved.stamps_ns[match])),
                saved.sessions[match],
                f"{hypothesis.log_odds:.6f}",
                int(hypothesis.query in accepted),
                closure.method if closure else "",
                *pose,
            ])  # fmt: skip
