import numpy as np
import pytest
from support.factories import make_summary
from support.made_clouds import box, cloud_of, corridor

from catslam_ros.geometry import poses
from catslam_ros.mapping.quality import measure, table


def two_passes(residual, drift, session=0):
    """Along one corridor twice, with a long way round between."""
    along = [poses.from_planar(x_m / 2, 0, 0) for x_m in range(-8, 9)]
    path = [(pose, pose) for pose in [*along, poses.from_planar(0, 50, 0)]]
    path += [(drift @ pose, residual @ pose) for pose in along]
    return [
        make_summary(index, odometry, session=session * (index > 17), map_from_base=relaxed)
        for index, (odometry, relaxed) in enumerate(path)
    ]


@pytest.mark.parametrize("cloud", [corridor(), cloud_of(box((-0.5, 0), 3, 0.5))])
def test_known_errors_are_measured(cloud):
    places = two_passes(poses.from_planar(0.2, 0.04, 0), poses.from_planar(0, 2, np.radians(3)))
    found = measure(places, lambda _: cloud)
    assert len(found.after) >= 2
    assert table(found.after)["mean"] == pytest.approx((0, 0.04), abs=0.002)
    angle_deg, offset_m = table(found.before)["mean"]
    assert (angle_deg, offset_m) == (pytest.approx(3, abs=0.01), pytest.approx(2, abs=0.25))


def test_sessions_are_compared_only_after_relaxation():
    found = measure(two_passes(np.eye(4), np.eye(4), session=1), lambda _: corridor())
    assert found.after
    assert not found.before


def test_one_pass_or_no_wall_gives_no_patch():
    places = two_passes(np.eye(4), np.eye(4))
    assert not measure(places[:17], lambda _: corridor()).after
    assert not measure(places, lambda _: cloud_of(box((-0.5, 0), (-3, 3), 0))).after
