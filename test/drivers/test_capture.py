"""The real binding, discovery, modes and capture thread, on the stand-in library."""

import time
from contextlib import contextmanager

import numpy as np
import pytest
from support.firewire_bus import GUID, Bus, difference, ladybug_jpeg, ladybug_raw, ring

from catslam_ros.config import BumblebeeConfig, LadybugConfig
from catslam_ros.drivers import bumblebee, capture, firewire, ladybug
from catslam_ros.errors import CatslamError

OTHER = "00b09d0100000002"


@pytest.fixture
def bus(tmp_path_factory, monkeypatch):
    monkeypatch.setattr(capture, "RETRY_S", 0.02)
    bus = Bus(tmp_path_factory, monkeypatch)
    yield bus
    assert bus.open_handles() == 0


class Listener:
    """A recorder of the capture thread's frames and faults."""

    def __init__(self):
        self.frames, self.faults = [], []
        self.fail = self.dropped = self.faults.append

    def warn(self, _subject, text):
        self.faults.append(text)

    def until(self, condition):
        end = time.monotonic() + 20
        while not condition():
            assert time.monotonic() < end, self.faults[-3:]
            time.sleep(0.01)

    def hears(self, text):
        self.until(lambda: any(text in fault for fault in self.faults))

    def next(self, count=1):
        self.frames.clear()
        self.until(lambda: len(self.frames) >= count)
        return self.frames[0]


def as_bumblebee(device):
    return bumblebee.configure(device, BumblebeeConfig()).decode


@contextmanager
def capturing(prepare=as_bumblebee, models=bumblebee.MODELS, period_ns=0):
    heard = Listener()
    request = capture.Request("camera", models, "", period_ns)
    thread = capture.Capture(request, prepare, lambda *frame: heard.frames.append(frame), heard)
    try:
        yield heard
    finally:
        thread.stop()


def plug(bus, guid=GUID):
    return bus.plug("Bumblebee2", np.zeros(2 * 640 * 480, "u1"), (640, 480), sensor=0xB, guid=guid)


def found(guid=""):
    with firewire.find("Bumblebee", bumblebee.MODELS, guid) as device:
        return device.guid


def test_discovery(bus):
    with pytest.raises(CatslamError, match=r"no Bumblebee \(the bus has no camera\)"):
        found()
    bus.plug("Compressor", np.zeros(1), (1, 1), guid="0" * 16)
    (bus.folder / ("f" * 16)).mkdir()
    with pytest.raises(CatslamError, match=r"has Compressor 0{16}, f{16}, which cannot be opened"):
        found()
    plug(bus)
    assert found() == GUID
    plug(bus, OTHER)
    with pytest.raises(CatslamError, match=f"{OTHER}, Bumblebee2 {GUID}; set bumblebee.guid"):
        found()
    assert found(OTHER.upper()) == OTHER
    with pytest.raises(CatslamError, match="no Bumblebee with GUID 0000"):
        found("0" * 16)
    bus.folder.rename(bus.folder.with_suffix(".gone"))
    with pytest.raises(CatslamError, match="no FireWire bus"):
        found()


@pytest.mark.parametrize(
    ("model", "size", "sensor", "shape", "calls"),
    [
        ("BumbleBee", (640, 480), 0, (480, 640), {"mode": 70, "rate": 36, "speed": 2}),
        ("BumbleBee", (1024, 768), 0, (384, 512), {"mode": 78, "rate": 35}),
        ("Bumblebee2 BB2-03S2M", (640, 480), 0xB, (480, 640), {"coding": 357, "packet": -3}),
        ("Bumblebee2 BB2-08S2C", (1024, 768), 0xC, (384, 512), {"mode": 91, "coding": 362}),
        ("Bumblebee XB3", (1280, 960), 0xE, (480, 640), {"speed": 3, "pair": 0x82000000}),
    ],
)
def test_each_bumblebee_gives_left_then_right(bus, model, size, sensor, shape, calls):
    # The stand-in exchanges the bytes once it is told to be little-endian.
    frame = np.tile(np.uint8([200, 100] if sensor else [100, 200]), size[0] * size[1])
    bus.plug(model, frame, size, "GRBG" if sensor in (0xC, 0xE) else "YYYY", sensor, sensor == 0xE)
    with capturing() as heard:
        stamp_ns, (left, right) = heard.next()
    assert (left.shape, left.min(), right.max()) == (shape, 200, 100)
    assert stamp_ns % 10**6 == 7000
    assert bus.calls().items() >= {**calls, "sending": 0}.items()


@pytest.mark.parametrize("layout", ["raw", "jpeg_descending", "jpeg_ascending"])
def test_each_ladybug_layout(bus, layout):
    frame = ladybug_raw("RGGB") if layout == "raw" else ladybug_jpeg("RGGB", "desc" in layout)
    bus.plug("Compressor", frame, (1024, 4608), "RGGB")
    config = LadybugConfig(layout=layout, colour=True)
    with capturing(lambda device: ladybug.configure(device, config), ladybug.MODELS) as heard:
        _, images = heard.next()
    for image, grey in zip(images, ring(), strict=True):
        assert difference(image[..., 2], grey) < 3
    assert bus.calls().items() >= {"operation": 481, "mode": 88 if layout == "raw" else 95}.items()


@pytest.mark.parametrize(
    ("size", "s800", "complaint"),
    [((1616, 7392), True, "no Ladybug2"), ((1024, 4608), False, "FireWire 800")],
)
def test_an_unsuitable_ladybug_is_refused(bus, size, s800, complaint):
    bus.plug("Compressor", np.zeros(1), size, s800=s800)
    with capturing(lambda d: ladybug.configure(d, LadybugConfig()), ladybug.MODELS) as heard:
        heard.hears(complaint)


def test_only_the_same_camera_is_taken_up_after_an_unplug(bus):
    with capturing() as heard:
        heard.hears("the bus has no camera")
        plug(bus)
        heard.next()
        bus.unplug()
        heard.hears(f"lost Bumblebee2 {GUID}: dc1394_capture_dequeue failed with -1 (No such dev")
        plug(bus, OTHER)
        heard.hears(f"with GUID {GUID} (the bus has Bumblebee2 {OTHER})")
        bus.replug()
        heard.next()


@pytest.mark.parametrize(
    ("fault", "complaint"),
    [("corrupt", "corrupted"), ("silent", "no frame came"), ("busy", "card of its own")],
)
def test_a_fault_is_named_and_outlived(bus, monkeypatch, fault, complaint):
    monkeypatch.setattr(capture, "SILENCE_S", 0.3)
    flag = plug(bus) / fault
    flag.touch()
    with capturing() as heard:
        heard.hears(complaint)
        assert not heard.frames
        flag.unlink()
        heard.next()


def test_frames_without_a_time_are_stamped_on_arrival(bus):
    (plug(bus) / "unstamped").touch()
    before_ns = time.time_ns()
    with capturing() as heard:
        assert before_ns < heard.next()[0] < time.time_ns()
        heard.hears("no capture time")


class Scripted:
    """A device whose frames are all waiting, with the stamps given."""

    guid = GUID

    def __init__(self, stamps_ns):
        self.left = list(stamps_ns)

    @contextmanager
    def streaming(self, *_):
        yield self

    def wait(self, timeout_s):
        time.sleep(0 if self.left else timeout_s)
        return bool(self.left)

    @contextmanager
    def hold(self):
        yield firewire.Buffer(self.left.pop(0), False, np.zeros(1))


def played(monkeypatch, stamps_ns, period_ns):
    device, decoded = Scripted(stamps_ns), []
    monkeypatch.setattr(firewire, "find", device.streaming)
    with capturing(lambda _: decoded.append, period_ns=period_ns) as heard:
        heard.until(lambda: not device.left)
    assert len(decoded) == len(heard.frames)
    return [stamp_ns for stamp_ns, _ in heard.frames], heard.faults


def test_the_rate_is_kept_when_the_clock_is_set_back_and_the_rest_are_not_decoded(monkeypatch):
    ten_seconds = time.time_ns() + 10**12 + np.arange(150) * 10**9 // 15
    stamps, faults = played(monkeypatch, [*ten_seconds, *(ten_seconds - 10**11)], 500_000_000)
    assert (len(stamps), faults) == (40, [])
    assert set(np.round(np.diff(stamps[:20]) * 15e-9)) == {7, 8}


def test_a_backlog_is_shed_for_the_newest_frame(monkeypatch):
    stamps, faults = played(monkeypatch, [1, 2, 3], 0)
    assert (stamps, len(faults)) == ([3], 2)
