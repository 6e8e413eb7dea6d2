from dataclasses import replace

import numpy as np
import pytest
from support.made_streets import CLASSES, FOLIAGE, WALL, street

from catslam_ros.errors import CatslamError
from catslam_ros.mapping.labels.model import BUILT_IN, labels_of
from catslam_ros.sources.datasets.labelled import cloud_files, read_example

svm = pytest.importorskip("sklearn.svm")
training = pytest.importorskip("catslam_ros.mapping.labels.training")


def test_a_bank_is_scikit_learns_svm_with_the_true_posterior():
    rng, labels = np.random.default_rng(0), np.tile([1, 2], 400)
    features = (rng.normal(size=800) + 2 * labels - 3)[:, None].astype(np.float32)
    samples = training.Samples(features, labels, labels, labels, rng.integers(5, size=800), labels)
    bank = training.fit_bank(samples, 2.0, 1.0)
    x = np.linspace(-1.5, 1.5, 13)[:, None]
    log_odds = bank.log_odds(x)[:, 1]
    oracle = svm.SVC(gamma=1 / (2 * features.std()) ** 2).fit(features, labels)
    assert np.corrcoef(log_odds, oracle.decision_function(x))[0, 1] > 0.9999
    # Unit Gaussians at -1 and 1 have log odds of 2 x.
    assert 1 / (1 + np.exp(-log_odds)) == pytest.approx(1 / (1 + np.exp(-2 * x[:, 0])), abs=0.1)


def test_the_ground_test_finds_both_thresholds():
    heights_m, tilts = np.random.default_rng(0).random((2, 5000))
    found = training.ground_test(heights_m, tilts, (heights_m < 0.3) & (tilts < 0.6))
    assert found == pytest.approx((0.3, 0.6))


def test_no_class_need_be_ground():
    cloud, labels = street(0)
    labels = np.where(labels >= WALL, labels - 2, 0)
    model = training.train([(replace(cloud, colours=cloud.colours[:0]), labels)], CLASSES[2:])
    assert np.mean((model.label(cloud) == labels)[labels > 0]) > 0.95


def test_missing_classes_are_named():
    cloud, labels = street(0)
    with pytest.raises(CatslamError, match="too few points are labelled 'foliage'"):
        training.train([(cloud, labels * (labels != FOLIAGE))], CLASSES)
    with pytest.raises(CatslamError, match="no point has the id"):
        training.train([(cloud, 0 * labels)], CLASSES)


def test_one_real_scan_teaches_the_other_three(data):
    classes, folder = BUILT_IN["semantickitti"], data / "semantickitti"
    files = cloud_files(folder / "00") + cloud_files(folder / "08")
    first, *others = ((cloud, labels_of(ids, classes)) for cloud, ids in map(read_example, files))
    model = training.train([first], classes)
    assert len(others) == 3
    for cloud, truth in others:
        assert np.mean((model.label(cloud) == truth)[truth > 0]) > 0.8
