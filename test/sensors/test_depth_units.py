import numpy as np
import pytest

from catslam_ros.sensors.depth_units import EMPTY_IMAGES, DepthUnits, once


def converted(value, kind, unit_m=0.0, images=1):
    said = []
    units = DepthUnits("/depth", unit_m, once(said.append))
    depths_m = [units.in_metres(np.full((16, 16), value, kind)) for _ in range(images)][-1]
    assert depths_m.dtype == np.float32
    return float(depths_m[0, 0]), said


@pytest.mark.parametrize(
    "given", [(1500, "u2"), (1.5, "f4"), (1.5, "f8"), (15000, "u2", 1e-4), (1500, "f4", 1e-3)]
)
def test_integers_are_millimetres_and_floats_metres_unless_a_unit_is_set(given):
    assert converted(*given) == (pytest.approx(1.5), [])


@pytest.mark.parametrize("value", [0, np.nan, np.inf, -np.inf, -1])
def test_unknown_depth_is_zero_and_is_named_once_it_lasts(value):
    assert converted(value, "f4", images=EMPTY_IMAGES - 1) == (0, [])
    _, (text,) = converted(value, "f4", images=2 * EMPTY_IMAGES)
    assert "/depth is all zero" in text


@pytest.mark.parametrize(("value", "kind", "fix"), [(1500, "f4", "0.001"), (2, "u2", "1")])
def test_the_wrong_unit_is_not_used_and_the_right_one_is_named(value, kind, fix):
    depth_m, (text,) = converted(value, kind, images=3)
    assert depth_m == 0
    assert "set depth_unit_m" in text
    assert text.endswith(f" is {fix}")
