"""A run in one process names the faults that the nodes name."""

from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pytest
from support.made_decks import clutter, noisy, panned

from catslam_ros.config import Config
from catslam_ros.geometry.camera import LOOKING_FORWARD, Camera
from catslam_ros.geometry.depth import DepthCamera
from catslam_ros.geometry.stereo import StereoCamera
from catslam_ros.pipeline.loop_detector import LoopDetector
from catslam_ros.pipeline.slam import Sensing, Slam
from catslam_ros.records.closures import ClosureUpdate
from catslam_ros.records.events import DepthFrame, Frame, OdometrySample, Sensors, StereoFrame
from catslam_ros.storage.vocabulary_file import read_vocabulary

LENS = Camera(320, 240, "pinhole", (250, 250), (159.5, 119.5))
STEREO = StereoCamera(LENS, replace(LENS, mount=(0, -0.2, 0, *LOOKING_FORWARD[3:])))
BLACK, WHITE, TICK_NS = np.zeros((240, 320), np.uint8), np.full((240, 320), 255, np.uint8), 10**8


@pytest.fixture
def said(caplog):
    def run(sensors, events):
        source = "stereo" if sensors.stereo else "steps"
        config = Config().updated({"odometry.source": source, "detector.model": "off"})
        sensing = Sensing(config, read_vocabulary(), sensors)
        for event in events:
            list(sensing.add(event))
        list(sensing.flush())
        sensing.log_losses()
        return caplog.text

    return run


def wall(step, right=False):
    return noisy(clutter(240, 2400)[:, 5 * step + 20 * right :][:, :320], step)


def pairs(lefts, rights, wheels=False, kind=StereoFrame):
    for step, sides in enumerate(zip(lefts, rights, strict=True)):
        if wheels:
            yield OdometrySample(step * TICK_NS, (0, -0.05 * step, 0, 0, 0, 0, 1))
        pair = kind(step * TICK_NS, *sides)
        yield from (pair, pair.left_frame())


@pytest.mark.parametrize(
    ("fault", "image"),
    [
        ("black", BLACK),
        ("saturated", WHITE),
        ("only noise", noisy(BLACK + 60, 0)),
        ("frozen", panned(1)),
    ],
)
def test_useless_images_are_named_once_and_counted(said, fault, image):
    seconds = [panned(0), panned(1), image, image, image, panned(5)]
    frames = [Frame(n * TICK_NS, (panned(n), second)) for n, second in enumerate(seconds)]
    text = said(Sensors((LENS, LENS)), frames)
    assert text.count(f"the images of camera 1 are {fault}; ") == 1
    assert f"3 of the 6 images of camera 1 were {fault}" in text
    assert "camera 0" not in text


def test_a_slow_cameras_image_may_serve_twice(said):
    frames = [
        Frame(n * TICK_NS, (panned(n), panned(n // 2)), lags_ns=(0, -(n % 2) * TICK_NS))
        for n in range(4)
    ]
    assert not said(Sensors((LENS, LENS)), frames)


def test_a_sound_pair_gets_no_warning(said):
    steps = range(4)
    assert not said(Sensors((LENS,), STEREO), pairs(map(wall, steps), (wall(n, 1) for n in steps)))


def test_exchanged_sides_are_named(said):
    steps = range(4)
    text = said(Sensors((LENS,), STEREO), pairs((wall(n, 1) for n in steps), map(wall, steps)))
    assert "disparities are negative" in text


@pytest.mark.parametrize(("wheels", "doing"), [(False, "coasting"), (True, "wheels bridge")])
def test_a_covered_pair_is_named_with_what_the_odometry_did(said, wheels, doing):
    lefts, rights = ([wall(0, side), wall(1, side), BLACK, BLACK] for side in (0, 1))
    text = said(Sensors((LENS,), STEREO), pairs(lefts, rights, wheels))
    assert all(f"of the {side} camera are black" in text for side in ("left", "right"))
    assert (
        f"in 2 frames, stereo odometry was lost: too few corners can be followed; {doing}" in text
    )


def test_a_scale_that_is_only_assumed_is_named(said):
    sensors = Sensors((LENS,), DepthCamera(LENS, LENS))
    no_depth = [np.zeros((240, 320), np.float32)] * 12
    text = said(sensors, pairs(map(wall, range(12)), no_depth, kind=DepthFrame))
    assert "the scale is only assumed" in text
    assert "black" not in text


def test_a_withdrawal_is_named(caplog, monkeypatch):
    slam = Slam(Config().updated({"odometry.source": "steps"}), read_vocabulary(), Sensors((LENS,)))
    process, false = slam.pose_graph.process, Mock(method="stereo")

    def withdrawing(frame):
        ack = process(frame)
        return replace(ack, result=replace(ack.result, closures=ClosureUpdate(withdrawn=(false,))))

    monkeypatch.setattr(slam.pose_graph, "process", withdrawing)
    monkeypatch.setattr(LoopDetector, "feed_back", Mock())
    slam.add(Frame(0, (panned(0),)))
    slam.close()
    assert "withdrew 1 closures" in caplog.text
