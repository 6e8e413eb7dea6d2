"""Our records on the hidden topics between our nodes, bit for bit and with no pickle."""

import array
from dataclasses import fields, is_dataclass
from typing import Any

import msgpack
import numpy as np

from catslam_ros.geometry import clouds, geodesy
from catslam_ros.msg import Packet
from catslam_ros.records import closures, events, findings, grids, keyframes, stages

_ARRAY = 1
_RECORD = 2
_KINDS: dict[str, Any] = {
    name: kind
    for module in (clouds, geodesy, closures, events, findings, grids, keyframes, stages)
    for name, kind in vars(module).items()
    if is_dataclass(kind)
}


def pack(value: Any) -> Packet:
    # An array.array is taken whole; bytes would be checked one by one.
    return Packet(data=array.array("B", _dumps(value)))


def unpack(message: Packet) -> Any:
    """Lists come back as tuples."""
    return _loads(message.data)


def _dumps(value: Any) -> bytes:
    return bytes(msgpack.packb(value, default=_encode))


def _loads(data: Any) -> Any:
    return msgpack.unpackb(data, ext_hook=_decode, use_list=False, strict_map_key=False)


def _encode(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return msgpack.ExtType(_ARRAY, _dumps([value.dtype.str, value.shape, value.tobytes()]))
    if isinstance(value, np.generic):
        return value.item()
    values = [getattr(value, field.name) for field in fields(value)]
    return msgpack.ExtType(_RECORD, _dumps([type(value).__name__, values]))


def _decode(code: int, data: bytes) -> Any:
    if code == _ARRAY:
        dtype, shape, content = _loads(data)
        return np.frombuffer(content, dtype).reshape(shape).copy()
    name, values = _loads(data)
    names = (field.name for field in fields(_KINDS[name]))
    return _KINDS[name](**dict(zip(names, values, strict=True)))
