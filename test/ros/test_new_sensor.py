"""A new kind of sensor is one file, support/altimeter.py, and one entry in the table."""

import math
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

pytest.importorskip("catslam_ros.msg", reason="needs ROS 2 and the built messages: use ./run")

from catslam_ros.msg import Packet
from support import made_lap as lap
from support.altimeter import ALTIMETER, Altitude

from catslam_ros.config import Config
from catslam_ros.geometry import poses
from catslam_ros.nodes.base import topics
from catslam_ros.nodes.base.dds import reaches
from catslam_ros.nodes.replay.lockstep import FRAMES_IN_FLIGHT
from catslam_ros.nodes.replay.player import Player
from catslam_ros.offline import playback
from catslam_ros.records.events import Device, Frame, OdometrySample, Sensors
from catslam_ros.sensors.kinds.table import KINDS
from catslam_ros.sources.bag.writer import write_bag
from catslam_ros.sources.recording import open_recording
from catslam_ros.storage.map_reader import MapReader
from catslam_ros.storage.vocabulary_file import read_vocabulary

REGISTER = f"""
import sys
sys.path.insert(0, {str(Path(__file__).parents[1])!r})
from support.altimeter import ALTIMETER
from catslam_ros.sensors.kinds.table import KINDS
KINDS.append(ALTIMETER)
"""
STEPS, CORRUPT, CLIMB_M = 30, 7, 0.02
"""The road is level, but the odometry climbs at each step."""
MAST = Device("altimeter", "mast", (0.0, 0.0, 1.5, 0.0, 0.0, 0.0, 1.0))
SETTINGS = {"keyframes.spacing_m": 0.01, "detector.model": "off", "words.features": 200}


def events():
    for step in range(STEPS):
        stamp_ns, pose = lap.START_NS + step * lap.STEP_NS, lap.odometry(step).copy()
        pose[2, 3] = CLIMB_M * step
        yield OdometrySample(stamp_ns, tuple(poses.to_xyz_quat(pose).tolist()))
        yield Altitude(stamp_ns, MAST.name, MAST.mount, math.nan if step == CORRUPT else 1.5)
        yield Frame(stamp_ns, (lap.view(step),))


@pytest.fixture
def bag(tmp_path):
    KINDS.append(ALTIMETER)
    try:
        write_bag(tmp_path / "bag", Sensors((lap.LENS,), devices=(MAST,)), events())
        yield tmp_path / "bag"
    finally:
        KINDS[:] = [kind for kind in KINDS if kind is not ALTIMETER]


def heights_m(map_path):
    """Each stored keyframe's, and its number of factors."""
    with closing(MapReader(map_path)) as saved:
        return np.transpose([(k.map_from_base[2, 3], len(k.factors)) for k in saved.summaries()])


def mapped(recording, map_path):
    list(playback.run(recording, Config().updated(SETTINGS), read_vocabulary(), map_path))
    return heights_m(map_path)


def test_from_a_bag_it_corrects_the_height(bag, tmp_path):
    recording = open_recording(bag)
    heights, factors = mapped(recording, tmp_path / "with.catslam")
    assert np.flatnonzero(factors != 1).tolist() == [CORRUPT]
    assert [name.split()[0] for name in recording.skipped] == ["/pressure"]
    assert np.abs(heights).max() < 0.05

    KINDS.remove(ALTIMETER)
    heights, factors = mapped(open_recording(bag), tmp_path / "without.catslam")
    assert (heights[-1], factors.sum()) == (pytest.approx(CLIMB_M * (STEPS - 1)), 0)


def test_live_it_gives_the_same_map(bag, ros, tmp_path):
    recording, path = open_recording(bag), tmp_path / "live.catslam"
    acks = ros.record(Packet, topics.ACKS, topics.CHAIN)
    player = Player(ros.node, recording, topics.LOSSLESS)
    settings = SETTINGS | {"ros.lossless": True, "ros.map_file": str(path)}
    ros.start("pose_graph", "loop_verifier", "loop_detector", settings=settings, wait=False)
    ros.start("word_quantiser", settings=settings, prelude=REGISTER)
    outputs = player.publishers.values()
    ros.wait_for(lambda: all(reaches(ros.node, p, {"word_quantiser"}) for p in outputs))
    for event in recording.events_with_odometry():
        player.publish(event)
        if isinstance(event, Frame):  # Under ros.lossless, a player must pace itself.
            step = lap.step_at(event.stamp_ns)
            ros.wait_for(lambda step=step: len(acks) > step - FRAMES_IN_FLIGHT, 120)
    ros.wait_for(lambda: len(acks) == STEPS, 120)
    ros.stop("pose_graph")
    assert heights_m(path) == pytest.approx(mapped(recording, tmp_path / "bag.catslam"), abs=1e-6)
    assert np.abs(heights_m(path)[0]).max() < 0.05
