"""Both drivers as processes, over DDS, on the stand-in library."""

import numpy as np
import pytest
import yaml
from support.firewire_bus import (
    GUID,
    Bus,
    difference,
    doubled,
    ladybug_raw,
    mosaic,
    pair,
    ring,
    tinted,
)

from catslam_ros.drivers import calibration
from catslam_ros.errors import CatslamError
from catslam_ros.geometry import poses
from catslam_ros.sensors import messages


@pytest.fixture
def bus(tmp_path_factory, monkeypatch):
    return Bus(tmp_path_factory, monkeypatch)


def write_calibration(folder, **changes):
    for side, tx in ("left", 0), ("right", -384 * 0.125):
        matrices = {
            "camera_matrix": [384, 0, 256, 0, 384, 192, 0, 0, 1],
            "distortion_coefficients": [0.001, 0, 0, 0, 0],
            "rectification_matrix": [1, 0, 0, 0, 1, 0, 0, 0, 1],
            "projection_matrix": [384, 0, 256, tx, 0, 384, 192, 0, 0, 0, 1, 0],
        }
        content = {key: {"data": data} for key, data in (matrices | changes).items()}
        size = {"image_width": 512, "image_height": 384}
        (folder / f"{side}.yaml").write_text(yaml.safe_dump(content | size))
    return str(folder)


def listen(ros, cameras):
    from sensor_msgs.msg import CameraInfo, Image
    from tf2_msgs.msg import TFMessage

    from catslam_ros.nodes.base import topics

    images = [ros.record(Image, f"{camera}/image_raw") for camera in cameras]
    infos = [ros.record(CameraInfo, f"{camera}/camera_info") for camera in cameras]
    return images, infos, ros.record(TFMessage, "/tf_static", topics.latched())


def simultaneous(ros, streams):
    def common():
        return set.intersection(*({messages.stamp_ns(m) for m in heard} for heard in streams))

    ros.wait_for(common)
    stamp_ns = max(common())
    assert stamp_ns % 10**6 == 7000
    return [next(m for m in heard if messages.stamp_ns(m) == stamp_ns) for heard in streams]


def pixels(image):
    return np.reshape(image.data, (image.height, image.width, -1)).squeeze()


def mounts(ros, static, link):
    ros.wait_for(lambda: static)
    assert {item.header.frame_id for item in static[-1].transforms} == {link}
    return {
        item.child_frame_id: poses.from_xyz_quat(
            messages.xyz_quat(item.transform.translation, item.transform.rotation)
        )
        for item in static[-1].transforms
    }


def plug_bumblebee(bus):
    frame = np.dstack([mosaic(doubled(grey), "GBRG") for grey in pair(512, 384)])
    return bus.plug("Bumblebee2", frame, (1024, 768), "GBRG", 0xC)


def test_a_bumblebee_is_awaited_published_and_taken_up_again(ros, bus, tmp_path):
    name = "bumblebee_driver"
    images, infos, static = listen(ros, ["stereo/left", "stereo/right"])
    ros.start(name, settings={"bumblebee.calibration": write_calibration(tmp_path)})
    ros.wait_for(lambda: ros.said(name, "there is no Bumblebee"))
    camera = plug_bumblebee(bus)
    left, right, _, info = simultaneous(ros, images + infos)
    for image, grey in zip((left, right), pair(512, 384), strict=True):
        assert image.encoding == "mono8"
        assert difference(pixels(image), 0.826 * grey) < 3
    assert (info.width, info.k[0], info.d[0], info.p[3]) == (512, 384, 0.001, -48)
    mount = mounts(ros, static, "bumblebee_link")[right.header.frame_id]
    assert pytest.approx(np.array([[1, 0, 0], [0, -0.125, 0]])) == mount[:3, 2:].T
    ros.wait_for(lambda: "disparities are positive" in ros.log(name))

    (camera / "corrupt").touch()
    ros.wait_for(lambda: ros.said(name, "corrupted"))
    (camera / "corrupt").unlink()
    bus.unplug()
    ros.wait_for(lambda: ros.said(name, f"lost Bumblebee2 {GUID}"))
    assert "No such device" in ros.log(name)
    for heard in images:
        heard.clear()
    bus.replug()
    ros.wait_for(lambda: min(map(len, images)) > 5)
    assert ros.stop(name) == 0
    assert bus.calls()["sending"] == 0


def test_a_swapped_and_uncalibrated_colour_bumblebee_says_so(ros, bus):
    name = "bumblebee_driver"
    plug_bumblebee(bus)
    images, infos, _ = listen(ros, ["stereo/left"])
    ros.start(name, settings={"bumblebee": {"swap": True, "colour": True, "guid": GUID}})
    ros.wait_for(lambda: ros.said(name, "set bumblebee.swap to false") and infos[0])
    ros.wait_for(lambda: images[0])
    assert (images[0][0].encoding, images[0][0].step) == ("bgr8", 3 * 512)
    assert difference(pixels(images[0][0]), tinted(pair(512, 384)[1])) < 3
    assert ros.said(name, "K = 0")
    assert (infos[0][0].width, infos[0][0].k.any()) == (512, False)


def test_a_ladybug_publishes_its_ring_with_one_stamp(ros, bus):
    bus.plug("Compressor", ladybug_raw("BGGR"), (1024, 4608), "BGGR")
    images, infos, static = listen(ros, [f"ladybug/camera_{number}" for number in range(5)])
    ros.start("ladybug_driver", settings={"ladybug.rate_hz": 5})
    link_from = mounts(ros, static, "ladybug_link")
    for number, image in enumerate(simultaneous(ros, images + infos)[:5]):
        assert (image.encoding, image.step) == ("mono8", 384)
        assert difference(pixels(image), 0.826 * ring()[number]) < 3
        ahead = np.array([np.cos(0.4 * np.pi * number), -np.sin(0.4 * np.pi * number), 0])
        down_ahead_origin = np.array([[0, 0, -1], ahead, 0.031 * ahead])
        assert pytest.approx(down_ahead_origin) == link_from[image.header.frame_id][:3, 1:].T
    assert ros.stop("ladybug_driver") == 0


def test_a_driver_stays_up_without_the_library(ros, tmp_path, monkeypatch):
    (tmp_path / "libdc1394.so.25").touch()
    monkeypatch.setenv("LD_LIBRARY_PATH", str(tmp_path), prepend=":")
    ros.start("ladybug_driver")
    ros.wait_for(lambda: ros.said("ladybug_driver", "apt install libdc1394-25"))
    assert ros.stop("ladybug_driver") == 0


def test_an_unsuitable_calibration_is_refused(tmp_path):
    infos = calibration.read_folder(write_calibration(tmp_path), ["left", "right"])
    with pytest.raises(CatslamError, match="512x384, not 640x480"):
        calibration.check_size(infos, (640, 480))
    with pytest.raises(CatslamError, match=r"camera_0\.yaml"):
        calibration.read_folder(str(tmp_path), ["camera_0"])
    with pytest.raises(CatslamError, match="needs 12 numbers"):
        calibration.read_folder(write_calibration(tmp_path, projection_matrix=[1]), ["left"])
