from dataclasses import replace

import numpy as np
import pytest
from support.rendered import assert_aligned, keyframe

from catslam_ros.config import Config
from catslam_ros.geometry import poses
from catslam_ros.geometry.camera import Camera
from catslam_ros.records.closures import Alignment, Hypothesis
from catslam_ros.records.keyframes import Features
from catslam_ros.verification.methods import VERIFIERS, Verifier
from catslam_ros.verification.verifier import GeometricVerifier

OFFSET = (0.6, -0.4, 0.15)
QUERY = 500
PROBABLE, IMPROBABLE, CHANCE = 3.0, -3.0, -20.0


def verify(*arguments, **options):
    return examined(*arguments, **options)[0]


def examined(log_odds, position=10.0, query=None, calibrated=True, distance_m=5.0):
    """The closure and the reason for none.

    Against keyframes 9 to 11 of the town. The query is by default a revisit of the tenth.
    """
    query = query or replace(keyframe("town", 10, OFFSET), index=QUERY, session=1)
    known = {k.index: k for k in (query, *(keyframe("town", frame) for frame in (9, 10, 11)))}
    if not calibrated:
        rig = (Camera(query.rig[0].width, query.rig[0].height),)
        known = {index: replace(k, rig=rig) for index, k in known.items()}
    verifier = GeometricVerifier(
        Config().updated({"verifier.max_distance_m": distance_m}), known.get
    )
    return verifier.verify(Hypothesis(query.index, position, log_odds)), verifier.reason


@pytest.mark.parametrize("log_odds", [PROBABLE, IMPROBABLE, CHANCE])
def test_a_plain_revisit_is_measured_whatever_its_odds(log_odds):
    found = verify(log_odds)
    assert (found.query, found.match, found.log_odds) == (QUERY, 10, log_odds)
    assert (found.method, found.metric, found.reversed) == ("pnp", True, False)
    assert_aligned(found, OFFSET, within_m=0.15, within_deg=1)


def test_another_place_and_a_distant_one_are_refused():
    elsewhere = replace(keyframe("town", 75), session=1)
    assert examined(PROBABLE, query=elsewhere) == (None, "no pose fits")
    assert examined(CHANCE, query=elsewhere) == (None, "too few matches")
    assert examined(IMPROBABLE, distance_m=0.3) == (None, "too far")


def test_a_vague_pose_is_refused(monkeypatch):
    monkeypatch.setattr("catslam_ros.verification.verifier.MAX_POSITION_SIGMA_M", 1e-4)
    assert examined(IMPROBABLE) == (None, "pose too vague")


@pytest.mark.parametrize("log_odds", [PROBABLE, IMPROBABLE, CHANCE])
@pytest.mark.parametrize("calibrated", [True, False])
def test_a_view_from_down_the_same_corridor_is_refused(monkeypatch, calibrated, log_odds):
    """Frame 100 is 5 m from frame 10 and sees the same walls. Frame 0 is its true revisit."""
    if not calibrated:
        # 19 or 21 matches fit, by OpenCV's release, so the refusal may not rest on their count.
        monkeypatch.setattr("catslam_ros.verification.methods.MIN_CLOSURE_INLIERS", 15)

    def fetch(frame):
        if not 0 <= frame <= 100:
            return None
        seen = keyframe("indoor", frame)
        rig = tuple(Camera(camera.width, camera.height) for camera in seen.rig)
        return seen if calibrated else replace(seen, rig=rig)

    verifier = GeometricVerifier(Config(), fetch)
    assert verifier.verify(Hypothesis(100, 10.0, log_odds)) is None
    assert verifier.verify(Hypothesis(100, 0.0, log_odds)).match == 0


def test_only_a_probable_hypothesis_reaches_the_keyframes_beside_it():
    assert verify(PROBABLE, position=8.0).match == 9
    assert examined(IMPROBABLE, position=8.0) == (None, "not examined")


def test_a_keyframe_that_is_too_far_leads_to_the_nearest():
    assert verify(IMPROBABLE, position=10.0, distance_m=0.5).match == 11


def test_a_place_that_the_robot_has_only_driven_on_from_is_no_closure():
    ahead = keyframe("town", 11).odom_from_base @ poses.from_planar(1, 0, 0)
    query = replace(keyframe("town", 10, OFFSET), index=12, odom_from_base=ahead)
    assert examined(IMPROBABLE, query=query) == (None, "still in view")
    assert verify(IMPROBABLE, query=replace(query, session=1)).match == 10


def test_two_views_say_only_here():
    found = verify(IMPROBABLE, calibrated=False)
    assert (found.match, found.method, found.metric) == (10, "two_view", False)
    np.testing.assert_array_equal(found.match_from_query, np.eye(4))


def without_image(seen):
    return replace(seen, features=Features(), rig=())


class Beacons(Verifier):
    """Another sensor, which always measures the same pose, and may object to any other."""

    method, sensor, needs_check = "icp", "beacons", True

    def __init__(self, offset, objects=False):
        self.pose, self.objects, self.calls = poses.from_planar(*offset), objects, 0

    def measure(self, _pair):
        self.calls += 1
        return Alignment(self.pose, 1e-4 * np.eye(6), 50)

    def contradicts(self, _pair, _found):
        return self.objects


def verifier_with(verifiers, query, blind=()):
    known = {frame: keyframe("town", frame) for frame in range(8, 13)}
    known[QUERY] = replace(query, index=QUERY, session=1)
    known |= {index: without_image(known[index]) for index in blind}
    return GeometricVerifier(Config(), known.get, verifiers)


@pytest.mark.parametrize(
    ("offset", "blind", "method"),
    [(OFFSET, (), "icp"), ((2.6, -0.4, 0.15), (), "pnp"), ((0.6, -0.4, 3), (), "pnp")]
    + [((0.6, -0.4, 3), blind, "icp") for blind in ([QUERY], [10], [10, QUERY])],
)
def test_one_more_verifier_gives_the_closure_unless_an_image_contradicts_it(offset, blind, method):
    verifier = verifier_with([Beacons(offset), *VERIFIERS], keyframe("town", 10, OFFSET), blind)
    assert verifier.verify(Hypothesis(QUERY, 10.0, IMPROBABLE)).method == method


def test_images_of_different_places_spare_another_sensor_its_measurement():
    beacons, seen = Beacons(OFFSET), keyframe("town", 10, OFFSET)
    verifier = verifier_with([beacons, *VERIFIERS], replace(seen, features=Features()))
    assert verifier.verify(Hypothesis(QUERY, 10.0, IMPROBABLE)) is None
    assert not beacons.calls
    assert verifier.reason == "too few matches"


def test_a_pose_that_only_another_sensor_finds_is_refused_for_that_and_the_reason_does_not_linger():
    verifier = verifier_with([Beacons((0.6, -0.4, 3)), *VERIFIERS], keyframe("town", 75))
    assert verifier.verify(Hypothesis(QUERY, 10.0, IMPROBABLE)) is None
    assert verifier.reason == "sensors disagree"
    assert verifier.verify(Hypothesis(QUERY, 10.0, CHANCE)) is None
    assert verifier.reason == "too few matches"


@pytest.mark.parametrize("objects", [False, True])
def test_another_sensor_vetoes_the_camera_only_on_a_single_view(objects):
    verifier = verifier_with([*VERIFIERS, Beacons(OFFSET, objects)], keyframe("town", 10, OFFSET))
    assert verifier.verify(Hypothesis(QUERY, 10.0, IMPROBABLE)).method == "pnp"
    assert (verifier.examine(QUERY, 10, measures=True).closure is None) == objects


def test_keyframes_with_no_image_close_nothing_and_do_not_hinder_their_neighbours():
    query = keyframe("town", 10, OFFSET)
    for blind in [QUERY], range(8, 13):
        verifier = verifier_with(VERIFIERS, query, blind)
        assert verifier.verify(Hypothesis(QUERY, 10.0, PROBABLE)) is None
        assert verifier.examine(QUERY, 10, measures=True).closure is None
    found = verifier_with(VERIFIERS, query, [9, 11]).verify(Hypothesis(QUERY, 10.0, IMPROBABLE))
    assert_aligned(found, OFFSET, within_m=0.15, within_deg=1)
