from types import SimpleNamespace

import cv2
import numpy as np

from catslam_ros.formats.image_files import read_colour, read_grey
from catslam_ros.sensors import messages


def test_a_node_sent_the_colour_image_gets_the_files_grey_and_colour(tmp_path):
    blocks = np.random.default_rng(0).choice([0, 90, 255], (6, 8, 3)).astype(np.uint8)
    cv2.imwrite(str(path := tmp_path / "a.jpg"), blocks.repeat(16, 0).repeat(16, 1))
    grey = read_grey(path)
    rgb = read_colour(path, grey)
    assert np.abs(rgb[8::16, 8::16, ::-1].astype(int) - blocks).max() < 10
    message = SimpleNamespace(
        encoding="rgb8", width=128, height=96, step=384, is_bigendian=False, data=rgb.tobytes()
    )
    np.testing.assert_array_equal(messages.grey_image(message), grey)
    np.testing.assert_array_equal(messages.colour_image(message, grey), rgb)


def test_a_grey_file_has_no_colour(tmp_path):
    cv2.imwrite(str(path := tmp_path / "a.png"), grey := np.zeros((4, 4), np.uint8))
    assert read_colour(path, grey) is None
