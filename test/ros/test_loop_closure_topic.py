"""What stands at a subscriber of `loop_closure`, however late it joins, is true of the map."""

import signal
import subprocess
import sys
from contextlib import closing
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

pytest.importorskip("catslam_ros.msg", reason="needs ROS 2 and the built messages: use ./run")

from catslam_ros.msg import LoopClosure, Packet
from catslam_ros.srv import LoadMap
from nav_msgs.msg import Path
from std_srvs.srv import Trigger
from support import made_frames
from support.factories import make_closure, make_keyframe
from support.made_drives import Drive
from support.made_frames import frame_at, verified_at
from support.made_maps import laps, make_map
from support.paths import ROOT

from catslam_ros.nodes.base import packets, topics
from catslam_ros.nodes.outputs import closures as outputs
from catslam_ros.records.closures import ClosureUpdate, StampedClosure
from catslam_ros.sessions.numbering import KeyframeIds
from catslam_ros.storage.map_reader import MapReader


class Listener:
    """A subscriber that keeps the closures that stand, as a planner does."""

    def __init__(self, ros):
        self._ros, self.standing, self.heard = ros, {}, []
        ros.node.create_subscription(LoopClosure, "loop_closure", self._on, topics.CLOSURES)

    def _on(self, closure):
        self.heard.append(closure)
        ends = closure.query.index, closure.match.index
        if closure.withdrawn:
            self.standing.pop(ends, None)
        else:
            self.standing[ends] = closure

    def comes_to(self, ends):
        wanted = set(ends)
        self._ros.wait_for(lambda: self.standing.keys() == wanted, 60)


def write_map(path, count, back):
    matches = {query: query - back for query in range(back, count)}
    make_map(path, laps(count), matches=matches).close()
    return matches.items()


def test_closures_follow_the_map_through_a_start_a_load_a_respawn_and_a_reset(ros, tmp_path):
    large, small = write_map(tmp_path / "large", 1200, 100), write_map(tmp_path / "small", 230, 200)
    with (tmp_path / "planner.log").open("wb") as log:
        planner = [sys.executable, ROOT / "examples" / "planner.py"]
        ros.processes["planner"] = subprocess.Popen(planner, stderr=log)
    early = Listener(ros)
    ros.start("pose_graph", settings={"ros.map_file": str(tmp_path / "large")})
    for listener in early, Listener(ros):
        listener.comes_to(large)
    assert early.standing[100, 0].query.stamp.sec == 100
    ros.wait_for(lambda: "shortcuts: 1100" in ros.log("planner"), 60)
    assert ros.call(LoadMap, "load_map", path=str(tmp_path / "small")).success
    for listener in early, Listener(ros):
        listener.comes_to(small)

    ros.stop("pose_graph", signal.SIGKILL)
    ros.start("pose_graph", settings={"ros.map_file": str(tmp_path / "large")})
    Listener(ros).comes_to(small)
    assert ros.call(Trigger, "reset").success
    early.comes_to([])
    ros.wait_for(lambda: ros.log("planner").endswith("shortcuts: 0\n"), 60)
    late = Listener(ros)
    ros.wait_for(lambda: late.heard and not late.standing)


def test_a_respawn_that_loses_a_temporary_map_withdraws_its_closures(ros, tmp_path):
    listener, ends = Listener(ros), write_map(tmp_path / "saved", 110, 100)
    ros.start("pose_graph")
    ros.wait_for(lambda: ros.value("pose_graph", "state") == "active")
    assert ros.call(LoadMap, "load_map", path=str(tmp_path / "saved")).success
    listener.comes_to(ends)
    ros.stop("pose_graph", signal.SIGKILL)
    ros.start("pose_graph")
    listener.comes_to([])


def test_a_session_that_a_closure_joins_is_not_joined_by_a_step_in_the_paths(ros):
    generations = ros.record(Packet, topics.GENERATION, topics.latched())
    acks = ros.record(Packet, topics.ACKS, topics.CHAIN)
    paths = [ros.record(Path, name, topics.latched()) for name in ("trajectory", "raw_trajectory")]
    verified = ros.node.create_publisher(Packet, topics.VERIFIED, topics.CHAIN)
    ros.start("pose_graph")
    ros.wait_for(lambda: generations)
    for index in range(52):  # The second session sets out again from where the first did.
        frame = verified_at(index, packets.unpack(generations[0]), session=index // 40)
        found = replace(make_closure(index, index - 40), covariance=1e-4 * np.eye(6))
        verified.publish(packets.pack(replace(frame, closure=found if index >= 40 else None)))
        ros.wait_for(lambda index=index: len(acks) > index)
    for heard in paths:
        ros.wait_for(lambda heard=heard: heard and heard[-1].header.stamp.sec > 45)
        xs_m = [item.pose.position.x for item in heard[-1].poses]
        assert xs_m == pytest.approx(np.arange(len(xs_m)) / 2, abs=0.05)


def test_after_a_kidnap_the_closures_that_stand_are_the_maps(ros, tmp_path, monkeypatch):
    drive, inputs = Drive(), []
    add = drive.robot.add
    monkeypatch.setattr(drive.robot, "add", lambda *both: inputs.append(both) or add(*both))
    drive.go(range(70))
    assert any(drive.visit(spot).kidnap for spot in range(10, 60))
    generations, listener = ros.record(Packet, topics.GENERATION, topics.latched()), Listener(ros)
    acks = ros.record(Packet, topics.ACKS, topics.CHAIN)
    verified = ros.node.create_publisher(Packet, topics.VERIFIED, topics.CHAIN)
    ros.start("pose_graph", settings={"ros.map_file": str(tmp_path / "map")})
    ros.wait_for(lambda: generations)
    for index, (keyframe, found) in enumerate(inputs):
        keyframe = replace(keyframe, words=keyframe.words.astype(np.uint16))
        frame = replace(frame_at(index), keyframe=keyframe)
        step = made_frames.verified(frame, packets.unpack(generations[0]), found)
        verified.publish(packets.pack(step))
        ros.wait_for(lambda index=index: len(acks) > index)
    ros.wait_for(lambda: len(generations) == 2)
    with closing(MapReader(tmp_path / "map")) as saved:
        ends, kept = [(c.query, c.match) for c in saved.closures()], KeyframeIds(saved.summaries())
    assert ends
    for joiner in listener, Listener(ros):
        joiner.comes_to(ends)
        for (query, match), said in joiner.standing.items():
            assert said.query.session == kept[query].session > said.match.session
            assert said.match.session == kept[match].session


def ids(split=100):
    return KeyframeIds(make_keyframe(n, session=int(n >= split)) for n in range(100))


def publisher(ros, depth=50_000, journal=None):
    def advertise(kind, topic, _):
        return ros.node.create_publisher(kind, topic, topics.latched(depth))

    return outputs.ClosurePublisher(SimpleNamespace(advertise=advertise), journal)


def test_closures_of_a_session_that_was_split_are_withdrawn_and_sent_with_their_new_ids(ros):
    sender, listener, both = (
        publisher(ros),
        Listener(ros),
        [make_closure(30, 1), make_closure(60, 2)],
    )
    sender.update(ClosureUpdate((*both, make_closure(70, 3, method="given"))), ids(), "base")
    sender.restore(both, ids(split=50), "base")
    ros.wait_for(lambda: len(listener.heard) == 4)
    said = [(c.query.index, c.query.session, c.withdrawn) for c in listener.heard]
    assert said == [(30, 0, False), (60, 0, False), (60, 0, True), (60, 1, False)]


def test_an_endless_drive_on_known_ground_does_not_push_the_map_out_of_the_history(
    ros, monkeypatch, tmp_path
):
    monkeypatch.setattr(outputs, "MAX_UNKEPT", 3)
    sender = publisher(ros, depth=20, journal=tmp_path / "journal")
    sender.restore([make_closure(query, 0) for query in range(50, 55)], ids(), "base")
    for query in range(100, 300):
        unkept = StampedClosure(**vars(make_closure(query, 0)), query_session=0, query_stamp_ns=0)
        sender.update(ClosureUpdate((unkept,)), ids(), "base")
    listener = Listener(ros)
    listener.comes_to((query, 0) for query in (*range(50, 55), 297, 298, 299))
    assert (tmp_path / "journal").stat().st_size < 20_000

    with (tmp_path / "journal").open("ab") as file:  # As a kill in the middle of a write leaves it.
        file.write(b"\xc5\x01\xff cut")
    publisher(ros, journal=tmp_path / "journal").restore([make_closure(50, 0)], ids(), "base")
    listener.comes_to([(50, 0)])
