import ctypes

import pytest
from support.firewire_bus import compile_c

from catslam_ros.drivers import dc1394
from catslam_ros.errors import CatslamError

STRUCTS = {
    dc1394.Camera: "dc1394camera_t",
    dc1394.CameraId: "dc1394camera_id_t",
    dc1394.CameraList: "dc1394camera_list_t",
    dc1394.VideoModes: "dc1394video_modes_t",
    dc1394.ColorCodings: "dc1394color_codings_t",
    dc1394.VideoFrame: "dc1394video_frame_t",
}
TYPES = {
    **STRUCTS,
    dc1394.Context: "dc1394_t",
    dc1394.LogHandler: "void (*)(unsigned, char *, void *)",
    None: "void",
    ctypes.c_int: "int",
    ctypes.c_uint: "unsigned",
    ctypes.c_uint64: "uint64_t",
    ctypes.c_char_p: "char *",
    ctypes.c_void_p: "void *",
}


def in_c(kind):
    return TYPES.get(kind) or f"{in_c(kind._type_)} *"


def test_the_compiler_agrees_with_every_constant_field_and_signature(tmp_path):
    claims = [f"DC1394_{name} == {int(n)}" for name, n in dc1394.Constant.__members__.items()]
    for struct, name in STRUCTS.items():
        if struct is not dc1394.Camera:
            claims.append(f"sizeof({name}) == {ctypes.sizeof(struct)}")
        for field, _ in struct._fields_:
            ours = getattr(struct, field)
            claims.append(f"__builtin_offsetof({name}, {field}) == {ours.offset}")
            claims.append(f"sizeof((({name} *)0)->{field}) == {ours.size}")
    for name, (result, *arguments) in dc1394.SIGNATURES.items():
        ours = f"{in_c(result)} ({', '.join(map(in_c, arguments)) or 'void'})"
        claims.append(f"__builtin_types_compatible_p(__typeof__(dc1394_{name}), {ours})")
    # ctypes has no const.
    lines = ["#include <stdio.h>", "#define const", "#include <dc1394/dc1394.h>"]
    lines += [f'_Static_assert({claim}, "{claim}");' for claim in claims]
    (tmp_path / "claims.c").write_text("\n".join(lines))
    compile_c("-fsyntax-only", tmp_path / "claims.c")


def test_the_real_library_exports_every_function():
    compile_c("--version")
    assert b"bandwidth" in dc1394.load().call("error_get_string", dc1394.Constant.NO_BANDWIDTH)


def test_a_missing_library_names_its_package(tmp_path):
    with pytest.raises(CatslamError, match="apt install libdc1394-25"):
        dc1394.Library(str(tmp_path / dc1394.LIBRARY))
