import numpy as np
import pytest
from support.firewire_bus import difference, mosaic, pair, tinted, view

from catslam_ros.drivers import bayer
from catslam_ros.drivers.bumblebee import Layout
from catslam_ros.errors import CatslamError
from catslam_ros.sensors.image_checks import disparity_sign


def test_the_first_byte_is_the_right_cameras_unless_swapped():
    data = np.arange(8, dtype=np.uint8)
    even, odd = [[0, 2], [4, 6]], [[1, 3], [5, 7]]
    assert np.array_equal(Layout(2, 2, "").decode(data), [odd, even])
    assert np.array_equal(Layout(2, 2, "", swap=True).decode(data), [even, odd])
    with pytest.raises(CatslamError, match="not the size"):
        Layout(2, 2, "").decode(data[:-1])


@pytest.mark.parametrize("tile", ["RGGB", "GBRG", "GRBG", "BGGR"])
def test_each_tile_gives_the_scenes_colours(tile):
    left, right = pair(640, 480)
    data = np.dstack([mosaic(right, tile), mosaic(left, tile)]).ravel()
    assert difference(Layout(640, 480, tile, colour=True).decode(data)[0], tinted(left)) < 3
    assert difference(Layout(640, 480, tile).decode(data)[1], 0.826 * right) < 3


def test_the_tile_register():
    assert (bayer.tile(0x47425247), bayer.tile(0x59595959)) == ("GBRG", "")
    with pytest.raises(CatslamError, match="0xffffffff"):
        bayer.tile(0xFFFFFFFF)


def test_the_sign_of_disparity_tells_a_swapped_pair():
    left, right = pair(640, 480)
    assert (disparity_sign(left, right), disparity_sign(right, left)) == (1, -1)
    assert disparity_sign(left, left) == disparity_sign(left, np.zeros_like(left)) == 0
    assert disparity_sign(left, view(640, 480, yaw_rad=2.0)) == 0
