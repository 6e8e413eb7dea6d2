"""Simulated floors that look exactly alike, with odometry whose heights are known."""

import numpy as np
import pytest
from support.made_floors import drifting, lap, lift, visit, with_imu

from catslam_ros.config import OdometryConfig
from catslam_ros.drift.floors import climb_m
from catslam_ros.drift.model import DriftModel
from catslam_ros.drift.network import Network
from catslam_ros.geometry.edge import Edge
from catslam_ros.geometry.poses import from_motion, from_planar, invert
from catslam_ros.odometry.planarity import TERRAIN, flattened
from catslam_ros.odometry.wheels import step_covariance

SURE = 1e-4 * np.eye(6)


def network_of(*sessions):
    """Their poses are numbered on from one to the next."""
    network = Network()
    first = 0
    for odometry in sessions:
        steps = enumerate(invert(odometry[:-1]) @ odometry[1:], first)
        edges = [Edge(i, i + 1, step, step_covariance(step, OdometryConfig())) for i, step in steps]
        network.add(edges, odometry=True)
        first += len(odometry)
    return network


def close(network, first, second, covariance=SURE):
    (number,) = network.add([Edge(first, second, np.eye(4), covariance)], odometry=False)
    network.usable[number] = True


@pytest.mark.parametrize(("tilt_rad", "rise_m"), [(0, 2.2), (0.005, -3), (0.03, 2.2)])
def test_a_lift_is_measured_either_way_and_across_a_closure_whose_tilt_is_noisy(tilt_rad, rise_m):
    truth = np.concatenate([lap(40), lift(0, rise_m), lap(40, rise_m)])
    count = len(lap(40))
    network = network_of(with_imu(truth, tilt_rad, np.random.default_rng(0)))
    ends = count // 3, count + 8 + count // 3
    assert climb_m(network.path(*ends)) == pytest.approx(1.01 * rise_m, abs=0.05)
    close(network, 0, count)
    assert network.path(*ends).closures
    assert climb_m(network.path(*ends)) == pytest.approx(1.01 * rise_m, abs=0.05)
    assert climb_m(network.path(*ends[::-1])) == pytest.approx(-1.01 * rise_m, abs=0.05)


def test_a_ramp_between_decks_is_measured_too():
    truth = np.concatenate([lap(30, ramp_m=3), lap(30, 3)[:1]])
    network = network_of(with_imu(truth, 0.005, np.random.default_rng(0), integrates=True))
    assert climb_m(network.path(0, len(truth) - 1)) == pytest.approx(3, abs=0.2)


@pytest.mark.parametrize(
    "odometry",
    [
        lambda truth, rng: drifting(truth, 0.015, rng),
        lambda truth, rng: with_imu(truth, 0.005, rng, integrates=True, askew_rad=0.02),
    ],
    ids=["tilt drifts", "IMU askew"],
)
def test_drift_of_more_than_a_storey_is_no_change_of_floor(odometry):
    truth = np.concatenate([lap(30), lap(30)[:1]])
    paths = (
        network_of(odometry(truth, np.random.default_rng(seed))).path(0, len(truth) - 1)
        for seed in range(12)
    )
    cycles = [DriftModel().cycle(path, np.eye(4), SURE) for path in paths]
    assert sum(abs(cycle.error[2]) > 2 for cycle in cycles) >= 3
    assert not any(cycle.changes_floor for cycle in cycles)


def test_a_ramp_that_only_one_of_two_sessions_reports_is_no_change_of_floor():
    truth = np.concatenate([lap(20, ramp_m=3), lap(20, 3)[:1]])
    count = len(truth)
    wheels = np.array(list(map(flattened, truth)))
    network = network_of(wheels, with_imu(truth, 0.005, np.random.default_rng(0)))
    close(network, 0, count, SURE + TERRAIN)
    assert not climb_m(network.path(count - 1, 2 * count - 1))


def test_a_rise_that_the_odometry_itself_doubts_is_no_change_of_floor():
    step = from_planar(0.5, 0, 0)
    for covariance, expected_m in (SURE, 3), (np.eye(6), 0):
        network = Network()
        edges = [Edge(i, i + 1, step, SURE) for i in range(20)]
        edges[9] = Edge(9, 10, from_motion([0.5, 0, 3, 0, 0, 0]), covariance)
        network.add(edges, odometry=True)
        assert climb_m(network.path(0, 20)) == pytest.approx(expected_m, abs=0.01)


@pytest.mark.parametrize("localises", [False, True])
@pytest.mark.parametrize(("tilt_rad", "rise_m"), [(0.005, 2.2), (0.01, -2.2)])
def test_the_floor_that_a_lift_leads_to_is_never_closed_and_the_first_is_on_returning(
    tilt_rad, rise_m, localises
):
    floor = lap(8)
    away = lift(0, rise_m), lap(8, rise_m), lift(rise_m, 0)
    truth = np.concatenate([floor, *away, floor[:30]])
    rng = np.random.default_rng(0)
    odometry = with_imu(truth, tilt_rad, rng)
    verified, (true, false) = visit(truth, odometry, rng, len(floor) if localises else None)
    assert verified == (30, len(floor))
    assert false == 0
    assert true >= 25


def test_a_loop_closes_that_goes_up_by_a_lift_and_down_by_a_ramp():
    truth = np.concatenate([lap(10)[:1], lift(0, 3), lap(10, 3, ramp_m=-3), lap(10)[:1]])
    rng = np.random.default_rng(0)
    assert visit(truth, with_imu(truth, 0.005, rng), rng) == ((1, 0), (1, 0))
