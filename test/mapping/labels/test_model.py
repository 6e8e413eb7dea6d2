from dataclasses import replace

import numpy as np
import pytest
from support.made_streets import PAVED, WALL, street, street_model

from catslam_ros.geometry.clouds import Cloud
from catslam_ros.mapping.labels.features import describe
from catslam_ros.mapping.labels.model import Bank, LabelModel


def test_colour_tells_grass_from_paving_and_shape_does_the_rest():
    cloud, truth = street(1)
    assert np.mean(street_model().label(cloud) == truth) > 0.95
    found = street_model().label(Cloud(cloud.points))
    assert np.mean(np.maximum(found, PAVED) == np.maximum(truth, PAVED)) > 0.95


def test_a_far_origin_changes_nothing():
    cloud = street(1)[0]
    far = replace(cloud, points=cloud.points + np.array([600_000, 5_000_000, 100]))
    assert np.mean(street_model().label(far) == street_model().label(cloud)) > 0.999


def test_reflectance_in_another_unit_is_left_out(caplog):
    cloud = street(1)[0]
    found = street_model().label(replace(cloud, reflectance=255 * cloud.reflectance))
    without = street_model().label(replace(cloud, reflectance=cloud.reflectance[:0]))
    np.testing.assert_array_equal(found, without)
    assert "not on the scale" in caplog.text


@pytest.mark.parametrize("count", [0, 29, 30, 500])
def test_degenerate_clouds(count):
    for points in np.zeros((count, 3)), np.outer(np.arange(count), [0.1, 0, 0]):
        assert (street_model().label(Cloud(points)) > 0).tolist() == [count >= 30] * count


def test_the_majority_outvotes_a_surer_minority():
    seen = describe(Cloud(street(1)[0].points))
    features = seen.features[:5].copy()
    features[:, :22] = np.array([0, 0, 9, 9, 9])[:, None]
    zeros, ones = np.zeros(22, np.float32), np.ones(22, np.float32)
    bank = Bank(np.uint8([1, WALL]), zeros, ones, zeros[None], np.float32([[50, 0]]), [-9, -1])
    model = LabelModel(tuple("abc"), np.zeros((3, 3)), 0.2, 0.5, 0, {(False, 1): bank})
    five = replace(seen, features=features, heights_m=np.ones(5), tilts=np.ones(5))
    assert model.classify(replace(five, superpixels=np.arange(5))).tolist() == [1, 1, 3, 3, 3]
    assert model.classify(replace(five, superpixels=np.zeros(5, int))).tolist() == [3] * 5
