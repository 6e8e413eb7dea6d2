import cv2
import numpy as np

from catslam_ros.simulation.scenarios import simulate


def noise(drive, index):
    camera, pose, time_s = drive.rig[0], drive.truth[index], drive.time_s(index)
    first, second = (drive.world.image(camera, pose, time_s, seed) for seed in (1, 2))
    return np.std(first.astype(float) - second)


def test_the_second_lap_is_dark_and_noisy_with_bright_lamps_and_the_first_is_the_day_s():
    town, night = simulate("town"), simulate("night")
    assert np.array_equal(town.frame(100).images[0], night.frame(100).images[0])
    by_day, by_night = town.frame(330).images[0], night.frame(330).images[0]
    assert np.median(by_night) < 0.4 * np.median(by_day)
    assert (by_night == 255).mean() > 0.002
    assert noise(night, 330) > 2.5 * noise(town, 330)
    small = [
        cv2.resize(image, (16, 12), interpolation=cv2.INTER_AREA) for image in (by_day, by_night)
    ]
    assert np.corrcoef(small[0].ravel(), small[1].ravel())[0, 1] < 0.5, "no gain undoes it"
