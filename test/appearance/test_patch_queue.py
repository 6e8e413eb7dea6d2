import threading
import time

import numpy as np
import pytest
from support.factories import make_keyframe
from support.made_patches import patches

from catslam_ros.appearance import patch_queue
from catslam_ros.appearance.patch_queue import PatchQueue
from catslam_ros.records.events import Frame
from catslam_ros.records.keyframes import Features
from catslam_ros.records.stages import DescribedFrame

SEEN = Features(np.zeros((1, 2)), np.zeros(1, np.uint8), np.zeros((1, 32), np.uint8))


class SlowModel:
    """Takes as long as the test likes."""

    def __init__(self, cpu_s=0.0):
        self.go, self.masks, self._cpu_s = threading.Event(), [], cpu_s

    def extract(self, _images, masks):
        assert self.go.wait(30)
        end = time.thread_time() + self._cpu_s
        while time.thread_time() < end:
            pass
        self.masks = masks
        return patches(0)


def add(queue, index, cameras=1):
    keyframe = make_keyframe(index, features=SEEN)
    images = (np.zeros((48, 64), np.uint8),) * cameras
    queue.add(DescribedFrame(index, np.eye(4), keyframe), Frame(index, images))


def drain(queue, count):
    frames, deadline = [], time.monotonic() + 30
    while len(frames) < count and time.monotonic() < deadline:
        frames += queue.ready()
        time.sleep(0.002)
    return [(frame.keyframe.index, bool(frame.keyframe.patches)) for frame in frames]


@pytest.fixture
def patient(monkeypatch):
    monkeypatch.setattr(patch_queue, "MAX_WAIT_S", 30)


@pytest.mark.usefixtures("patient")
def test_a_busy_model_sheds_keyframes_in_order_and_says_so(caplog):
    model = SlowModel()
    queue = PatchQueue(model, is_live=True)
    for index in range(4):
        add(queue, index)
    assert not list(queue.ready())
    model.go.set()
    assert drain(queue, 4) == [(0, True), (1, True), (2, False), (3, False)]
    assert "shed 2 of 4 keyframes" in caplog.text


def test_a_keyframe_does_not_wait_for_a_model_that_is_stuck(monkeypatch):
    monkeypatch.setattr(patch_queue, "MAX_WAIT_S", 0.05)
    model = SlowModel()
    queue = PatchQueue(model, is_live=True)
    add(queue, 0)
    assert drain(queue, 1) == [(0, False)]
    model.go.set()


@pytest.mark.usefixtures("patient")
@pytest.mark.parametrize("is_live", [True, False])
def test_only_on_a_robot_is_the_model_held_to_its_share_of_the_cpu(monkeypatch, is_live):
    monkeypatch.setattr(patch_queue, "MAX_SHARE", 0.0)
    monkeypatch.setattr(patch_queue, "BURST_S", 0.03)
    model = SlowModel(cpu_s=0.02)
    model.go.set()
    queue, got = PatchQueue(model, is_live), []
    for index in range(3):
        add(queue, index)
        got += drain(queue, 1)
    assert got == [(0, True), (1, True), (2, not is_live)]


def test_the_model_wakes_its_owner():
    model, woken = SlowModel(), threading.Event()
    model.go.set()
    queue = PatchQueue(model, is_live=True, wake=woken.set)
    add(queue, 0)
    assert woken.wait(30)
    assert [bool(frame.keyframe.patches) for frame in queue.ready()] == [True]


@pytest.mark.parametrize("is_live", [True, False])
def test_a_keyframe_with_no_image_passes_at_once_and_is_not_shed(is_live):
    queue = PatchQueue(SlowModel(), is_live)
    add(queue, 0, cameras=0)
    assert ([frame.keyframe.patches for frame in queue.ready()], queue.shed) == ([None], 0)


def test_a_camera_with_no_features_is_hidden():
    model = SlowModel()
    model.go.set()
    add(PatchQueue(model, is_live=False), 0, cameras=2)
    assert model.masks[0] is None
    assert model.masks[1].all()


@pytest.mark.parametrize(
    ("fields", "grey", "modelled"),
    [
        ({"overlap": 1}, 120, [True, False, True, False]),
        ({"overlap": 0}, 120, [True] * 4),
        ({"overlap": 1}, 30, [True] * 4),
        ({"overlap": 1, "motion": "steps"}, 120, [True] * 4),
    ],
)
def test_every_second_of_alike_bright_metric_keyframes_is_spared_the_model(fields, grey, modelled):
    queue = PatchQueue(model := SlowModel(), is_live=False)
    model.go.set()
    for index in range(4):
        frame = DescribedFrame(index, np.eye(4), make_keyframe(index, features=SEEN, **fields))
        queue.add(frame, Frame(index, (np.full((48, 64), grey, np.uint8),)))
    assert [has_patches for _, has_patches in drain(queue, 4)] == modelled
    assert not queue.shed
