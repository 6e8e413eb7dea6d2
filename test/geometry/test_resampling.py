from dataclasses import replace

import numpy as np
import pytest
from support import depth_room
from support.depth_room import LENS

from catslam_ros.geometry.camera import Camera
from catslam_ros.geometry.resampling import Resampler

WIDER = replace(LENS.scaled(300, 225), focal_px=(200.0, 200.0))
HERE = np.eye(4)


@pytest.mark.parametrize(
    "source",
    [
        LENS.scaled(500, 375),
        LENS.scaled(150, 100),
        replace(WIDER, distortion=(-0.2, 0.05, 0.001, 0.0)),
        replace(WIDER, model="fisheye", distortion=(0.05, 0.0, 0.0, 0.0)),
    ],
)
def test_it_gives_what_the_target_would_see(source):
    room, resampler = depth_room.room(), Resampler(source, LENS)
    wanted = room.image(LENS, HERE).astype(float)
    assert np.std(resampler.image(room.image(source, HERE)) - wanted) < 0.3 * wanted.std()
    depths_m = resampler.depth(room.depths_m(source, HERE))
    assert depths_m == pytest.approx(room.depths_m(LENS, HERE), rel=0.01)


def test_what_is_out_of_view_is_plain_and_has_no_depth():
    source = replace(LENS, height=104, centre_px=(95.5, 51.5))
    room, resampler = depth_room.room(), Resampler(source, LENS)
    grey = room.image(source, HERE)
    for image in map(resampler.image, (grey, np.dstack([grey] * 3))):
        assert not np.ptp(image[:20])
        assert np.array_equal(np.atleast_3d(image)[32:-32, :, 0], grey[12:-12])
    depths_m = resampler.depth(room.depths_m(source, HERE))
    assert np.flatnonzero(depths_m.any(axis=1)).tolist() == list(range(20, 124))


def test_an_uncalibrated_camera_keeps_its_width_of_view():
    stripes = np.tile(np.arange(200, dtype=np.uint8), (200, 1))
    image = Resampler(Camera(200, 200), Camera(100, 50)).image(stripes)
    assert image == pytest.approx(np.tile(np.arange(100) * 2 + 0.5, (50, 1)), abs=1)
