"""The order in which the odometry takes its input."""

from dataclasses import replace

import numpy as np
import pytest

from catslam_ros.geometry.clouds import Scan
from catslam_ros.records.events import DepthFrame, ImuSample, OdometrySample
from catslam_ros.sensors.sequencer import Guide, Sequencer

MS, UPRIGHT = 10**6, (0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 1.0)


def streams():
    return [
        [OdometrySample(ms * MS, UPRIGHT) for ms in range(0, 3000, 20)],
        [ImuSample(ms * MS, "imu", UPRIGHT, (0, 0, 0), (0, 0, 9.8)) for ms in range(0, 3000, 5)],
        [DepthFrame(ms * MS, None, None) for ms in range(100, 2900, 100)],
        [Scan(ms * MS, "scan", UPRIGHT, np.ones((1, 3), "f4")) for ms in range(100, 2900, 150)],
    ]


def released(events, sequencer):
    """Each measurement, and whether both guides had then reached it."""
    reached, items = {}, []
    for event in events:
        for item in sequencer.add(event):
            if isinstance(item, Guide):
                reached[type(item)] = item.stamp_ns
            elif not isinstance(item, int):
                items.append((item, min(reached.values()) >= item.stamp_ns))
    return items


@pytest.mark.parametrize("seed", range(5))
def test_the_order_of_arrival_changes_nothing(seed):
    rng, queues = np.random.default_rng(seed), streams()
    expected = sorted(queues[2] + queues[3], key=lambda each: each.stamp_ns)
    events = [queue.pop(0) for queue in queues]
    turns = rng.permutation([index for index, queue in enumerate(queues) for _ in queue])
    events += [queues[index].pop(0) for index in turns]
    items = released(events, Sequencer(True, True, is_patient=True))
    assert [item for item, _ in items] == expected
    assert all(is_covered for _, is_covered in items)


def test_a_patient_one_gives_up_on_a_dead_imu_only_when_hurried_and_then_for_good():
    wheels, imu, pairs, _ = streams()
    sequencer = Sequencer(False, True, is_patient=True)
    assert len(released(wheels + imu[:100] + pairs[:20], sequencer)) == 4
    assert list(sequencer.hurry()) == pairs[4:20]
    assert list(sequencer.add(pairs[20])) == [pairs[20]]


@pytest.mark.parametrize(("lead_ms", "pairs"), [(600, 22), (100_000, 0)])
def test_a_camera_whose_clock_is_ahead_does_not_shut_the_laser_out(lead_ms, pairs):
    wheels, _, frames, scans = streams()
    events = sorted(wheels + scans + frames, key=lambda each: each.stamp_ns)
    events = [replace(e, stamp_ns=e.stamp_ns + lead_ms * MS) if e in frames else e for e in events]
    sequencer = Sequencer(True, True)
    items = [item for item, _ in released(events, sequencer)]
    assert [item for item in items if isinstance(item, Scan)] == scans
    assert len(items) - len(scans) == pairs
    assert any("ahead" in why for why in sequencer.dropped) == (not pairs)
