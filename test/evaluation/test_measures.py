import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support.made_maps import laps

from catslam_ros.evaluation.measures import (
    ate_m,
    closure_figures,
    detector_figures,
    precision_recall,
)
from catslam_ros.evaluation.revisits import PoseJudge
from catslam_ros.geometry.poses import compose
from catslam_ros.records.closures import Hypothesis


def test_a_tie_with_a_false_match_is_not_perfect_precision():
    guesses = [(150, 50, 9), (151, 51, 7), (152, 10, 7), (153, 53, 1), (154, 153, 20)]
    curve = precision_recall([Hypothesis(*guess) for guess in guesses], PoseJudge(laps()))
    assert curve.log_odds.tolist() == [9, 7, 1]
    assert curve.precision == pytest.approx([1, 2 / 3, 3 / 4])
    assert curve.recall == pytest.approx(np.array([1, 2, 3]) / 102)
    assert (curve.recall_at(1), curve.recall_at(0.7)) == (1 / 102, 3 / 102)


def test_nothing_found_differs_from_nothing_to_find():
    assert detector_figures([], PoseJudge(laps()))["recall_at_100_precision"] == 0
    assert detector_figures([], PoseJudge(laps(50)))["recall_at_100_precision"] is None
    assert closure_figures([], PoseJudge(laps()))["closure_precision"] is None


def test_ate_agrees_with_scipy():
    rng = np.random.default_rng(0)
    true = rng.normal(0, 20, (200, 3))
    ours = Rotation.from_rotvec([1, 2, 0.5]).apply(true + rng.normal(0, 1, true.shape)) + 70
    a, b = true[1:] - true[1:].mean(0), ours[1:] - ours[1:].mean(0)
    true[0] = np.nan
    paths = (compose(np.tile(np.eye(3), (200, 1, 1)), positions) for positions in (ours, true))
    assert ate_m(*paths) == pytest.approx(Rotation.align_vectors(a, b)[1] / np.sqrt(199))
