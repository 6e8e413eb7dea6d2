import pytest

from catslam_ros.config import Config, descriptions
from catslam_ros.errors import CatslamError
from catslam_ros.odometry.sources import SOURCES, source_of


def test_dotted_and_nested_changes_touch_nothing_else():
    changed = Config().updated({"detector.particles": "77", "ros": {"cameras": ["a"]}, "seed": 3})
    expected = {"detector.particles": 77, "ros.cameras": ["a"], "seed": 3}
    assert changed.flat() == Config().flat() | expected
    assert Config().updated(changed.model_dump()) == changed


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("detector.particle", 50, "did you mean 'detector.particles'"),
        ("detector.particles", 0, "detector.particles cannot be 0"),
        ("detector.particles", 50.5, "cannot be 50.5"),
        ("detector.method", "orb", "'catslam' or 'fabmap'"),
        ("keyframes.spacing_m", "inf", "finite"),
        ("keyframes.spacing_m", float("nan"), "cannot be nan"),
        ("detector.particles", 100_001, "less than or equal to 100000"),
        ("mirror.centre_px", [1], r"be \[1\]: give 2 numbers"),
        ("seed", -1, "seed cannot be -1"),
        ("detector", 5, "no setting 'detector'"),
    ],
)
def test_a_bad_setting_is_named_in_one_line(name, value, message):
    with pytest.raises(CatslamError, match=message) as caught:
        Config().updated({name: value})
    assert "\n" not in str(caught.value)


def test_every_setting_is_described():
    described = dict(descriptions())
    assert described.keys() == Config().flat().keys()
    assert all(described.values())


@pytest.mark.parametrize(
    ("changes", "source", "metric"),
    [
        ({}, "external", True),
        ({"ros.stereo": "stereo"}, "stereo", True),
        ({"ros.stereo": "stereo", "odometry.source": "scanline"}, "scanline", False),
    ],
)
def test_the_odometry_source_is_resolved(changes, source, metric):
    config = Config().updated(changes)
    assert (source_of(config), source_of(config).is_metric) == (SOURCES[source], metric)
