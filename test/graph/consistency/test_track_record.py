import numpy as np

from catslam_ros.graph.consistency import track_record
from catslam_ros.graph.consistency.cycles import Cycle
from catslam_ros.graph.edge import GATE


def cycle(error_m):
    """One that the noise model leaves 200 m uncertain."""
    odometry, closures = np.diag([200.0, 200.0, 0.2]) ** 2, 0.01 * np.eye(3)
    error = np.array([error_m, 0, 0])
    return Cycle(error, odometry, closures, odometry + closures, 0 * odometry, [], 900, False)


def test_a_good_record_narrows_the_gate_and_a_poor_one_does_not():
    good, look_alike = [track_record.strain(cycle(20))] * 4, cycle(270)
    assert track_record.is_long(look_alike)
    assert track_record.misfit(look_alike, []) < GATE[3] < track_record.misfit(look_alike, good)
    assert track_record.misfit(cycle(60), good) < GATE[3]
    assert track_record.misfit(look_alike, [*good, track_record.strain(cycle(200))]) < GATE[3]
