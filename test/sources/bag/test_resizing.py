"""A recorded camera that changes its resolution in mid-drive."""

from dataclasses import replace

import numpy as np
import pytest
from support import depth_room
from support.depth_room import LENS, PERIOD_NS
from support.made_recordings import START_NS, write_messages

from catslam_ros.config import Config
from catslam_ros.geometry import poses
from catslam_ros.geometry.depth import DepthCamera
from catslam_ros.geometry.stereo import StereoCamera
from catslam_ros.offline import playback
from catslam_ros.records.events import DepthFrame, Frame, Sensors, StereoFrame
from catslam_ros.sensors.kinds.table import kind_of, layout_of
from catslam_ros.sources.recording import open_recording
from catslam_ros.storage.vocabulary_file import read_vocabulary

STEPS, CHANGE = 16, 6
WIDESCREEN = replace(LENS, height=108, centre_px=(95.5, 53.5)).scaled(320, 180)


def pose(step):
    return poses.from_planar(0.03 * step, 0.02 * step, 0.02 * step)


def messages_of(kind, lens, step):
    room, stamp_ns = depth_room.room(), START_NS + step * PERIOD_NS
    image = room.image(lens, pose(step))
    right = replace(lens, mount=(0.0, -0.1, *lens.mount[2:]))
    if kind == "depth":
        pair = DepthCamera(lens, lens)
        event = DepthFrame(stamp_ns, image, room.depths_m(lens, pose(step)))
    elif kind == "stereo":
        pair = StereoCamera(lens, right)
        event = StereoFrame(stamp_ns, image, room.image(right, pose(step)))
    else:
        pair, event = None, Frame(stamp_ns, (np.dstack([image] * 3),))
    layout = layout_of(Sensors((lens,), pair))
    rows = [("tf_static", layout.fixed_mounts(0)), *kind_of(event).encode(event, layout)]
    return [(f"/{topic}", message) for topic, message in rows]


def record(path, kind, lens, lead=0, without="?"):
    """The new CameraInfo comes `lead` frames before the new images."""
    rows = []
    for step in range(STEPS):
        for is_info, at in (True, step + lead), (False, step):
            sent = messages_of(kind, lens if at >= CHANGE else LENS, step)
            rows += [row for row in sent if row[0].endswith("camera_info") == is_info]
    return open_recording(write_messages(path / "b", [r for r in rows if without not in r[0]]))


@pytest.mark.parametrize(
    ("kind", "lens", "lead", "without"),
    [
        ("depth", LENS.scaled(128, 96), 1, "?"),
        ("depth", WIDESCREEN, -1, "depth/camera_info"),
        ("stereo", WIDESCREEN, 1, "?"),
    ],
)
def test_tracking_goes_on(tmp_path, caplog, kind, lens, lead, without):
    recording = record(tmp_path, kind, lens, lead, without)
    config = Config().updated({"detector.model": "off"})
    frames = list(playback.describe(recording, config, read_vocabulary()))
    found = np.array([frame.odom_from_base for frame in frames])
    assert found == pytest.approx(np.array(list(map(pose, range(STEPS)))), abs=0.02)
    (text,) = caplog.messages
    assert f"changed to {lens.width}x{lens.height} at 1000000000.600 s" in text


def test_a_plain_camera_keeps_its_view_and_its_colour(tmp_path):
    *_, last = record(tmp_path, "plain", LENS.scaled(400, 300), -1).events()
    wanted = depth_room.room().image(LENS, pose(STEPS - 1)).astype(float)
    for image in last.images[0], last.coloured()[0][..., 1]:
        assert np.std(image - wanted) < 0.3 * wanted.std()


def test_images_with_no_camera_info_of_their_size_are_named_once(tmp_path, caplog):
    assert len(list(record(tmp_path, "plain", WIDESCREEN, -STEPS).events())) == CHANGE
    (text,) = caplog.messages
    assert "is for images of 192x144, not 320x180" in text
