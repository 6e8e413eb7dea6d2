import numpy as np
from support.factories import make_keyframe

from catslam_ros.config import OdometryConfig
from catslam_ros.geometry.edge import Edge
from catslam_ros.geometry.poses import from_planar
from catslam_ros.odometry.wheels import step_covariance
from catslam_ros.recognition.odometry_gate import OdometryGate
from catslam_ros.recognition.rows import RowClosure
from catslam_ros.records.keyframes import OdometryEdge


def test_it_follows_the_odometry_through_accepted_closures_and_within_one_session():
    gate, step = OdometryGate(), from_planar(1, 0, 0)
    for row in range(103):
        gate.add_odometry(Edge(row, row + 1, step, step_covariance(step, OdometryConfig())))
    here = OdometryEdge(103, np.eye(4), np.zeros((6, 6)))
    gate.place_robot(make_keyframe(103, from_planar(103, 0, 0), stamp_ns=0), 103, here)
    robot = make_keyframe(105, from_planar(105, 0, 0), stamp_ns=0)
    closure = RowClosure(100, 10, np.eye(4), 1e-3 * np.eye(6), False)
    gate.apply([], [closure])  # As after a restart, it was never seen.
    assert gate.evidence(robot, 15, 1.0) < -100
    gate.apply([closure])
    assert gate.evidence(robot, 15, 1.0) > 4
    assert gate.evidence(robot, 25, 1.0) < -10
    assert (
        gate.evidence(make_keyframe(105, robot.odom_from_base, stamp_ns=0, session=1), 15, 1.0)
        is None
    )
    gate.apply([], [closure])
    assert gate.evidence(robot, 15, 1.0) < -100
