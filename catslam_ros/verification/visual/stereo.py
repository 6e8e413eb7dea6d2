"""A metric pose from two keyframes' stereo landmarks: match, RANSAC, refine in all four images."""

from dataclasses import replace

import numpy as np

from catslam_ros.appearance import hamming
from catslam_ros.appearance.features import pixel_angle_rad
from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry import poses
from catslam_ros.geometry.depth import DepthCamera
from catslam_ros.geometry.stereo import StereoCamera
from catslam_ros.odometry.visual import corners
from catslam_ros.odometry.visual.depth_pair import INVERSE_DEPTH_SIGMA, pair_of
from catslam_ros.records.closures import MAX_TURN_SIGMA_RAD, Alignment
from catslam_ros.records.events import PairFrame
from catslam_ros.records.keyframes import Features, Landmarks
from catslam_ros.verification.visual.bundle import NOISE_PX, Bundle
from catslam_ros.verification.visual.rays import Rays
from catslam_ros.verification.visual.resection import alignment, resect

BORDER_PX = 16
DISPARITY_NOISE_PX = 0.3
MINIMAL_SAMPLE = 3
"""As many matches as it takes to fix a pose. Any so few may fit one by chance."""


def measure(
    camera: StereoCamera, frame: PairFrame, features: Features, keyframe_from_base: Pose
) -> Landmarks:
    """Triangulate the raw left image's `features`. The base is as of the pair's stamp."""
    ideal = camera.rectified
    rays = camera.left.bearings(features.pixels) @ camera.views[0][1].T
    pixels = rays[:, :2] / np.maximum(rays[:, 2:], 1e-3) * ideal.focal_px + ideal.centre_px
    limits = np.array([ideal.width, ideal.height]) - BORDER_PX
    rows = np.flatnonzero(((pixels >= BORDER_PX) & (pixels < limits)).all(axis=1))
    found = corners.start(pair_of(camera, frame), pixels[rows], rows)
    keyframe_from_camera = keyframe_from_base @ ideal.base_from_camera
    baseline_m = camera.baseline_m
    pixel_rad = pixel_angle_rad(ideal)
    if isinstance(camera, DepthCamera):
        # The virtual right eye stands where a match in it is as sure as the depth.
        pixel_rad = pixel_angle_rad(camera.left)
        baseline_m = NOISE_PX * pixel_rad / INVERSE_DEPTH_SIGMA
    return Landmarks(
        points=poses.transform(keyframe_from_camera, found.points(camera)).astype(np.float32),
        descriptors=features.descriptors[found.ids],
        camera_centres=poses.transform(keyframe_from_camera, np.outer([0, 1], [baseline_m, 0, 0])),
        pixel_rad=pixel_rad,
    )


def align(
    query: Landmarks, match: Landmarks, pairs: tuple[Array, Array] | None = None
) -> Alignment | None:
    """`pairs` are matched rows of the two, if they are known."""
    ours, theirs = pairs or hamming.match(query.descriptors, match.descriptors)
    every = np.arange(len(theirs))
    bundle = Bundle(_rays(match, theirs, side=0))
    depths_m = np.linalg.norm(match.points[theirs] - match.camera_centres[0], axis=1)
    bundle.inverse_depths = 1 / depths_m
    bundle.add_observations(0, every, _rays(match, theirs, side=1), DISPARITY_NOISE_PX)
    view = resect(bundle, every, _rays(query, ours, side=0))
    if view is None:
        return None
    agreed = bundle.landmarks_of(view)
    bundle.add_observations(view, agreed, _rays(query, ours[agreed], side=1))
    bundle.adjust((3.0, 2.0, 2.0))
    # A small, flat patch fits a second, tilted pose in one eye. It then fails in the other.
    inliers = bundle.count_seen_twice(view)
    bundle.drop_most_influential(view, MINIMAL_SAMPLE)
    bundle.adjust((2.0, 2.0))
    found = replace(alignment(bundle, view), inliers=inliers)
    is_sure = np.linalg.eigvalsh(found.covariance[3:, 3:])[-1] < MAX_TURN_SIGMA_RAD**2
    return found if is_sure else None


def _rays(landmarks: Landmarks, rows: Array, side: int) -> Rays:
    origins = np.tile(landmarks.camera_centres[side], (len(rows), 1))
    return Rays(origins, landmarks.bearings(side)[rows], landmarks.pixel_rad)
