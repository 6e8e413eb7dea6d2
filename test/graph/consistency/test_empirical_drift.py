import numpy as np

from catslam_ros.graph.consistency import empirical_drift
from catslam_ros.graph.consistency.cycles import Cycle
from catslam_ros.graph.edge import GATE


def cycle(error_m):
    """One that the noise model leaves 200 m uncertain."""
    odometry, closures = np.diag([200.0, 200.0, 0.2]) ** 2, 0.01 * np.eye(3)
    error = np.array([error_m, 0, 0])
    return Cycle(error, odometry, closures, odometry + closures, 0 * odometry, [], 900, False)


def test_a_good_record_narrows_the_gate_and_a_poor_one_does_not():
    good, look_alike = [empirical_drift.variance_ratio(cycle(20))] * 4, cycle(270)
    assert empirical_drift.is_long(look_alike)
    assert (
        empirical_drift.chi_square(look_alike, [])
        < GATE[3]
        < empirical_drift.chi_square(look_alike, good)
    )
    assert empirical_drift.chi_square(cycle(60), good) < GATE[3]
    assert (
        empirical_drift.chi_square(look_alike, [*good, empirical_drift.variance_ratio(cycle(200))])
        < GATE[3]
    )
