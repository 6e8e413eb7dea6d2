"""A FireWire bus for tests: fake_dc1394.c, and simulated scenes in the cameras' byte layouts.

The bus is a folder, with a folder for each camera that is named after its GUID. In that, `camera`
describes it, `frame` is sent at 20 Hz, and `calls` logs what was set. The files `busy`, `silent`,
`corrupt` and `unstamped` each cause that fault.
"""

import ctypes
import os
import struct
import subprocess
from functools import cache
from pathlib import Path

import cv2
import numpy as np
import pytest

from catslam_ros.drivers import dc1394
from catslam_ros.geometry import poses
from catslam_ros.geometry.camera import LOOKING_FORWARD, Camera

GUID = "00b09d01006fb1f0"
TINT = np.array([0.5, 0.8, 1.0])
"""Blue, green and red, because the simulator is grey."""


def compile_c(*arguments):
    if not Path("/usr/include/dc1394/dc1394.h").exists():
        pytest.skip("needs libdc1394's headers: apt install libdc1394-dev")
    result = subprocess.run(["cc", *arguments], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


@cache
def _library(folder):
    path = folder / dc1394.LIBRARY
    compile_c("-shared", "-fPIC", "-O1", Path(__file__).with_name("fake_dc1394.c"), "-o", path)
    return path


class Bus:
    """A fake FireWire bus, behind a stand-in libdc1394."""

    def __init__(self, tmp_path_factory, monkeypatch):
        self._library = _library(tmp_path_factory.getbasetemp())
        self.folder = tmp_path_factory.mktemp("bus")
        monkeypatch.setenv("FAKE_DC1394_BUS", str(self.folder))
        monkeypatch.setenv("LD_LIBRARY_PATH", str(self._library.parent), prepend=os.pathsep)
        monkeypatch.setattr(dc1394, "load", cache(lambda: dc1394.Library(str(self._library))))

    def plug(self, model, frame, size, tile="YYYY", sensor=0, s800=True, guid=GUID):
        camera = self.folder / "new"
        camera.mkdir()
        numbers = *size, int.from_bytes(tile.encode(), "big"), sensor, int(s800)
        (camera / "camera").write_text(f"{model}\n{' '.join(map(str, numbers))}")
        (camera / "frame").write_bytes(frame.tobytes())
        return camera.rename(self.folder / guid)

    def unplug(self):
        (self.folder / GUID).rename(self.folder / "away")

    def replug(self):
        (self.folder / "away").rename(self.folder / GUID)

    def calls(self):
        """The last value of each setting."""
        lines = (self.folder / GUID / "calls").read_text().splitlines()
        return {name: int(value) for name, value in map(str.split, lines)}

    def open_handles(self):
        return ctypes.c_int.in_dll(ctypes.CDLL(str(self._library)), "fake_open_handles").value


@cache
def _drive():
    from catslam_ros.simulation.scenarios import simulate

    return simulate("demo", laps=1)


@cache
def view(width, height, right_m=0.0, yaw_rad=0.0):
    mount = poses.from_planar(0, 0, yaw_rad) @ poses.from_xyz_quat(
        (0, -right_m, 1.2, *LOOKING_FORWARD[3:])
    )
    lens = (0.75 * width,) * 2, (width / 2, height / 2)
    camera = Camera(width, height, "pinhole", *lens, mount=tuple(poses.to_xyz_quat(mount)))
    return _drive().world.image(camera, _drive().truth[20], 0.0, round(100 * right_m))


def pair(width, height):
    return view(width, height), view(width, height, 0.12)


def ring():
    return [view(384, 512, yaw_rad=-0.4 * np.pi * number) for number in range(5)]


def tinted(grey):
    return (grey[..., None] * TINT).astype(np.uint8)


def planes(grey, tile):
    return [tinted(grey)[..., "BGR".index(letter)] for letter in tile]


def mosaic(grey, tile):
    result = np.empty_like(grey)
    for place, plane in enumerate(planes(grey, tile)):
        cells = np.s_[place // 2 :: 2, place % 2 :: 2]
        result[cells] = plane[cells]
    return result


def doubled(image):
    return image.repeat(2, 0).repeat(2, 1)


def _sensors():
    """Lying on their sides, and then the one that looks up."""
    return [*map(np.rot90, ring()), np.full((384, 512), 255, np.uint8)]


def ladybug_raw(tile):
    return np.concatenate([mosaic(doubled(sensor), tile) for sensor in _sensors()]).ravel()


def ladybug_jpeg(tile, descending):
    frame, end = bytearray(512 * 3950), 0x400
    for camera, sensor in enumerate(_sensors()):
        for number, plane in enumerate(planes(sensor, tile)):
            jpeg = cv2.imencode(".jpg", np.ascontiguousarray(plane))[1].tobytes()
            entry = 32 * (5 - camera) + 8 * (3 - number) if descending else 32 * camera + 8 * number
            struct.pack_into(">II", frame, 0x340 + entry, end, len(jpeg))
            frame[end : end + len(jpeg)] = jpeg
            end += len(jpeg)
    return np.frombuffer(frame, np.uint8)


def difference(image, expected):
    assert image.shape == expected.shape
    return np.abs(image.astype(float) - expected).mean()
