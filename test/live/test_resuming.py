"""The detector and the verifier round a real map server, through restarts and with no ROS."""

import time
from contextlib import closing
from dataclasses import replace

import pytest
from support.made_frames import frame_at
from support.made_places import WORDS
from support.paths import FORMATS

from catslam_ros.config import Config
from catslam_ros.errors import CatslamError
from catslam_ros.live.map_server import MapServer
from catslam_ros.live.resuming_detector import ResumingDetector
from catslam_ros.live.resuming_verifier import ResumingVerifier
from catslam_ros.records.closures import Hypothesis
from catslam_ros.storage.vocabulary_file import read_vocabulary

DEPTH = 20


@pytest.fixture
def server(tmp_path):
    with closing(MapServer(Config().updated({"ros.map_file": str(tmp_path / "m")}))) as server:
        yield server


def started(server, config=None, words=WORDS):
    detection = ResumingDetector(config or Config(), words, server, DEPTH)
    detection.set_epoch(server.epoch)
    detection.catch_up()
    return detection


def detect(detection, numbers=()):
    for number in numbers:
        detection.add(frame_at(number))
    return [frame for _, frame in detection.frames()]


def deliver(frames, server, detection):
    for frame in frames:
        detection.acknowledge(server.process(frame))


def numbering(frames):
    return [(frame.keyframe.index, frame.serial.frame - 1) for frame in frames]


def test_a_restarted_detector_skips_what_is_done_and_numbers_on(server):
    detection = started(server)
    deliver(detect(detection, range(5)), server, detection)
    assert numbering(detect(started(server), range(8))) == [(5, 5), (6, 6), (7, 7)]


def test_unconfirmed_keyframes_go_again_to_a_new_map_with_its_numbers(server):
    detection = started(server)
    frames = detect(detection, range(6))
    deliver(frames[:4], server, detection)
    server.reset()
    assert server.process(frames[4]) is None
    detection.set_epoch(server.epoch)
    assert detect(detection, [6]) == []
    detection.catch_up()
    again = detect(detection)
    assert numbering(again) == [(0, 4), (1, 5), (2, 6)]
    deliver(again, server, detection)
    assert server.poses()[0].tolist() == [0, 1, 2]


def test_frames_wait_for_the_server_within_a_bound(server):
    detection = ResumingDetector(Config(), WORDS, server, DEPTH)
    assert detect(detection, range(DEPTH + 3)) == []
    assert detection.dropped.total() == 3
    detection.catch_up()
    assert [frame.serial.frame - 1 for frame in detect(detection)] == [*range(3, DEPTH + 3)]


def test_a_lossless_detector_waits_for_the_feedback_that_is_due(server):
    detection = started(server, Config().updated({"ros.lossless": True}))
    first = detect(detection, range(10))
    assert len(first) == 6
    deliver(first[:2], server, detection)
    assert numbering(detect(detection)) == [(6, 6), (7, 7)]


@pytest.mark.parametrize("lossless", [False, True])
def test_late_keyframes_are_numbered_and_not_examined_but_for_the_newest(
    server, monkeypatch, lossless
):
    detection, examined = started(server, Config().updated({"ros.lossless": lossless})), []
    monkeypatch.setattr(detection.stage.detector, "locate", lambda k: examined.append(k.index))
    for number in range(5):
        detection.add(frame_at(number), arrived=time.monotonic() - 60)
    frames = detect(detection)
    assert examined == ([0, 1, 2, 3, 4] if lossless else [4])
    assert [f.keyframe.index for f in frames if not f.was_shed] == examined
    deliver(frames, server, detection)
    assert server.poses()[0].tolist() == [0, 1, 2, 3, 4]


def test_other_words_are_refused(server):
    with pytest.raises(CatslamError, match="uses other words"):
        started(server, words=read_vocabulary(str(FORMATS / "vocabulary-1.catwords")))


def test_a_restarted_verifier_passes_on_only_what_is_new_in_this_map(server):
    for number in range(3):
        server.process(frame_at(number, server.epoch))
    verification = ResumingVerifier(Config(), server)
    frames = [frame_at(3, epoch=1), *(frame_at(number, server.epoch) for number in range(5))]
    assert [f.keyframe.index for f in map(verification.process, frames) if f] == [3, 4]


@pytest.mark.parametrize("error", [CatslamError, TypeError])
def test_a_verifier_that_fails_still_passes_the_keyframe_on(server, monkeypatch, caplog, error):
    def fail(_index):
        raise error("no answer")

    monkeypatch.setattr(server, "keyframe", fail)
    frame = replace(frame_at(30, server.epoch), hypothesis=Hypothesis(30, 2.0, 5.0))
    passed = ResumingVerifier(Config(), server).process(frame)
    assert passed.keyframe is frame.keyframe
    assert passed.was_shed
    assert "no answer" in caplog.text
    assert ("Traceback" in caplog.text) == (error is TypeError)
