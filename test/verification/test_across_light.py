"""The verifier on a rendered street by day and by night, with the model's own patch pairs."""

from dataclasses import replace

import numpy as np
import pytest
from support.rendered import assert_aligned, drive, keyframe, true_pose

from catslam_ros.appearance.features import FeatureExtractor
from catslam_ros.appearance.patch_matching import PatchStatistics, compare
from catslam_ros.appearance.patches import shrink
from catslam_ros.config import Config
from catslam_ros.geometry import poses
from catslam_ros.geometry.camera import Camera
from catslam_ros.records.closures import Appearance, Hypothesis, PatchMatch
from catslam_ros.records.keyframes import Features
from catslam_ros.storage.model_file import load_model
from catslam_ros.verification.verifier import GeometricVerifier
from catslam_ros.verification.visual.guided import Guide

OFFSET, NIGHT_S, QUERY = (0.3, -0.2, 0.05), 1000.0, 500


@pytest.fixture(scope="module")
def scene(model):
    """Keyframes by index, of which the query is frame 10 by night, and its patch pairs with 10."""
    extractor, world = load_model(Config().updated({"detector.model": str(model)})), drive("night")
    statistics, known = PatchStatistics(), {}

    def seen(base, pose, time_s):
        images = [world.world.image(world.rig[0], pose, time_s, base.index)]
        features = FeatureExtractor(800).extract(images)
        return replace(base, features=features, patches=extractor.extract(shrink(images)))

    for frame in (9, 10, 11, *range(30, 130, 20)):
        known[frame] = seen(keyframe("night", frame), true_pose("night", frame), 0.0)
        statistics.add(known[frame].patches)
    query = replace(known[10], index=QUERY, session=1)
    known[QUERY] = seen(query, true_pose("night", 10, OFFSET), NIGHT_S)
    ours, theirs = known[QUERY].patches, known[10].patches
    found = compare(statistics.centred(ours), ours.grids, statistics.centred(theirs), theirs.grids)
    return known, found.pairs


def verify(known, patch_match, lead_nats=3.0):
    hypothesis = Hypothesis(QUERY, 10.0, lead_nats, lead_nats=lead_nats, patch_match=patch_match)
    return GeometricVerifier(Config(), known.get).verify(hypothesis)


def blind(known):
    """The query's corners match nothing, as in real darkness."""
    features = known[QUERY].features
    noise = np.random.default_rng(0).integers(0, 256, features.descriptors.shape, np.uint8)
    return {**known, QUERY: replace(known[QUERY], features=replace(features, descriptors=noise))}


def with_decoys(known):
    """The query also has each of the match's corners, exactly, at some other place in its image."""
    own, others = known[QUERY].features, known[10].features
    elsewhere = np.random.default_rng(0).permutation(others.pixels)
    features = Features(
        pixels=np.vstack([own.pixels, elsewhere]),
        cameras=np.concatenate([own.cameras, others.cameras]),
        descriptors=np.vstack([own.descriptors, others.descriptors]),
    )
    return {**known, QUERY: replace(known[QUERY], features=features)}


def test_the_patches_give_the_turn(scene):
    known, pairs = scene
    assert Guide(known[QUERY], known[10], pairs).turn_rad == pytest.approx(OFFSET[2], abs=0.05)


def test_patches_that_were_turned_level_keep_their_bearings(scene):
    known, pairs = scene
    query = known[QUERY]
    (camera,) = query.rig
    mount = camera.base_from_camera @ poses.from_planar(0, 0, np.radians(30))
    rig = (replace(camera, mount=tuple(poses.to_xyz_quat(mount))),)
    level = Guide(query, known[10], pairs)
    turned = Guide(replace(query, rig=rig, rolls_deg=(-30.0,)), known[10], pairs)
    assert turned.parallax_rad == pytest.approx(level.parallax_rad, abs=1e-3)


def test_guided_corners_give_a_metric_pose_where_a_search_of_the_whole_image_fails(scene):
    known, pairs = with_decoys(scene[0]), scene[1]
    assert verify(known, None, lead_nats=0.5) is None
    found = verify(known, PatchMatch(10, pairs, 6.0), lead_nats=0.5)
    assert (found.match, found.method, found.metric) == (10, "pnp", True)
    assert_aligned(found, OFFSET, within_m=0.15, within_deg=1)


def test_where_no_corners_match_the_closure_says_that_it_is_not_metric(scene):
    known, pairs = blind(scene[0]), scene[1]
    assert verify(known, None) is None
    found = verify(known, PatchMatch(10, pairs, 6.0))
    assert (found.match, found.method, found.metric) == (10, "patches", False)
    np.testing.assert_array_equal(found.match_from_query, np.eye(4))
    assert verify(known, PatchMatch(10, pairs[:9], 6.0)) is None


def test_where_a_pose_could_be_measured_patches_stand_in_only_if_their_path_leads(scene):
    known, seen = blind(scene[0]), PatchMatch(10, scene[1], 6.0)
    assert verify(known, seen, lead_nats=1.0) is None
    assert verify(known, seen, lead_nats=1.5).appearance == Appearance(1.5, 0.0, 1.5)


def test_where_none_could_a_view_above_chance_is_offered_while_the_lead_grows(scene):
    rig = (Camera(scene[0][10].rig[0].width, scene[0][10].rig[0].height),)
    known = {index: replace(k, rig=rig) for index, k in blind(scene[0]).items()}
    assert verify(known, PatchMatch(10, scene[1], 2.0), lead_nats=-3.0).method == "patches"
    assert verify(known, PatchMatch(10, scene[1], -1.0), lead_nats=-3.0) is None
