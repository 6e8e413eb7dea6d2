"""A thread that keeps a camera streaming, through unplugging and bad frames."""

import logging
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeAlias

from catslam_ros.arrays import Array
from catslam_ros.drivers import firewire
from catslam_ros.errors import CatslamError

log = logging.getLogger(__name__)

WAIT_S = 0.1
RETRY_S = 1.0
SILENCE_S = 2.0
STALE_NS = 250_000_000
"""A frame this old gives way to a newer one that is already waiting."""

Decoder: TypeAlias = Callable[[Array], list[Array]]
"""From a frame's bytes to images that share no memory with it. Raises CatslamError if damaged."""


class Faults(Protocol):
    """The interface through which the capture thread reports faults."""

    def fail(self, text: str) -> None: ...
    def warn(self, subject: str, text: str) -> None: ...
    def dropped(self, why: str) -> None: ...


@dataclass(frozen=True)
class Request:
    """A capture request: which camera, and how many of its frames."""

    name: str
    models: tuple[str, ...]
    guid: str
    period_ns: int = 0
    """0 takes every frame."""


class Capture:
    """The capture thread of one camera.

    `prepare` sets up each newly found camera. It and `deliver` run on the capture thread.
    """

    def __init__(
        self,
        request: Request,
        prepare: Callable[[firewire.Device], Decoder],
        deliver: Callable[[int, list[Array]], None],
        faults: Faults,
    ) -> None:
        self._request = request
        self._prepare = prepare
        self._deliver = deliver
        self._faults = faults
        self._guid = request.guid
        self._due_ns = 0
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name="capture", daemon=True)
        self._thread.start()

    def stop(self) -> None:
        self._stopping.set()
        self._thread.join()

    def _run(self) -> None:
        while not self._stopping.is_set():
            try:
                self._connect()
            except CatslamError as error:
                self._faults.fail(str(error))
            except Exception as error:
                # A thread that died would leave a node that looks healthy and publishes nothing.
                self._faults.fail(f"capture failed with {error!r}; please report this")
            self._stopping.wait(RETRY_S)

    def _connect(self) -> None:
        with firewire.find(self._request.name, self._request.models, self._guid) as device:
            decode = self._prepare(device)
            with device.streaming():
                # The calibration belongs to this unit, so no other may take its place.
                self._guid = device.guid
                log.info("capturing from %s", device)
                try:
                    self._stream(device, decode)
                except CatslamError as error:
                    raise CatslamError(f"lost {device}: {error}") from None

    def _stream(self, device: firewire.Device, decode: Decoder) -> None:
        heard_s = time.monotonic()
        while not self._stopping.is_set():
            if device.wait(WAIT_S):
                with device.hold() as buffer:
                    if buffer:
                        self._take(buffer, decode, device.wait(0))
                        heard_s = time.monotonic()
            if time.monotonic() - heard_s > SILENCE_S:
                raise CatslamError(f"no frame came for {SILENCE_S:g} s; check its cable and power")

    def _take(self, buffer: firewire.Buffer, decode: Decoder, more_waiting: bool) -> None:
        now_ns = time.time_ns()
        period_ns = self._request.period_ns
        stamp_ns = buffer.stamp_ns or now_ns
        if not buffer.stamp_ns:
            self._faults.warn("stamps", "frames have no capture time, so their arrival is stamped")
        # The upper bound lets frames through after the clock is set back.
        if 0 < self._due_ns - stamp_ns <= period_ns:
            return
        if buffer.corrupt:
            self._faults.dropped("the bus corrupted a frame; check the cable")
            return
        if more_waiting and now_ns - stamp_ns > STALE_NS:
            self._faults.dropped("frames come faster than they are published; free some CPU")
            return
        try:
            images = decode(buffer.data)
        except CatslamError as error:
            self._faults.dropped(str(error))
            return
        # Counting from the due time keeps the mean rate, whatever the camera's own.
        on_time = 0 <= stamp_ns - self._due_ns < period_ns
        self._due_ns = (self._due_ns if on_time else stamp_ns) + period_ns
        self._deliver(stamp_ns, images)
