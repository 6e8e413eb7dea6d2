"""Each driver's PointCloud2, laid out as its source lays it out."""

from types import SimpleNamespace

import numpy as np
import pytest

from catslam_ros.sensors.kinds.kind import Reading
from catslam_ros.sensors.kinds.lasers import LASER

STAMP_NS = 1_700_000_000_123_456_789
SINCE_S = np.array([0.05, 0.0, 0.099_991, 0.025])
DATATYPES = {"<u4": 6, "<f4": 7, "<f8": 8}


def times_s(name, kind, offset, values, xs=1.0):
    fields = {"x": ("<f4", 0), "y": ("<f4", 4), "z": ("<f4", 8), name: (kind, offset)}
    rows = np.zeros(len(values), np.dtype(fields))
    rows["x"], rows[name] = xs, values
    described = [
        SimpleNamespace(name=n, datatype=DATATYPES[k], offset=at) for n, (k, at) in fields.items()
    ]
    message = SimpleNamespace(
        fields=described, height=1, width=len(rows), is_bigendian=False, data=rows.tobytes(),
        point_step=rows.itemsize, row_step=rows.nbytes,
    )  # fmt: skip
    return LASER.decode(Reading("lidar", [message], [STAMP_NS])).times_s


DRIVERS = {
    "Velodyne": ("time", "<f4", 18, SINCE_S - 0.1, -0.1),
    "Ouster": ("t", "<u4", 20, np.rint(1e9 * SINCE_S), 0),
    "Livox": ("timestamp", "<f8", 18, STAMP_NS + 1e9 * SINCE_S, 0),
    "Livox, since it was switched on": ("timestamp", "<f8", 18, 1e9 * (35 + SINCE_S), 0),
    "Hesai": ("timestamp", "<f8", 18, STAMP_NS / 1e9 + SINCE_S, 0),
    "Hesai, on its own clock": ("timestamp", "<f8", 18, 1.5e9 + SINCE_S, 0),
    "RoboSense, stamped at the end": ("timestamp", "<f8", 24, STAMP_NS / 1e9 + SINCE_S - 0.1, -0.1),
}


@pytest.mark.parametrize("driver", DRIVERS)
def test_times_are_right_to_a_microsecond(driver):
    *layout, start_s = DRIVERS[driver]
    assert times_s(*layout) == pytest.approx(start_s + SINCE_S, abs=1e-6)


@pytest.mark.parametrize("unset", [0.0, np.nan])
@pytest.mark.parametrize("missing", [0.0, np.nan])
def test_a_point_with_no_return_may_have_any_time(unset, missing):
    found = times_s("timestamp", "<f8", 16, [unset, *1.5e9 + SINCE_S], [missing, 1, 1, 1, 1])
    assert found[1:] == pytest.approx(SINCE_S, abs=1e-6)
    assert 0 <= found[0] < 0.1


@pytest.mark.parametrize(
    "layout",
    [
        ("time", "<f4", 16, 1e3 * SINCE_S),
        ("t", "<u4", 16, [0, 4e9]),
        ("timestamp", "<f8", 16, [0, 1.5e9, 1.5e9]),
        ("timestamp", "<f8", 16, [np.nan, np.inf]),
        ("timestamp", "<f8", 16, []),
    ],
)
def test_what_cannot_be_times_is_left_out(layout):
    assert not len(times_s(*layout))
