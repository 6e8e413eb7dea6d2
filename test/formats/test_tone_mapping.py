"""16-bit images, from files and from bags."""

from dataclasses import replace

import cv2
import numpy as np
import pytest
from support import made_recordings as made
from support.made_decks import clutter
from support.made_recordings import frames_of

from catslam_ros.records.events import Frame, Sensors, StereoFrame
from catslam_ros.sensors.blindness import blankness
from catslam_ros.sources.bag.writer import write_bag
from catslam_ros.sources.datasets.rig_writer import write_rig_folder
from catslam_ros.sources.recording import open_recording

SCENE = cv2.normalize(clutter(96, 128), None, 0, 255, cv2.NORM_MINMAX)
WIDE = SCENE.astype(np.uint16)
LENS = made.LEFT.scaled(128, 96)
PAIR = replace(made.STEREO, left=LENS, right=made.STEREO.right.scaled(128, 96))


def events_of(path, images, kind, stereo=False):
    """Stored as a `kind` of file, or in a bag with that encoding. A pair's are in turn."""
    stamps_ns = [made.START_NS + n * made.TICK_NS for n in range(len(images) // (1 + stereo))]
    blanks = [StereoFrame(t, SCENE, SCENE) if stereo else Frame(t, (SCENE,)) for t in stamps_ns]
    sensors = Sensors((LENS,), PAIR if stereo else None)
    if kind.startswith("."):
        write_rig_folder(path, sensors, blanks)
        files = sorted(path.glob("*/*.*"), key=lambda file: (file.name, file))
        for file, pixels in zip(files, images, strict=True):
            file.unlink()
            cv2.imwrite(str(file.with_suffix(kind)), pixels)
    else:
        write_bag(path / "plain", sensors, blanks)
        rows = made.read_messages(path / "plain")
        messages = [message for topic, message in rows if topic.endswith("image_raw")]
        for message, pixels in zip(messages, images, strict=True):
            message.encoding, message.step = kind, pixels[0].nbytes
            message.data = pixels.ravel().view("u1")
        path = made.write_messages(path / "deep", rows)
    wanted = StereoFrame if stereo else Frame
    return [event for event in open_recording(path).events() if isinstance(event, wanted)]


def greys(path, images, kind):
    return np.array([frame.images[0] for frame in events_of(path, images, kind)], int)


@pytest.fixture(params=[".png", "mono16"])
def seen(request, tmp_path):
    return lambda images: greys(tmp_path, [np.uint16(image) for image in images], request.param)


@pytest.mark.parametrize("bits", [10, 12, 16])
@pytest.mark.parametrize("kind", [".png", ".tif", ".ppm", "bgr16"])
def test_colour_of_any_depth_gives_the_grey_and_the_colour_of_8_bits(tmp_path, kind, bits):
    bgr = np.dstack([SCENE // 2, SCENE, SCENE[::-1]])
    (frame,) = events_of(tmp_path, [bgr.astype(np.uint16) << bits - 8], kind)
    assert np.array_equal(frame.images[0], cv2.cvtColor(bgr, cv2.COLOR_BGR2GRAY))
    assert np.array_equal(frame.colours[0](), bgr[..., ::-1])


@pytest.mark.parametrize("bits", [10, 12])
def test_a_mosaic_with_hot_pixels_gives_the_grey_of_8_bits(tmp_path, bits):
    deep, plain = WIDE << bits - 8, SCENE.copy()
    deep[::31, ::29], plain[::31, ::29] = 65535, 255
    assert np.array_equal(
        greys(tmp_path / "a", [deep], "bayer_rggb16"), greys(tmp_path / "b", [plain], "bayer_rggb8")
    )


def test_hot_pixels_and_a_row_of_telemetry_do_not_darken_12_bits(seen):
    spoilt = WIDE << 4
    spoilt[0], spoilt[5::17, 5::13] = 50_000, 65535
    sound = spoilt < 4096
    assert (seen([spoilt, WIDE << 4, spoilt])[:, sound] == SCENE[sound]).all()


def test_a_dim_stretch_stays_dim_and_the_dark_stays_black(seen):
    noise = np.random.default_rng(0).normal(100, 15, SCENE.shape)
    bright, dim, dark, again = seen([WIDE * 16, WIDE * 2, noise, WIDE * 16])
    assert np.array_equal([bright, dim, again], [SCENE, SCENE // 8, SCENE])
    assert blankness(np.uint8(dark)) == "black"


@pytest.mark.parametrize("shift", [0, 4], ids=["low bits", "high bits"])
def test_a_lens_cap_at_the_start_is_black_and_decides_nothing(seen, shift):
    capped = np.uint16(np.random.default_rng(0).normal(200, 4, SCENE.shape))
    first, second = seen([capped << shift, WIDE << 4 + shift])
    assert blankness(np.uint8(first)) == "black"
    assert np.array_equal(second, SCENE)


def test_a_lamp_that_comes_and_goes_in_a_dim_scene_makes_no_flicker(seen):
    dim, lit = WIDE * 4, WIDE * 4
    lit[:20, :20] = 4095
    levels = seen([dim, lit] * 20)[:, 20:].mean(axis=(1, 2))
    assert np.abs(np.diff(levels)).max() < 3


def test_lights_that_come_on_are_followed_at_once(seen):
    assert np.array_equal(seen([WIDE, WIDE * 16])[1], SCENE)


@pytest.mark.parametrize(("offset", "gain"), [(7900, 1), (29_000, 3), (21_000, 12)])
def test_a_thermal_image_keeps_its_contrast_beside_a_fire_and_a_border(seen, offset, gain):
    cool = offset + gain * WIDE
    cool[:, :4] = 0
    hot = cool.copy()
    hot[:16, :16] = 60_000
    images = seen([hot, cool, hot, cool])[:, 16:, 4:]
    assert images.std(axis=(1, 2)).min() > 0.4 * SCENE.std()
    assert np.abs(np.diff(images, axis=0)).max() <= 3


def test_a_thermal_camera_may_drift_and_recalibrate(seen):
    offsets = [*range(8000, 8600, 5), 7000]
    images = seen([offset + 2 * WIDE for offset in offsets])
    assert images.std(axis=(1, 2)).min() > 0.5 * SCENE.std()
    assert np.abs(np.diff(images[:-1], axis=0)).max() <= 3


@pytest.mark.parametrize("kind", [".png", "mono16"])
def test_both_sides_of_a_pair_have_one_scale(tmp_path, kind):
    left, right = WIDE * 4, WIDE * 4
    right[:20, :20] = 4095
    (pair,) = events_of(tmp_path, [left, right], kind, stereo=True)
    assert np.array_equal(pair.left[20:], pair.right[20:])


@pytest.mark.parametrize("suffix", [".png", ".tif", ".ppm"])
def test_a_truncated_colour_file_is_quietly_skipped(tmp_path, capfd, suffix):
    whole = cv2.imencode(suffix, np.dstack([WIDE << 4] * 3))[1].tobytes()
    (tmp_path / f"0{suffix}").write_bytes(whole[: len(whole) // 2])
    (tmp_path / f"1{suffix}").write_bytes(whole)
    assert len(list(frames_of(open_recording(tmp_path)))) == 1
    assert capfd.readouterr().err == ""
