"""The detector and the verifier round a real map server, through restarts and with no ROS."""

import time
import weakref
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from support.made_frames import frame_at, verified_at
from support.made_places import WORDS
from support.paths import FORMATS

from catslam_ros.config import Config
from catslam_ros.errors import CatslamError
from catslam_ros.geometry import poses
from catslam_ros.live.map_server import MapServer
from catslam_ros.live.resuming_detector import ResumingDetector
from catslam_ros.live.resuming_verifier import ResumingVerifier
from catslam_ros.records.closures import Hypothesis
from catslam_ros.records.keyframes import Mending
from catslam_ros.records.stages import Detection, VerifiedFrame
from catslam_ros.storage.vocabulary_file import read_vocabulary

DEPTH = 20


@pytest.fixture
def server(tmp_path):
    with closing(MapServer(Config().updated({"ros.map_file": str(tmp_path / "m")}))) as server:
        yield server


def started(server, config=None, words=WORDS):
    detection = ResumingDetector(config or Config(), words, server, DEPTH)
    detection.set_generation(server.generation)
    detection.catch_up()
    return detection


def detect(detection, numbers=()):
    for number in numbers:
        detection.add(frame_at(number))
    return [
        VerifiedFrame(frame.numbered(found.index, found.session), found)
        for _, frame, found in detection.detections()
    ]


def deliver(frames, server, detection):
    for frame in frames:
        detection.acknowledge(server.process(frame))


def numbering(frames):
    return [(each.frame.keyframe.index, each.frame.serial.frame - 1) for each in frames]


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
    detection.set_generation(server.generation)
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
    assert [number for _, number in numbering(detect(detection))] == [*range(3, DEPTH + 3)]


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
        detection.add(frame_at(number, words=np.arange(9)), arrived=time.monotonic() - 60)
    frames = detect(detection)
    assert examined == ([0, 1, 2, 3, 4] if lossless else [4])
    assert [f.detection.index for f in frames if not f.detection.was_shed] == examined
    deliver(frames, server, detection)
    assert server.poses()[0].tolist() == [0, 1, 2, 3, 4]


def test_other_words_are_refused(server):
    with pytest.raises(CatslamError, match="uses other words"):
        started(server, words=read_vocabulary(str(FORMATS / "vocabulary-1.catwords")))


def verify(verifier, frames=(), detections=(), taken=None, arrived=None):
    for frame in frames:
        verifier.add_frame(frame)
    verifier.waiting.extend((arrived or time.monotonic(), each) for each in detections)
    return [verified for _, verified in verifier.verified(taken)]


def detected(server, numbers):
    return [verified_at(number, server.generation).detection for number in numbers]


def test_a_restarted_verifier_passes_on_only_what_is_new_in_this_map(server):
    for number in range(3):
        server.process(verified_at(number, server.generation))
    detections = [verified_at(3, generation=1).detection, *detected(server, range(5))]
    passed = verify(ResumingVerifier(Config(), server), map(frame_at, range(5)), detections)
    assert numbering(passed) == [(3, 3), (4, 4)]


def test_a_detection_waits_for_its_frame_until_a_later_frame_or_a_long_time_has_passed(server):
    verifier = ResumingVerifier(Config(), server)
    assert verify(verifier, [], detected(server, range(3))) == []
    assert numbering(verify(verifier, [frame_at(0)])) == [(0, 0)]
    assert not verifier.dropped
    assert numbering(verify(verifier, [frame_at(2)])) == [(2, 2)]
    assert verifier.dropped.total() == 1
    assert verify(verifier, [], detected(server, [3]), arrived=time.monotonic() - 60) == []
    assert (verifier.dropped.total(), len(verifier.waiting)) == (2, 0)


def test_a_frame_is_held_for_a_new_map_until_one_has_taken_it(server):
    verifier, frames = ResumingVerifier(Config(), server), [frame_at(n) for n in range(4)]
    held = [weakref.ref(frame) for frame in frames]
    server.process(verify(verifier, frames, detected(server, range(4)))[0])
    taken = frames[0].serial
    frames.clear()
    server.reset()
    again = [replace(d, index=d.index - 1) for d in detected(server, range(1, 4))]
    assert numbering(verify(verifier, [], again, taken)) == [(0, 1), (1, 2), (2, 3)]
    assert [frame() is not None for frame in held] == [False, True, True, True]


@pytest.mark.parametrize("error", [CatslamError, TypeError])
def test_a_verifier_that_fails_still_passes_the_keyframe_on(server, monkeypatch, caplog, error):
    def fail(_index):
        raise error("no answer")

    monkeypatch.setattr(server, "keyframe", fail)
    frame = frame_at(30)
    detection = Detection(frame.serial, server.generation, 30, 0, Hypothesis(30, 2.0, 5.0))
    (passed,) = verify(ResumingVerifier(Config(), server), [frame], [detection])
    assert passed.frame.keyframe.stamp_ns == frame.stamp_ns
    assert passed.detection.was_shed
    assert "no answer" in caplog.text
    assert ("Traceback" in caplog.text) == (error is TypeError)


@pytest.mark.parametrize("localises", [False, True])
def test_mended_steps_are_summed_through_restarts_of_every_node(tmp_path, localises):
    """Each step is 0.5 m by the odometry, and 0.4 m once mended."""
    config = Config().updated({"ros.map_file": str(tmp_path / "m")})
    mending = Mending(poses.from_planar(-0.1, 0, 0), 0.0)
    for numbers in range(3), range(3, 6), range(6, 9):
        with closing(MapServer(config, tmp_path / "note.json")) as server:
            detection = started(server)
            for number in numbers:
                if localises and number == 2:
                    server.localise(True)
                detection.add(frame_at(number, source=1 + (number >= 7), mending=mending))
                ((_, frame, found),) = detection.detections()
                frame = frame.numbered(found.index, found.session, found.mended)
                detection.acknowledge(ack := server.process(VerifiedFrame(frame, found)))
                assert ack.result.map_from_base[0, 3] == pytest.approx(0.4 * number)
                assert (frame.odom_from_base[0, 3], found.session) == (number / 2, 0)
