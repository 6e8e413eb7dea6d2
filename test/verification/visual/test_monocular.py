from dataclasses import replace

import numpy as np
import pytest
from support.rendered import assert_aligned, keyframe, pairs

from catslam_ros.config import OdometryConfig
from catslam_ros.records.keyframes import Features
from catslam_ros.verification.methods import MIN_CLOSURE_INLIERS
from catslam_ros.verification.visual import monocular


def align_among(query, match, others):
    """The query is of another session, and has no keyframes before it."""
    query, fetch = replace(query, session=1), {other.index: other for other in others}.get
    return monocular.align(query, match, pairs(query, match), fetch, OdometryConfig())


def align(query, scenario, frame):
    others = [keyframe(scenario, frame + k) for k in (-1, 1)]
    return align_among(query, keyframe(scenario, frame), others)


@pytest.mark.parametrize("frame", [10, 30])
@pytest.mark.parametrize(
    ("scenario", "offset"),
    [
        ("town", (0.6, -0.4, 0.15)),
        ("indoor", (0.2, 0.2, 0.1)),
        ("indoor", (0.2, -0.2, np.pi)),
        ("campus", (0.5, 0.5, -0.2)),
        ("campus", (-0.4, 0.5, np.pi)),
    ],
)
def test_a_revisit_is_measured_whichever_way_it_faces(scenario, offset, frame):
    found = align(keyframe(scenario, frame, offset), scenario, frame)
    assert found.inliers >= MIN_CLOSURE_INLIERS
    assert_aligned(found, offset, within_m=0.15, within_deg=1)


@pytest.mark.parametrize("scenario", ["town", "indoor", "campus"])
def test_other_places_are_refused(scenario):
    for other in (75, 100):
        found = align(keyframe(scenario, other), scenario, 10)
        assert found is None or found.inliers < MIN_CLOSURE_INLIERS


def test_blank_keyframes_and_lone_ones_measure_nothing():
    match = keyframe("town", 10)
    blank = replace(keyframe("town", 11), features=Features())
    assert align(blank, "town", 10) is None
    assert align_among(match, blank, [match]) is None
    for others in ([], [blank], [replace(match, index=11)]):
        assert align_among(match, match, others) is None
