"""Small made-up map files, for the tests of the report and of `catslam eval`."""

from contextlib import closing

import cv2
import numpy as np

from catslam_ros.config import Config
from catslam_ros.geometry import poses
from catslam_ros.geometry.camera import Camera
from catslam_ros.records.closures import Belief, ClosureUpdate, Hypothesis
from catslam_ros.records.stages import (
    DescribedFrame,
    Detection,
    KeyframeResult,
    LastKeyframe,
    VerifiedFrame,
)
from catslam_ros.storage.drive_log import DriveLog, RunReader
from catslam_ros.storage.map_reader import MapReader
from catslam_ros.storage.map_writer import MapWriter
from catslam_ros.storage.vocabulary_file import read_vocabulary
from support.factories import make_closure, make_keyframe

LAP = 100
THUMBNAIL = cv2.imencode(".jpg", np.full((14, 24), 90, np.uint8))[1].tobytes()
FORWARD = (Camera(64, 48),)


def laps(count=2 * LAP, radius_m=30.0):
    turns = 2 * np.pi * np.arange(count) / LAP
    return np.array(
        [poses.from_planar(radius_m * np.sin(a), radius_m * (1 - np.cos(a)), a) for a in turns]
    )


def make_map(path, odometry, relaxed=None, matches=(), refused=(), **fields):
    """`matches` maps a query to its match. Each is a closure, accepted unless `refused`."""
    fields = {"rig": FORWARD, "thumbnail": THUMBNAIL} | fields
    relaxed = odometry if relaxed is None else relaxed
    writer = MapWriter(path, Config(), read_vocabulary().identity)
    log = DriveLog(path, Config())
    for index, pose in enumerate(odometry):
        keyframe = make_keyframe(index, pose, stamp_ns=index * 10**9, **fields)
        guess = closure = belief = None
        if index in matches:
            match, odds = matches[index], index / 10
            guess = Hypothesis(index, match, odds)
            belief = Belief(
                np.array([match, 25.0]), np.array([0.81, 0.01]), np.array([False, True])
            )
            closure = make_closure(index, match, log_odds=odds)
        update = ClosureUpdate((closure,) if closure and index not in refused else ())
        result = KeyframeResult(index, update, relaxed[index], np.eye(6), False)
        frame = DescribedFrame(keyframe.stamp_ns, pose, keyframe)
        writer.add(keyframe, result, LastKeyframe.of(keyframe, frame.serial))
        log.add(VerifiedFrame(frame, Detection(hypothesis=guess, belief=belief), closure), result)
    writer.close()
    log.close()
    return RunReader(path)


def assert_whole(path):
    with closing(MapReader(path)) as saved:
        assert saved.db.rows("PRAGMA integrity_check") == [("ok",)]
        indices = saved.indices().tolist()
        assert indices == list(range(len(indices)))
        assert all(len(saved.keyframe(index).features) for index in indices)
        return len(indices)
