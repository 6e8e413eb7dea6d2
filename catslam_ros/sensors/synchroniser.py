"""Holds each frame until the other sensors have caught up with it.

What goes with a frame depends on stamps alone, never on the order of arrival.
"""

import logging
import math
from collections import Counter, deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from catslam_ros.arrays import Pose
from catslam_ros.geometry import poses
from catslam_ros.records.events import (
    CameraCorrection,
    DepthFrame,
    Event,
    Frame,
    GnssFix,
    OdometrySample,
    PairFrame,
    Sensors,
)
from catslam_ros.sensors.buffers import MEMORY_NS, E
from catslam_ros.sensors.clock import RESET_NS, ClockGuard
from catslam_ros.sensors.kinds import table
from catslam_ros.sensors.kinds.cameras import MAX_FRAMES, RIG
from catslam_ros.sensors.kinds.gnss import GNSS, FixScreen
from catslam_ros.sensors.kinds.kind import Kind
from catslam_ros.sensors.kinds.odometry import MAX_SAMPLES, ODOMETRY, OdometryBuffer

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class SynchronisedFrame:
    """A frame with what the other sensors measured at its stamp."""

    frame: Frame
    odom_from_base: Pose | None
    pair: PairFrame | None
    """The last one up to the frame, if it is recent."""
    samples: list[OdometrySample]
    """Those with a covariance, since the previous frame."""
    broken: bool
    """Whether the odometry or the clock has jumped since the previous frame."""
    unseen_m: float = 0.0
    """The distance driven since the previous frame, if the frames stopped in between."""
    follows_gap: bool = False
    """Whether the odometry fell silent since the previous frame."""


class Synchroniser:
    """It makes a frame of each event of the pacing stream, and buffers the others until then.

    It also finds where a session must end: lost odometry, an odometry jump, or a clock reset.
    Call `take` until it gives None after each `add`.
    """

    def __init__(self, sensors: Sensors, needs_odometry: bool, is_live: bool = False) -> None:
        """If it `is_live`, it does not wait for every kind of sensor."""
        self.dropped: Counter[str] = Counter()
        """By what they were, and why."""
        self.pacer = table.pacer_of(sensors)
        self._sensors = sensors
        self._needs_odometry = needs_odometry
        kinds = table.device_kinds()
        self._unawaited = {
            each.name
            for each in sensors.devices
            if is_live and not kinds[each.kind].is_awaited_live
        }
        streams = [*table.streams_of(sensors), *[ODOMETRY.name] * needs_odometry]
        self._streams = [stream for stream in streams if stream not in self._unawaited]
        self.clock = ClockGuard[Event](self._streams, self.dropped)
        self._fixes = FixScreen(self.dropped)
        self._after_reset: deque[Event | None] = deque()
        """From a reset of the clock on, until the frames before it have been taken."""
        self._is_flushing = self._broken = False
        self._waiting_ns: deque[int] = deque()
        """The stamps of the frames that have not been taken."""
        self._clear()

    def _clear(self) -> None:
        self._buffers = {kind: kind.buffer() for kind in table.KINDS}
        odometry = self._buffers[ODOMETRY]
        assert isinstance(odometry, OdometryBuffer)
        self._odometry = odometry
        self.track = odometry.track
        self._correction: CameraCorrection | None = None
        self._newest_ns: dict[str, float] = dict.fromkeys(self._streams, float("-inf"))

    def add(self, event: Event) -> None:
        if isinstance(event, GnssFix):
            self._fixes.add(event)
            return
        if (stream := table.stream_of(event)) in self._unawaited:
            self._add_unawaited(stream, event)
            return
        self._is_flushing = False
        if stream != ODOMETRY.name or self._needs_odometry:
            self._admit(self.clock.add(stream, event.stamp_ns, event))

    def _add_unawaited(self, stream: str, event: Event) -> None:
        """It has no say in the clock, so stamps that jump cannot end the session."""
        gaps_ns = [abs(event.stamp_ns - ns) for ns in self._newest_ns.values() if math.isfinite(ns)]
        if min(gaps_ns, default=0) <= RESET_NS:
            self._buffers[table.kind_of(event)].add(event)
        else:
            why = "that are stamped over a second from every other sensor; put all on one clock"
            self.dropped[f"messages on {stream} {why}"] += 1

    def confirm_jump(self) -> None:
        """Stop waiting for the other streams to confirm that the stamps have jumped."""
        self._admit(self.clock.release())

    def start_session(self) -> None:
        """Have the next frame start a session, as if the odometry had jumped."""
        self._broken = True

    def flush(self) -> None:
        """Wait for nothing more, until the next event."""
        self.confirm_jump()
        self._is_flushing = True

    @property
    def has_waiting(self) -> bool:
        return bool(self._waiting_ns or self._after_reset)

    def awaited(self) -> list[str]:
        """The streams that the oldest frame is waiting for."""
        if not self._waiting_ns or self._after_reset or self._is_flushing:
            return []
        # Only odometry is worth losing frames for.
        stalled = len(self._waiting_ns) > MAX_FRAMES // 2
        return [
            name
            for name, newest_ns in self._newest_ns.items()
            if newest_ns < self._waiting_ns[0] and (name == ODOMETRY.name or not stalled)
        ]

    def give_up_on(self, stream: str) -> None:
        """Stop waiting for a stream, until it is heard again."""
        self._newest_ns[stream] = float("inf")

    def take(self) -> SynchronisedFrame | None:
        """The oldest frame, if it is ready."""
        while self.has_waiting and not self.awaited():
            if not self._waiting_ns:
                self._start_new_clock()
            elif synchronised := self._synchronised(self._waiting_ns.popleft()):
                return synchronised
        return None

    def holds(self, kind: Kind[Any], until_ns: int) -> bool:
        return any(event.stamp_ns <= until_ns for event in self._buffers[kind].events)

    def events_of(self, kind: Kind[E], until_ns: int) -> list[E]:
        """What a kind with no `attach` has for a keyframe with this stamp."""
        return self._buffers[kind].take(until_ns)

    def take_events(self, until_ns: int) -> Iterator[tuple[Kind[Any], list[Any]]]:
        """What each kind of sensor has for a keyframe with this stamp."""
        for kind, buffer in self._buffers.items():
            if kind.attach and (events := buffer.take(until_ns)):
                yield kind, events

    def _admit(self, events: list[Event | None]) -> None:
        for event in events:
            if event is None or self._after_reset:
                self._after_reset.append(event)
            elif fault := self._buffer(event):
                self.dropped[fault] += 1

    def _buffer(self, event: Event) -> str:
        """Returns why this event or an older frame was dropped, or else nothing."""
        stream = table.stream_of(event)
        stamp_ns = event.stamp_ns
        if stream == self.pacer and stamp_ns <= self._newest_ns[stream]:
            return "frames that came out of order"
        if fault := self._buffers[table.kind_of(event)].add(event):
            return fault
        self._newest_ns[stream] = stamp_ns
        if stream == self.pacer:
            self._waiting_ns.append(stamp_ns)
            for fix in self._fixes.passed(stamp_ns):
                self._buffers[GNSS].add(fix)
        elif stream == ODOMETRY.name and len(self.track) > MAX_SAMPLES and not self._waiting_ns:
            self.track.forget_before(stamp_ns - MEMORY_NS)  # No frames are coming.
        if len(self._waiting_ns) > MAX_FRAMES:
            self._waiting_ns.popleft()
            return "frames that waited too long for odometry on the same clock"
        return ""

    def _start_new_clock(self) -> None:
        log.warning("the stamps jumped back, so a new session starts")
        _, *events = self._after_reset
        self._after_reset.clear()
        self._clear()
        self._broken = True
        self._admit(events)

    def _synchronised(self, stamp_ns: int) -> SynchronisedFrame | None:
        odometry = self._odometry
        pose = self.track.at(stamp_ns)
        self._broken |= odometry.pass_jumps(stamp_ns)
        if self._needs_odometry and (pose is None or odometry.is_mid_jump(stamp_ns)):
            # One sensor is always heard first, so a frame just before all odometry is no fault.
            early_ns = (self.track.first_ns or 0) - stamp_ns
            if not 0 < early_ns <= MEMORY_NS:
                self.dropped["frames with no odometry at their stamp"] += 1
            return None
        for buffer in self._buffers.values():
            buffer.advance(stamp_ns)
        broken = self._broken
        self._broken = False
        unseen_m = odometry.odometer.unseen_m(stamp_ns, "images" if self._sensors.rig else "scans")
        samples = odometry.take(stamp_ns)
        frame, pair = self._corrected(self._frame(stamp_ns, pose), self._pair(stamp_ns), samples)
        return SynchronisedFrame(
            frame,
            pose,
            pair,
            samples,
            broken,
            0.0 if broken else unseen_m,
            odometry.pass_gaps(stamp_ns),
        )

    def _corrected(
        self, frame: Frame, pair: PairFrame | None, samples: list[OdometrySample]
    ) -> tuple[Frame, PairFrame | None]:
        """With the mount, the delay and the unit that the odometry has found for the camera."""
        for sample in samples:
            self._correction = sample.camera or self._correction
        correction = self._correction
        stereo = self._sensors.stereo
        if not (correction and pair and stereo) or correction.stamp_ns != pair.stamp_ns:
            return frame, pair
        pair = replace(pair, mount=pair.mount or correction.mount(stereo.left))
        if isinstance(pair, DepthFrame) and correction.depth_factor != 1:
            pair = replace(pair, depth_m=pair.depth_m * np.float32(correction.depth_factor))
        if isinstance(pair, DepthFrame) and correction.is_unit_doubted:
            pair = replace(pair, is_unit_doubted=True)
        if self._sensors.left_is_rig and frame.images and frame.stamp_ns == pair.stamp_ns:
            frame = replace(frame, mounts=(pair.mount,))
        return frame, pair

    def _frame(self, stamp_ns: int, odom_from_base: Pose | None) -> Frame:
        """The rig's recent images, if any. Each camera is mounted where it was at its own stamp."""
        frame: Frame = next(iter(self._buffers[RIG].take(stamp_ns)), Frame(stamp_ns, ()))
        if frame.stamp_ns != stamp_ns:
            lags_ns = tuple(own_ns - stamp_ns for own_ns in frame.stamps_ns)
            frame = replace(frame, stamp_ns=stamp_ns, lags_ns=lags_ns)
        if odom_from_base is None or not frame.lags_ns:
            return frame
        mounts = []
        for camera, lag_ns in zip(frame.mounted(self._sensors.rig), frame.lags_ns, strict=True):
            mount = camera.mount
            if lag_ns and (then := self.track.at(stamp_ns + lag_ns)) is not None:
                moved = poses.invert(odom_from_base) @ then @ camera.base_from_camera
                mount = tuple(poses.to_xyz_quat(moved).tolist())
            mounts.append(mount)
        return replace(frame, mounts=tuple(mounts))

    def _pair(self, stamp_ns: int) -> PairFrame | None:
        pairs: list[PairFrame] = self._buffers[table.pair_kind(self._sensors)].take(stamp_ns)
        pair = pairs[0] if pairs else None
        if not isinstance(pair, DepthFrame) or not pair.lag_ns:
            return pair
        # The odometry may not have reached a later depth, so the motion before the image stands in.
        now, before = (self.track.at(pair.stamp_ns - ago_ns) for ago_ns in (0, abs(pair.lag_ns)))
        if now is None or before is None:
            return pair
        step = poses.invert(before) @ now
        return replace(pair, lag_motion=step if pair.lag_ns > 0 else poses.invert(step))
