"""The part of libdc1394 2.2 that we use, under its own names less the prefix."""

import ctypes
from ctypes import POINTER, c_char_p, c_int, c_uint, c_uint16, c_uint32, c_uint64, c_void_p
from enum import IntEnum
from functools import cache
from typing import Any

from catslam_ros.errors import CatslamError

LIBRARY = "libdc1394.so.25"


class Constant(IntEnum):
    """The values of libdc1394's enumerations that we use."""

    VIDEO_MODE_640x480_MONO16 = 70
    VIDEO_MODE_1024x768_MONO16 = 78
    VIDEO_MODE_FORMAT7_0 = 88
    VIDEO_MODE_FORMAT7_3 = 91
    VIDEO_MODE_FORMAT7_7 = 95
    COLOR_CODING_MONO8 = 352
    COLOR_CODING_MONO16 = 357
    COLOR_CODING_RAW8 = 361
    COLOR_CODING_RAW16 = 362
    ISO_SPEED_400 = 2
    ISO_SPEED_800 = 3
    OPERATION_MODE_LEGACY = 480
    OPERATION_MODE_1394B = 481
    FRAMERATE_15 = 35
    FRAMERATE_30 = 36
    CAPTURE_POLICY_POLL = 673
    CAPTURE_FLAGS_DEFAULT = 4
    USE_MAX_AVAIL = -2
    USE_RECOMMENDED = -3
    NO_ISO_CHANNEL = -7
    NO_BANDWIDTH = -8
    OFF = 0
    ON = 1
    LOG_ERROR = 768
    LOG_WARNING = 769


def _each(kind: type, names: str) -> list[tuple[str, type]]:
    return [(name, kind) for name in names.split()]


class Context(ctypes.Structure):
    """The opaque `dc1394_t`."""


class Camera(ctypes.Structure):
    """The leading fields of `dc1394camera_t`."""

    _fields_ = (
        ("guid", c_uint64),
        ("unit", c_int),
        *_each(c_uint32, "unit_spec_ID unit_sw_version unit_sub_sw_version"),
        *_each(c_uint32, "command_registers_base unit_directory unit_dependent_directory"),
        *_each(c_uint64, "advanced_features_csr PIO_control_csr SIO_control_csr"),
        ("strobe_control_csr", c_uint64),
        ("format7_csr", c_uint64 * 8),
        ("iidc_version", c_uint),
        *_each(c_char_p, "vendor model"),
        *_each(c_uint32, "vendor_id model_id"),
        ("bmode_capable", c_uint),
        # More follows. Only the library allocates a camera, so its size does not matter.
    )


class CameraId(ctypes.Structure):
    """The C struct `dc1394camera_id_t`."""

    _fields_ = (("unit", c_uint16), ("guid", c_uint64))


class CameraList(ctypes.Structure):
    """The C struct `dc1394camera_list_t`."""

    _fields_ = (("num", c_uint32), ("ids", POINTER(CameraId)))


class VideoModes(ctypes.Structure):
    """The C struct `dc1394video_modes_t`."""

    _fields_ = (("num", c_uint32), ("modes", c_uint * 32))


class ColorCodings(ctypes.Structure):
    """The C struct `dc1394color_codings_t`."""

    _fields_ = (("num", c_uint32), ("codings", c_uint * 11))


class VideoFrame(ctypes.Structure):
    """The C struct `dc1394video_frame_t`."""

    _fields_ = (
        ("image", c_void_p),
        *_each(c_uint32 * 2, "size position"),
        *_each(c_uint32, "color_coding color_filter yuv_byte_order data_depth stride video_mode"),
        ("total_bytes", c_uint64),
        *_each(c_uint32, "image_bytes padding_bytes packet_size packets_per_frame"),
        ("timestamp", c_uint64),
        ("frames_behind", c_uint32),
        ("camera", POINTER(Camera)),
        ("id", c_uint32),
        ("allocated_image_bytes", c_uint64),
        *_each(c_uint, "little_endian data_in_padding"),
    )


LogHandler = ctypes.CFUNCTYPE(None, c_uint, c_char_p, c_void_p)
_CONTEXT, _CAMERA, _FRAME = POINTER(Context), POINTER(Camera), POINTER(VideoFrame)
_WORDS = POINTER(c_uint32)

SIGNATURES: dict[str, tuple[Any, ...]] = {
    "new": (_CONTEXT,),
    "free": (None, _CONTEXT),
    "error_get_string": (c_char_p, c_int),
    "log_register_handler": (c_int, c_uint, LogHandler, c_void_p),
    "camera_enumerate": (c_int, _CONTEXT, POINTER(POINTER(CameraList))),
    "camera_free_list": (None, POINTER(CameraList)),
    "camera_new": (_CAMERA, _CONTEXT, c_uint64),
    "camera_free": (None, _CAMERA),
    # The forms for a single register are inline in the header, and so not exported.
    "get_control_registers": (c_int, _CAMERA, c_uint64, _WORDS, c_uint32),
    "set_control_registers": (c_int, _CAMERA, c_uint64, _WORDS, c_uint32),
    "video_get_supported_modes": (c_int, _CAMERA, POINTER(VideoModes)),
    "video_set_operation_mode": (c_int, _CAMERA, c_uint),
    "video_set_iso_speed": (c_int, _CAMERA, c_uint),
    "video_set_mode": (c_int, _CAMERA, c_uint),
    "video_set_framerate": (c_int, _CAMERA, c_uint),
    "video_set_transmission": (c_int, _CAMERA, c_uint),
    "format7_get_max_image_size": (c_int, _CAMERA, c_uint, _WORDS, _WORDS),
    "format7_get_color_codings": (c_int, _CAMERA, c_uint, POINTER(ColorCodings)),
    "format7_set_roi": (c_int, _CAMERA, c_uint, c_uint, c_int, c_int, c_int, c_int, c_int),
    "capture_setup": (c_int, _CAMERA, c_uint32, c_uint32),
    "capture_stop": (c_int, _CAMERA),
    "capture_get_fileno": (c_int, _CAMERA),
    "capture_dequeue": (c_int, _CAMERA, c_uint, POINTER(_FRAME)),
    "capture_enqueue": (c_int, _CAMERA, _FRAME),
    "capture_is_frame_corrupt": (c_uint, _CAMERA, _FRAME),
}
"""The result, then the arguments."""

_HINTS: dict[int, str] = dict.fromkeys(
    (Constant.NO_ISO_CHANNEL, Constant.NO_BANDWIDTH),
    "stop any other program that uses the camera, give it a FireWire card of its own, or replug it",
)


class Library:
    """A ctypes binding of libdc1394."""

    def __init__(self, name: str) -> None:
        try:
            library = ctypes.CDLL(name)
            self._functions = {key: library[f"dc1394_{key}"] for key in SIGNATURES}
        except (OSError, AttributeError) as error:
            raise CatslamError(
                f"libdc1394 cannot be loaded ({error}); run: sudo apt install libdc1394-25"
            ) from None
        for key, function in self._functions.items():
            function.restype, *arguments = SIGNATURES[key]
            function.argtypes = arguments
        # Left alone, the library would repeat itself on stderr at every attempt to connect.
        self._complaint = b""
        self._handler = LogHandler(self._remember)
        for level in Constant.LOG_ERROR, Constant.LOG_WARNING:
            self.call("log_register_handler", level, self._handler, None)

    def call(self, name: str, *arguments: Any) -> Any:
        self._complaint = b""
        return self._functions[name](*arguments)

    def check(self, name: str, *arguments: Any) -> None:
        """Call a function that returns an error code."""
        if code := self.call(name, *arguments):
            cause = self._complaint or self.call("error_get_string", code) or b"unknown error"
            raise CatslamError(
                f"dc1394_{name} failed with {code} "
                f"({' '.join(cause.decode(errors='replace').split())}); "
                + _HINTS.get(code, "check the camera's cable and power")
            )

    def _remember(self, _level: int, message: bytes, _user: int | None) -> None:
        self._complaint = self._complaint or message


@cache
def load() -> Library:
    """One for the process, because the library keeps the address of its log handler."""
    return Library(LIBRARY)
