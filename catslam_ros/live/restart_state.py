"""What pose_graph must remember across a respawn, and cannot write to a map that is read-only."""

import hashlib
import json
import logging
import os
import tempfile
from contextlib import suppress
from dataclasses import astuple
from pathlib import Path
from typing import NamedTuple

import numpy as np

from catslam_ros.arrays import Pose
from catslam_ros.records.keyframes import KeyframeSummary, OdometryEdge
from catslam_ros.records.stages import Serial

log = logging.getLogger(__name__)


class RestartState(NamedTuple):
    """The map in use, the mode, and the last keyframe and its serial if that was not kept."""

    path: Path
    localising: bool
    keeps_name: bool
    """Whether a new map must go to a new file, and leave this one where it is."""
    is_loaded: bool = False
    """Whether this is the very file that `load_map` was given, which is never written."""
    last: tuple[KeyframeSummary, Serial] | None = None
    unmended: Pose | None = None
    """That keyframe's."""


def path_for(identity: str) -> Path | None:
    """A file that lasts as long as the launcher, our parent process. None if there can be none.

    `identity` tells the launcher's nodes apart. The files of launchers that have ended are removed.
    """
    folder = Path(tempfile.gettempdir(), f"catslam-{os.getuid()}")
    try:
        folder.mkdir(mode=0o700, exist_ok=True)
        if folder.lstat().st_uid != os.getuid():
            raise PermissionError(f"{folder} belongs to another user")
        for old in folder.glob("*-*-*.*"):
            pid, started, _ = old.name.split("-", 2)
            if _start_of(pid) != started:
                old.unlink(missing_ok=True)
    except OSError as error:
        log.warning("a respawn will forget the `localize` service's setting: %s", error)
        return None
    parent = str(os.getppid())
    digest = hashlib.sha256(identity.encode()).hexdigest()[:16]
    return folder / f"{parent}-{_start_of(parent)}-{digest}.json"


def write(path: Path, state: RestartState) -> None:
    """A state that cannot be written is removed, since an old one would mislead."""
    content: list[object] = [str(state.path), state.localising, state.keeps_name, state.is_loaded]
    if state.last:
        summary, serial = state.last
        content += [summary.index, summary.session, summary.stamp_ns, summary.motion]
        unmended = None if state.unmended is None else state.unmended.tolist()
        content += [summary.odom_from_base.tolist(), unmended, astuple(serial)]
        if edge := summary.odometry_edge:
            content += [edge.parent, edge.parent_from_base.tolist(), edge.covariance.tolist()]
    try:
        # It never outlives a power cut, so it needs none of the syncing that `drafted` does.
        (draft := path.with_suffix(".draft")).write_text(json.dumps(content), "utf-8")
        draft.replace(path)
    except OSError:
        with suppress(OSError):
            path.unlink()


def read(path: Path) -> RestartState | None:
    """None if there is none that can be read."""
    try:
        name, localising, keeps_name, is_loaded, *last = json.loads(path.read_text("utf-8"))
        state = RestartState(Path(name), bool(localising), bool(keeps_name), bool(is_loaded))
        if not last:
            return state
        index, session, stamp_ns, motion, pose, unmended, serial, *link = last
        edge = OdometryEdge(link[0], np.array(link[1]), np.array(link[2])) if link else None
        words = np.zeros(0, np.uint16)
        pose = np.reshape(pose, (4, 4))
        summary = KeyframeSummary(index, session, stamp_ns, motion, pose, np.eye(4), edge, words)
        unmended = None if unmended is None else np.reshape(unmended, (4, 4))
        return state._replace(last=(summary, Serial(*serial)), unmended=unmended)
    except (OSError, ValueError, TypeError, IndexError):
        return None


def _start_of(pid: str) -> str:
    """A process's start time, since its id is used again. Empty if there is no such process."""
    try:
        return (
            Path("/proc", pid, "stat").read_text("utf-8", "replace").rpartition(")")[2].split()[19]
        )
    except OSError:
        return ""
