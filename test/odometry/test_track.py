import numpy as np
import pytest
from scipy.spatial.transform import Rotation, Slerp

from catslam_ros.odometry.track import OdometryTrack

EPOCH_NS = 1_403_715_273_262_142_976
STEP_NS = 100_000_000
ORIGIN = (0, 0, 0, 0, 0, 0, 1)


def random_samples(count=20):
    rows = np.random.default_rng(0).normal(size=(count, 7))
    return [(EPOCH_NS + index * STEP_NS, tuple(row)) for index, row in enumerate(rows)]


def track_of(samples):
    track = OdometryTrack()
    assert all(track.add(*sample) for sample in samples)
    return track


def test_interpolation_agrees_with_scipy():
    samples = random_samples()
    track = track_of(samples)
    rows = np.array([row for _, row in samples])
    times = np.arange(len(rows)) * STEP_NS
    slerp = Slerp(times, Rotation.from_quat(rows[:, 3:]))
    for time in [*times, *np.random.default_rng(1).integers(times[-1], size=100)]:
        pose = track.at(EPOCH_NS + time)
        assert pose[:3, :3] == pytest.approx(slerp(time).as_matrix(), abs=1e-9)
        assert pose[:3, 3] == pytest.approx([np.interp(time, times, x) for x in rows.T[:3]])
    assert list(track.samples()) == samples


def test_a_quaternion_that_changes_sign_is_no_turn():
    track = track_of([(0, ORIGIN), (10, (2, 0, 0, 0, 0, 0, -1))])
    assert track.at(5)[:3] == pytest.approx(np.column_stack([np.eye(3), [1, 0, 0]]))


def test_ends_have_a_millisecond_of_tolerance():
    track = OdometryTrack()
    assert (track.first_ns, track.last_ns, track.at(0)) == (None, None, None)
    track = track_of(random_samples())
    for end, outwards in ((track.first_ns, -1), (track.last_ns, 1)):
        assert np.array_equal(track.at(end + outwards * 1_000_000), track.at(end))
        assert track.at(end + outwards * 1_000_001) is None


@pytest.mark.parametrize(
    "sample",
    [(5, ORIGIN), (4, ORIGIN), (6, (0,) * 7), (6, (np.nan, *ORIGIN[1:])), (6, (np.inf,) * 7)],
)
def test_unusable_samples_are_ignored(sample):
    track = track_of([(5, ORIGIN)])
    assert not track.add(*sample)
    assert (len(track), track.last_ns) == (1, 5)


def test_a_live_track_that_forgets_gives_the_same_bits():
    samples = random_samples()
    whole, live = track_of(samples), track_of(samples[:1])
    for stamp_ns, row in samples[1:]:
        live.add(stamp_ns, row)
        query_ns = stamp_ns - 33_333_333
        live.forget_before(query_ns)
        assert len(live) == 2
        assert np.array_equal(live.at(query_ns), whole.at(query_ns))
