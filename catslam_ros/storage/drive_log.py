"""All of one run that the map leaves out, so that the map need not grow with the hours driven:
frames, hypotheses, beliefs, masks, refusals, and the keyframes that were not kept.
"""

import json
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.config import Config
from catslam_ros.geometry import poses
from catslam_ros.records import refusals
from catslam_ros.records.closures import Belief, Closure, FoundBy, Hypothesis
from catslam_ros.records.events import MaskUpdate
from catslam_ros.records.keyframes import Keyframe, KeyframeIndex
from catslam_ros.records.refusals import Refusal
from catslam_ros.records.stages import KeyframeResult, VerifiedFrame
from catslam_ros.storage import database, keyframe_rows
from catslam_ros.storage.checksums import Row
from catslam_ros.storage.database import LOG_ID, Database
from catslam_ros.storage.database_files import lock
from catslam_ros.storage.map_reader import MapReader
from catslam_ros.storage.map_schema import pack

LOG_SUFFIX = ".catlog"
MAX_UNWRITTEN_FRAMES = 200


class DriveLog:
    """The writer of a run's drive log."""

    def __init__(self, map_path: Path, config: Config) -> None:
        path = map_path.with_suffix(LOG_SUFFIX)
        database.create(path, LOG_ID, {"config": json.dumps(config.flat())}, overwrite=True)
        self._lock = lock(path)
        self._db = Database(path, LOG_ID, writable=True)
        self._keyframe = -1
        self._frames: list[Row] = []

    def add(self, verified: VerifiedFrame, result: KeyframeResult | None) -> None:
        frame = verified.frame
        keyframe = frame.keyframe if result else None
        self._keyframe = keyframe.index if keyframe else self._keyframe
        pose = pack("odom_from_base", frame.odom_from_base)
        self._frames.append((int(self._keyframe), int(frame.stamp_ns), pose))
        if keyframe or len(self._frames) >= MAX_UNWRITTEN_FRAMES:
            with self._db.transaction():
                if keyframe and result:
                    self._put_keyframe(keyframe, verified, result)
                self._put_frames()

    def close(self) -> None:
        try:
            with self._db.transaction():
                self._put_frames()
        finally:
            self._db.close(tidy=True)
            self._lock.close()

    def _put_frames(self) -> None:
        frames = self._frames
        self._frames = []
        if frames:
            self._db.append("frames", frames)

    def _put_keyframe(
        self, keyframe: Keyframe, verified: VerifiedFrame, result: KeyframeResult
    ) -> None:
        db = self._db
        if not result.kept:
            keyframe_rows.put_keyframe(db, keyframe, result)
            keyframe_rows.put_geo_poses(db, {keyframe.index: result.geo_pose})
        own = result.closure or verified.closure
        guess = verified.detection.hypothesis
        if own and guess is None:  # Every closure has a row in loops.csv.
            guess = Hypothesis(own.query, own.match, own.log_odds, own.reversed)
        if guess:
            db.put("hypotheses", guess.query, guess.position, guess.log_odds, guess.reversed)
            is_shape_only = own and own.appearance.is_shape_only
            db.put("evidence", guess.query, "scans" if is_shape_only else guess.found_by)
        if belief := verified.detection.belief:
            # A weight's sign is the particle's direction.
            signed = np.where(belief.flipped, -belief.weights, belief.weights)
            db.put("beliefs", keyframe.index, belief.positions, signed)
        for mask in verified.frame.mask_updates:
            db.put("masks", keyframe.index, mask.camera, mask.share, mask.picture)
        for closure in filter(None, (own, *result.closures.withdrawn)):
            if closure not in result.closures.accepted:
                keyframe_rows.put_closure(db, closure, accepted=False)
        for closure in result.closures.accepted:
            keyframe_rows.put_closure(db, closure, accepted=True)
        for query, refusal in refusals.changes(verified, result).items():
            if refusal:
                db.put("refusals", query, *refusal)
            else:
                db.delete("refusals", query)


class RunReader:
    """A reader of a run's map and drive log together.

    Keyframes go by their row here, so there are no gaps. The rows before `first` belong to the map
    that the run carried on from.
    """

    def __init__(self, map_path: Path) -> None:
        self.path = map_path
        self.map = MapReader(map_path)
        self.map.check_sound()
        self._log = Database(map_path.with_suffix(LOG_SUFFIX), LOG_ID)
        self._log.verify()
        self._unkept = MapReader(self._log.path, self._log)
        self.vocabulary_identity = self.map.vocabulary_identity
        self.settings = self._unkept.settings
        self.kept = self.map.summaries()
        kept = {summary.index: summary for summary in self.kept}
        summaries = sorted(self.kept + self._unkept.summaries(), key=lambda summary: summary.index)
        self.summaries = summaries
        """One that was not kept has the place on Earth that it was given at the time."""
        self.indices = np.array([summary.index for summary in summaries], int)
        self.stamps_ns = np.array([summary.stamp_ns for summary in summaries], np.int64)
        self.sessions = np.array([summary.session for summary in summaries], int)
        self._stored_odometry = np.reshape([p.odom_from_base for p in summaries], (-1, 4, 4))
        edges = {
            s.index: s.odometry_edge for s in summaries if s.index not in kept and s.odometry_edge
        }
        self.map_from_keyframes = np.reshape([
            kept[edge.parent].map_from_base @ edge.parent_from_base
            if (edge := edges.get(summary.index)) and edge.parent in kept
            else summary.map_from_base
            for summary in summaries
        ], (-1, 4, 4))  # fmt: skip
        self.nearest_kept = np.array([edges[i].parent if i in edges else i for i in self.indices])
        """For each row, the index of the kept keyframe that places it, or else its own."""
        self.first = self._row(self._log.rows("SELECT ifnull(min(keyframe), 0) FROM frames")[0][0])
        self.metric = {summary.motion for summary in summaries[self.first :]} == {"metric"}
        """Whether this run's poses are in metres, and so make a trajectory."""

    def close(self) -> None:
        self.map.close()
        self._log.close()

    @cached_property
    def keyframe_of_frames(self) -> Array:
        """The row of each frame's latest keyframe."""
        found = self._log.rows("SELECT keyframe FROM frames ORDER BY rowid")
        return self.indices.searchsorted([index for (index,) in found])

    @cached_property
    def odom_from_keyframes(self) -> Pose:
        """This run's are the robot's own, like its frames'. A map has the mended ones."""
        odom_from_keyframes = self._stored_odometry.copy()
        firsts = (
            "WHERE rowid IN (SELECT min(rowid) FROM frames WHERE keyframe >= 0 GROUP BY keyframe)"
        )
        for index, _, pose in self._log.read("frames", firsts):
            odom_from_keyframes[self._row(index)] = pose
        return odom_from_keyframes

    @cached_property
    def frames(self) -> tuple[Array, Pose, Pose]:
        """The stamp, `odom_from_base` and `map_from_base` of every frame of this run."""
        rows = self._log.read("frames", "ORDER BY rowid")
        odom_from_base = np.reshape([row[2] for row in rows], (-1, 4, 4))
        map_from_odom = self.map_from_keyframes @ poses.invert(self.odom_from_keyframes)
        stamps_ns = np.array([row[1] for row in rows], np.int64)
        return stamps_ns, odom_from_base, map_from_odom[self.keyframe_of_frames] @ odom_from_base

    def hypotheses(self) -> list[Hypothesis]:
        found_by: dict[int, FoundBy] = dict(self._log.get("evidence"))
        return [
            Hypothesis(
                self._row(query),
                at + (self._row(round(at)) - round(at)),
                odds,
                bool(turned),
                found_by=found_by.get(query, "words"),
            )
            for query, at, odds, turned in self._log.get("hypotheses", "ORDER BY query")
        ]

    def refusals(self) -> dict[KeyframeIndex, Refusal]:
        """By query, for each of this run's hypotheses that is not an accepted closure."""
        rows = self._log.get("refusals", "WHERE query IN (SELECT query FROM hypotheses)")
        return {self._row(query): Refusal(*rest) for query, *rest in rows}

    def belief(self, row: int) -> Belief | None:
        if not (found := self._log.read("beliefs", "WHERE query = ?", self.indices[row])):
            return None
        at = found[0][1]
        signed = found[0][2].astype(float)
        positions = self.indices.searchsorted(at.round()) + (at - at.round())
        return Belief(positions, np.abs(signed), np.signbit(signed))

    def mask_updates(self) -> list[tuple[int, MaskUpdate]]:
        """Each with its keyframe."""
        rows = self._log.get("masks", "ORDER BY rowid")
        return [(self._row(index), MaskUpdate(*rest)) for index, *rest in rows]

    def closures(self, accepted: bool = True) -> list[Closure]:
        """This run's accepted closures, or else those verified but refused or withdrawn."""
        return [
            replace(closure, query=row, match=self._row(closure.match))
            for closure in self._unkept.closures(accepted)
            if (row := self._row(closure.query)) >= self.first
        ]

    def keyframe(self, row: int) -> Keyframe:
        index = int(self.indices[row])
        keyframe = self.map.keyframe(index) or self._unkept.keyframe(index)
        assert keyframe is not None
        return replace(keyframe, index=KeyframeIndex(int(row)))

    def _row(self, index: int) -> KeyframeIndex:
        return KeyframeIndex(int(self.indices.searchsorted(index)))
