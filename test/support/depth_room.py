"""A small depth camera in a papered or a bare room, with noisy depth and motion blur."""

from functools import cache

import numpy as np

from catslam_ros.geometry import poses
from catslam_ros.geometry.camera import Camera
from catslam_ros.geometry.depth import DepthCamera
from support.papered_room import PaperedRoom, blotches

LENS = Camera(192, 144, "pinhole", (150.0, 150.0), (95.5, 71.5))
CAMERA = DepthCamera(LENS, LENS)
REACH_M = 2.0, 1.5, 1.0
PERIOD_NS = 100_000_000
_paper = cache(blotches)


def room(is_bare=False, reach_m=REACH_M):
    return PaperedRoom(np.full((1500, 1500), 128, "f4") if is_bare else _paper(), reach_m)


def image(scene, motion_at, step, exposure_steps=0.0):
    """`motion_at` gives the base's six coordinates at any step, whole or not."""
    moments = step + exposure_steps * np.linspace(-0.5, 0.5, 7 if exposure_steps else 1)
    seen = [scene.image(LENS, poses.from_motion(motion_at(moment))) for moment in moments]
    return np.mean(seen, axis=0).round().astype(np.uint8)


def depth(scene, motion_at, step):
    exact_m = scene.depths_m(LENS, poses.from_motion(motion_at(step)))
    noise = np.random.default_rng(round(100 * abs(step))).normal(0, 0.002, exact_m.shape)
    return (1 / (1 / exact_m + noise)).astype("f4")
