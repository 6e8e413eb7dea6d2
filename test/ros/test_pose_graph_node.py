"""The live graph over DDS: restarts, signals, and the map's services."""

import signal
from contextlib import closing
from dataclasses import replace
from itertools import chain

import numpy as np
import pytest
from support.made_maps import assert_whole
from support.made_recordings import frames_of

from catslam_ros.geometry.poses import to_xyz_quat
from catslam_ros.records.events import Frame, OdometrySample
from catslam_ros.sources.datasets.rig_writer import write_rig_folder
from catslam_ros.sources.recording import open_recording
from catslam_ros.storage.map_reader import MapReader

NODES = "word_quantiser", "loop_detector", "loop_verifier", "pose_graph"
# kitti-00-loop's first pass along a street, and its return.
FIRST, RETURN = range(100, 215, 2), range(1566, 1636, 2)


@pytest.fixture(scope="module")
def street(data, tmp_path_factory):
    """The two passes, with the odometry of the second starting from the origin."""
    whole = open_recording(data / "kitti-00-loop", data / "kitti-00-loop/odometry.tum")
    frames = [frame for number, frame in enumerate(frames_of(whole)) if number in (*FIRST, *RETURN)]
    origin = np.linalg.inv(frames[len(FIRST)].odom_from_base)
    frames[len(FIRST) :] = [
        replace(frame, odom_from_base=origin @ frame.odom_from_base)
        for frame in frames[len(FIRST) :]
    ]
    folder = tmp_path_factory.mktemp("street") / "drive"
    samples = [OdometrySample(f.stamp_ns, tuple(to_xyz_quat(f.odom_from_base))) for f in frames]
    write_rig_folder(folder, whole.sensors, chain(*zip(samples, frames, strict=True)))
    return open_recording(folder, folder / "odometry.tum")


class Robot:
    """A test robot that plays the street into the live graph, a frame at a time."""

    def __init__(self, ros, street, **settings):
        from catslam_ros.msg import LoopClosure, Packet

        from catslam_ros.nodes.base import topics
        from catslam_ros.nodes.replay.player import Player

        self.ros, self.settings = ros, {"keyframes.spacing_m": 0.05, **settings}
        self.closures = ros.record(LoopClosure, "loop_closure")
        self._described = ros.record(Packet, topics.DESCRIBED, topics.CHAIN)
        self._acks = ros.record(Packet, topics.ACKS, topics.CHAIN)
        self._player, self._events = Player(ros.node, street, 100), street.events_with_odometry()
        self._last_ns = 0
        self.start(*NODES)

    def start(self, *names):
        self.ros.start(*names, settings=self.settings)
        topics = self._player.publishers
        self.ros.wait_for(lambda: self.ros.node.count_subscribers("odom") == 2)
        self.ros.wait_for(lambda: all(p.get_subscription_count() for p in topics.values()))
        self.ros.wait_for(lambda: topics["odom"].get_subscription_count() == 2)

    def drive(self, frames):
        for event in self._events:
            self._player.publish(event)
            if isinstance(event, Frame):
                self._last_ns, frames = event.stamp_ns, frames - 1
                self._await(self._described)
                if not frames:
                    return

    def settle(self):
        self._await(self._acks)

    def _await(self, heard):
        from catslam_ros.nodes.base.packets import unpack

        self.ros.wait_for(lambda: heard and unpack(heard[-1]).stamp_ns == self._last_ns, 90)


def test_every_node_can_be_killed_mid_drive_and_no_keyframe_is_lost(ros, street, tmp_path):
    path = tmp_path / "map.catslam"
    robot = Robot(ros, street, **{"ros.map_file": str(path)})
    # The first link is the only holder of a keyframe until it has handed it on. That the tester has
    # received one does not show this, since DDS matches and serves each subscriber in its own time.
    robot.drive(8)
    robot.settle()
    ros.stop("word_quantiser", signal.SIGKILL)
    robot.start("word_quantiser")
    for name in NODES[1:]:  # These die with keyframes in flight, and more come while they are down.
        robot.drive(8)
        ros.stop(name, signal.SIGKILL)
        robot.drive(4)
        robot.start(name)
    for _ in range(len(street) - 44):  # A node that fell behind would shed closures.
        robot.drive(1)
        robot.settle()
    ros.wait_for(lambda: len(robot.closures) >= 25)
    assert {(m.match.session, m.query.session) for m in robot.closures} == {(0, 1)}
    assert all(100 < 10 * m.match.stamp.sec < 225 for m in robot.closures)
    # Ctrl-C, and then the SIGTERM with which launch follows it up, both during the final save.
    ros.processes["pose_graph"].send_signal(signal.SIGINT)
    assert ros.stop("pose_graph", signal.SIGTERM) == 0
    assert assert_whole(path) == len(street)
    with closing(MapReader(path)) as saved:
        assert [p.stamp_ns for p in saved.summaries()] == [f.stamp_ns for f in frames_of(street)]


def test_a_map_is_saved_reset_loaded_and_localised_in(ros, street, tmp_path):
    from catslam_ros.srv import LoadMap, SaveMap
    from geometry_msgs.msg import Point, PoseWithCovarianceStamped
    from rclpy.duration import Duration
    from std_srvs.srv import SetBool, Trigger

    robot, saved = (
        Robot(ros, street, **{"ros.map_file": str(tmp_path / "live.catslam")}),
        tmp_path / "a",
    )
    assert "empty" in ros.call(SetBool, "localize", data=True).message
    for _ in FIRST:  # A verifier that fell behind would shed keyframes, and refuse none of them.
        robot.drive(1)
        robot.settle()
    ros.wait_for(lambda: "still in view: " in ros.value("pose_graph", "refused_improbable"))
    assert ros.call(SaveMap, "save_map", path=str(saved)).success
    assert "overwrite" in ros.call(SaveMap, "save_map", path=str(saved)).message
    assert "home folder" in ros.call(SaveMap, "save_map", path="~office.catslam").message
    assert "too long" in ros.call(LoadMap, "load_map", path=300 * "a").message
    assert ros.call(Trigger, "reset").success
    assert assert_whole(tmp_path / "live.1.catslam") == assert_whole(saved) == len(FIRST)
    assert "not a map" in ros.call(LoadMap, "load_map", path=__file__).message
    assert ros.call(LoadMap, "load_map", path=str(saved)).success
    assert ros.call(SetBool, "localize", data=True).success

    poses = ros.record(PoseWithCovarianceStamped, "pose")
    robot.drive(1)
    robot.settle()
    with closing(MapReader(tmp_path / "live.catslam")) as live:
        x_m, y_m = live.summaries()[-1].map_from_base[:2, 3] + 15
    hint = PoseWithCovarianceStamped()
    hint.header.frame_id, hint.pose.pose.position = "map", Point(x=x_m, y=y_m)
    hints = ros.node.create_publisher(PoseWithCovarianceStamped, "initialpose", 1)
    ros.wait_for(hints.get_subscription_count)
    hints.publish(hint)
    assert hints.wait_for_all_acked(Duration(seconds=30))
    assert ros.call(SetBool, "localize", data=True).success  # Its turn comes after the hint's.
    robot.drive(1)
    robot.settle()
    robot.drive(1)
    ros.wait_for(lambda: poses and poses[-1].pose.pose.position.x == pytest.approx(x_m, abs=5))
    assert poses[-1].pose.pose.position.y == pytest.approx(y_m, abs=5)

    for _ in range(len(RETURN) - 3):  # The hint was wrong, and the camera corrects it.
        robot.drive(1)
        robot.settle()
    with closing(MapReader(tmp_path / "live.catslam")) as live:
        places = np.array([place.map_from_base[:2, 3] for place in live.summaries()])
    assert len(places) == len(FIRST)
    ros.wait_for(lambda: len(robot.closures) >= 20)
    last = poses[-1].pose.pose.position
    assert np.linalg.norm(places - [last.x, last.y], axis=1).min() < 3


def test_services_say_why_they_cannot_act_before_configuration(ros):
    from std_srvs.srv import Trigger

    ros.start("pose_graph", settings={"ros.autostart": False})
    answer = ros.call(Trigger, "reset")
    assert not answer.success
    assert "unconfigured" in answer.message
