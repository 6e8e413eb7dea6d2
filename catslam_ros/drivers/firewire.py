"""One FireWire camera: finding it, setting it up and taking its frames."""

import ctypes
import select
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from ctypes import POINTER, byref, c_uint32
from dataclasses import dataclass
from typing import Any

import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.drivers import dc1394
from catslam_ros.drivers.dc1394 import Constant
from catslam_ros.errors import CatslamError

BUFFERS = 8
_ACCESS = "check its cable and power, and that you may read and write /dev/fw*"


@dataclass(frozen=True)
class Buffer:
    """One captured frame in the library's ring buffer."""

    stamp_ns: int
    """Unix time of the capture; 0 if the library could not tell."""
    corrupt: bool
    data: Array
    """A view of the library's own memory, valid only while the buffer is held."""


class Device:
    """An open FireWire camera."""

    def __init__(self, library: dc1394.Library, camera: Any) -> None:
        self._library = library
        self._camera = camera
        self.guid = f"{camera.contents.guid:016x}"
        self.model: str = (camera.contents.model or b"").decode(errors="replace").strip()
        self._poll = select.poll()

    def __str__(self) -> str:
        return f"{self.model} {self.guid}"

    def read(self, register: int) -> int:
        value = c_uint32()
        self._check("get_control_registers", register, byref(value), 1)
        return value.value

    def write(self, register: int, value: int) -> None:
        self._check("set_control_registers", register, byref(c_uint32(value)), 1)

    def modes(self) -> list[int]:
        found = dc1394.VideoModes()
        self._check("video_get_supported_modes", byref(found))
        return list(found.modes[: found.num])

    def codings(self, mode: int) -> list[int]:
        found = dc1394.ColorCodings()
        self._check("format7_get_color_codings", mode, byref(found))
        return list(found.codings[: found.num])

    def max_size(self, mode: int) -> tuple[int, int]:
        width, height = c_uint32(), c_uint32()
        self._check("format7_get_max_image_size", mode, byref(width), byref(height))
        return width.value, height.value

    def set_bus(self, s800: bool) -> None:
        # A driver that crashed leaves the camera sending, and its mode is then locked.
        self._check("video_set_transmission", Constant.OFF)
        if self._camera.contents.bmode_capable:
            mode = Constant.OPERATION_MODE_1394B if s800 else Constant.OPERATION_MODE_LEGACY
            self._check("video_set_operation_mode", mode)
        elif s800:
            raise CatslamError(f"{self} does not offer 1394b; connect it to a FireWire 800 port")
        speed = Constant.ISO_SPEED_800 if s800 else Constant.ISO_SPEED_400
        self._check("video_set_iso_speed", speed)

    def set_fixed_mode(self, mode: int, rate: int) -> None:
        self._check("video_set_mode", mode)
        self._check("video_set_framerate", rate)

    def set_format7(self, mode: int, coding: int, packet: int, size: tuple[int, int]) -> None:
        self._check("video_set_mode", mode)
        self._check("format7_set_roi", mode, coding, packet, 0, 0, *size)

    @contextmanager
    def streaming(self) -> Iterator[None]:
        with ExitStack() as undo:
            # Undoing is unchecked, because it fails on a camera that has gone.
            self._check("capture_setup", BUFFERS, Constant.CAPTURE_FLAGS_DEFAULT)
            undo.callback(self._call, "capture_stop")
            descriptor = self._call("capture_get_fileno")
            if descriptor < 0:
                raise CatslamError(f"{self} has no file descriptor to wait on; {_ACCESS}")
            self._poll.register(descriptor, select.POLLIN)
            undo.callback(self._poll.unregister, descriptor)
            undo.callback(self._call, "video_set_transmission", Constant.OFF)
            self._check("video_set_transmission", Constant.ON)
            yield

    def wait(self, timeout_s: float) -> bool:
        """Whether a frame is ready. The library's own wait has no time limit."""
        events = self._poll.poll(1e3 * timeout_s)
        if events and events[0][1] & ~select.POLLIN:
            raise CatslamError("it has left the bus; check its cable and power")
        return bool(events)

    @contextmanager
    def hold(self) -> Iterator[Buffer | None]:
        """The oldest frame, if there is one."""
        pointer = POINTER(dc1394.VideoFrame)()
        self._check("capture_dequeue", Constant.CAPTURE_POLICY_POLL, byref(pointer))
        if not pointer:
            yield None
            return
        frame = pointer.contents
        memory = (ctypes.c_uint8 * frame.image_bytes).from_address(frame.image)
        corrupt = bool(self._call("capture_is_frame_corrupt", pointer))
        try:
            yield Buffer(1000 * frame.timestamp, corrupt, np.frombuffer(memory, np.uint8))
        finally:
            self._check("capture_enqueue", pointer)

    def _call(self, name: str, *arguments: Any) -> Any:
        return self._library.call(name, self._camera, *arguments)

    def _check(self, name: str, *arguments: Any) -> None:
        self._library.check(name, self._camera, *arguments)


@contextmanager
def find(name: str, models: tuple[str, ...], guid: str) -> Iterator[Device]:
    """The camera with this GUID, or else the only one whose model starts with one of `models`."""
    library = dc1394.load()
    with ExitStack() as undo:
        context = library.call("new")
        if not context:
            raise CatslamError(
                f"there is no {name}, because no FireWire bus was found; "
                "fit a FireWire card, and load the firewire-ohci module"
            )
        undo.callback(library.call, "free", context)
        listed = POINTER(dc1394.CameraList)()
        library.check("camera_enumerate", context, byref(listed))
        numbers = sorted({listed.contents.ids[n].guid for n in range(listed.contents.num)})
        library.call("camera_free_list", listed)
        devices, closed = [], []
        for number in numbers:
            if camera := library.call("camera_new", context, number):
                undo.callback(library.call, "camera_free", camera)
                devices.append(Device(library, camera))
            else:
                closed.append(f"{number:016x}, which cannot be opened")
        suitable = [
            device
            for device in devices
            if device.model.startswith(models) and guid.lower() in ("", device.guid)
        ]
        if len(suitable) > 1:
            raise CatslamError(
                f"there are several cameras: {', '.join(map(str, suitable))}; "
                f"set {name.lower()}.guid to one of them"
            )
        if not suitable:
            wanted = f"{name} with GUID {guid}" if guid else name
            present = ", ".join([*map(str, devices), *closed]) or "no camera"
            raise CatslamError(f"there is no {wanted} (the bus has {present}); {_ACCESS}")
        yield suitable[0]
