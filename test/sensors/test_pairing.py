import numpy as np
import pytest

from catslam_ros.sensors.pairing import TOLERANCE_NS, Pairer, find_groups

MS = 10**6


@pytest.mark.parametrize("cameras", [2, 5])
def test_any_order_of_arrival_gives_the_groups_of_a_recording(cameras):
    rng = np.random.default_rng(cameras)
    shots = [
        {f: int(50 * f + rng.integers(7)) * MS for f in range(400) if rng.random() < 0.9}
        for _ in range(cameras)
    ]
    whole = ([shot[f] for shot in shots] for f in range(400) if all(f in s for s in shots))
    expected = [group for group in whole if np.ptp(group) < TOLERANCE_NS]
    assert 50 < len(expected) < 350

    arrivals = sorted(
        (stamp_ns + (rng.uniform(0, 40) + 60 * camera) * MS, camera, stamp_ns)
        for camera, shot in enumerate(shots)
        for stamp_ns in shot.values()
    )
    pairer = Pairer([str(camera) for camera in range(cameras)])
    live = [list(g) for _, camera, ns in arrivals if (g := pairer.add(camera, ns, ns))]
    streams = [list(shot.values()) for shot in shots]
    recorded = [np.take(s, rows) for s, rows in zip(streams, find_groups(streams), strict=True)]
    assert live == np.transpose(recorded).tolist() == expected
    last_ns = expected[-1][0]
    unpaired = sum(stamp_ns <= last_ns for stamp_ns in streams[0]) - len(expected)
    assert pairer.dropped["images on 0 with no partner"] == unpaired


def test_pairing_goes_on_after_a_loop_with_its_queue_full_of_strays():
    pairer = Pairer(["left", "right"], 4)
    for ms in range(9000, 9500, 50):
        pairer.add(0, ms * MS, ms)
    for ms in 0, 50:
        assert not pairer.add(0, ms * MS, ms)
        assert pairer.add(1, (ms + 2) * MS, ms) == (ms, ms)
