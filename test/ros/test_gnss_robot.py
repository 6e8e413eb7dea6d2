"""A robot with odometry and a receiver, and no camera, through the nodes."""

import pytest

pytest.importorskip("catslam_ros.msg", reason="needs ROS 2 and the built messages: use ./run")

import math
from dataclasses import replace

import numpy as np
from catslam_ros.msg import Packet
from nav_msgs.msg import Odometry
from sensor_msgs.msg import NavSatFix
from support.made_fixes import ORIGIN, RTK, Drive, Outing, enu2geodetic, rms_m
from support.runs import catslam

from catslam_ros.geometry import poses
from catslam_ros.nodes.base import convert, packets, topics
from catslam_ros.nodes.base.dds import reaches
from catslam_ros.records.events import GnssFix
from catslam_ros.sensors import messages

DRIVE = Drive(Outing(duration_s=30, straight_s=0, antenna=(1.0, -0.5, 2.0), **RTK))
FAULTS = {
    "NaN": {"latitude": math.nan},
    "at 0, 0": {"latitude": 0.0, "longitude": 0.0},
    "status is no fix": {"status": -1},
    "another clock": {"stamp_ns": 10**9},
}


def message_of(fix):
    header = convert.header(fix.stamp_ns, "gps")
    place = {"latitude": fix.latitude, "longitude": fix.longitude, "altitude": fix.altitude_m}
    message = NavSatFix(header=header, **place)
    message.status.status = fix.status
    return message


def drive_live(ros):
    """Returns the corrected fixes."""
    settings = {
        "ros.cameras": ["none"],
        "ros.gnss": ["fix"],
        "ros.gnss_antenna_m": [1.0, -0.5, 2.0],
    }
    ros.start("word_quantiser", "loop_detector", "loop_verifier", "pose_graph", settings=settings)
    corrected = ros.record(NavSatFix, topics.CORRECTED_FIX)
    acks = ros.record(Packet, topics.ACKS, topics.CHAIN)
    fixes = ros.node.create_publisher(NavSatFix, "fix", 100)
    odometry = ros.node.create_publisher(Odometry, "odom", 100)
    ros.wait_for(lambda: reaches(ros.node, odometry, {"word_quantiser", "pose_graph"}))
    ros.wait_for(lambda: fixes.get_subscription_count() and ros.node.count_publishers(topics.ACKS))
    for count, event in enumerate(DRIVE.events()):
        if isinstance(event, GnssFix):
            fixes.publish(message_of(event))
            for fault in FAULTS.values() if count % 60 == 30 else ():
                fixes.publish(message_of(replace(event, **fault)))
            continue
        odometry.publish(convert.odometry(event.stamp_ns, "odom", "base_link", event.xyz_quat))
        due_ns = event.stamp_ns - 10**9
        if due_ns > DRIVE.stamps_ns[0]:
            ros.wait_for(lambda ns=due_ns: acks and packets.unpack(acks[-1]).stamp_ns >= ns, 60)
        ros.spin(0.005)
    return corrected


def test_live_it_publishes_its_place_and_names_bad_fixes(ros):
    corrected = drive_live(ros)
    ros.wait_for(lambda: corrected and messages.stamp_ns(corrected[-1]) >= DRIVE.stamps_ns[-10])
    late = [fix for fix in corrected if messages.stamp_ns(fix) > DRIVE.stamps_ns[100]]
    rows = [(messages.stamp_ns(it), it.latitude, it.longitude, it.altitude) for it in late]
    errors_m = DRIVE.errors_of(*zip(*rows, strict=True))
    assert rms_m(errors_m) < 0.2
    assert np.abs(errors_m[:, 2]).max() < 0.3
    assert late[-1].header.frame_id == "base_link"
    assert 0 < late[-1].position_covariance[0] < 1
    ros.wait_for(lambda: ros.named("word_quantiser", *FAULTS))


def test_from_ll_gives_the_point_in_the_map(ros):
    service = pytest.importorskip("robot_localization.srv", reason="needs robot_localization")
    drive_live(ros)
    request = service.FromLL.Request().ll_point
    for row in 50, 280:
        request.latitude, request.longitude, _ = enu2geodetic(*DRIVE.truth[row, :3, 3], *ORIGIN)
        point = ros.call(service.FromLL, "/fromLL", ll_point=request).map_point
        expected = (poses.invert(DRIVE.truth[0]) @ DRIVE.truth[row])[:3, 3]
        assert math.dist((point.x, point.y, point.z), expected) < 0.02 * np.linalg.norm(expected)


def test_a_replay_through_the_nodes_gives_the_same_places(ros, tmp_path):
    arguments = *DRIVE.write(tmp_path / "drive"), "--set", "ros.gnss_antenna_m=[1,-0.5,2]"
    places = []
    for name, more in ("plain", ()), ("nodes", ("--ros",)):
        catslam("run", *arguments, *more, "--out", tmp_path / name)
        places.append(np.loadtxt(tmp_path / name / "trajectory_wgs84.csv", delimiter=",")[:, 1:3])
    assert places[1] == pytest.approx(places[0], abs=5e-7)
