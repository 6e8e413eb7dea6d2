"""Holds each frame until the other sensors have caught up with it.

What goes with a frame depends on stamps alone, never on the order of arrival.
"""

import logging
from collections import Counter, deque
from dataclasses import dataclass, replace

from catslam_ros.arrays import Pose
from catslam_ros.geometry import poses
from catslam_ros.geometry.clouds import Scan
from catslam_ros.odometry.breaks import BreakDetector
from catslam_ros.odometry.track import OdometryTrack
from catslam_ros.records.events import DepthFrame, Event, Frame, OdometrySample, PairFrame, Sensors
from catslam_ros.sensors.clock import ClockGuard
from catslam_ros.sensors.exposure import blankness
from catslam_ros.sensors.gaps import GapDetector
from catslam_ros.sensors.recent_pairs import RecentPairs

log = logging.getLogger(__name__)

FRAMES, ODOMETRY, STEREO = "frames", "odometry", "stereo"
MEMORY_NS = 4 * 10**9
"""Scans and odometry older than this, before the frame in hand, are forgotten."""
MAX_FRAMES, MAX_SCANS, MAX_SAMPLES = 40, 3000, 20_000
MAX_POINTS = 20_000_000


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
    """The distance driven since the previous frame, if the images stopped in between."""
    follows_gap: bool = False
    """Whether the odometry fell silent since the previous frame."""


def stream_of(event: Event) -> str:
    if isinstance(event, Scan):
        return event.sensor
    return {Frame: FRAMES, OdometrySample: ODOMETRY}.get(type(event), STEREO)


class Synchroniser:
    """The buffer that joins each frame with its odometry, stereo pair and scans.

    It also finds where a session must end: lost odometry, an odometry jump, or a clock reset.
    Call `take` until it gives None after each `add`.
    """

    def __init__(self, sensors: Sensors, needs_odometry: bool) -> None:
        self.dropped: Counter[str] = Counter()
        """By what they were, and why."""
        self._needs_odometry, self._rig = needs_odometry, sensors.rig
        self._streams = [
            *sensors.lasers,
            *[STEREO] * bool(sensors.stereo),
            *[ODOMETRY] * needs_odometry,
        ]
        self.clock = ClockGuard[Event]([FRAMES, *self._streams], self.dropped)
        self._after_reset: deque[Event | None] = deque()
        """From a reset of the clock on, until the frames before it have been taken."""
        self._is_flushing = self._broken = False
        self._frames: deque[Frame] = deque()
        self._clear()

    def _clear(self) -> None:
        self.track = OdometryTrack()
        self._unbroken_ns = 0
        self._breaks = BreakDetector()
        self._jumps: deque[tuple[int, int]] = deque(maxlen=MAX_FRAMES)
        self._resumptions_ns: deque[int] = deque(maxlen=MAX_FRAMES)
        self._newest_ns: dict[str, float] = dict.fromkeys(self._streams, float("-inf"))
        self._last_frame_ns = float("-inf")
        self._gaps, self._pairs = GapDetector(), RecentPairs()
        self._scans: deque[Scan] = deque()
        self._points = 0
        self._samples: deque[OdometrySample] = deque(maxlen=MAX_SAMPLES)

    def add(self, event: Event) -> None:
        self._is_flushing = False
        if self._needs_odometry or not isinstance(event, OdometrySample):
            self._admit(self.clock.add(stream_of(event), event.stamp_ns, event))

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

    def awaited(self) -> list[str]:
        """The streams that the oldest frame is waiting for."""
        if not self._frames or self._after_reset or self._is_flushing:
            return []
        wanted_ns = self._frames[0].stamp_ns
        stalled = len(self._frames) > MAX_FRAMES // 2  # Only odometry is worth losing frames for.
        return [
            name
            for name, newest_ns in self._newest_ns.items()
            if newest_ns < wanted_ns and (name == ODOMETRY or not stalled)
        ]

    def give_up_on(self, stream: str) -> None:
        """Stop waiting for a stream, until it is heard again."""
        self._newest_ns[stream] = float("inf")

    def take(self) -> SynchronisedFrame | None:
        """The oldest frame, if it is ready."""
        while (self._frames or self._after_reset) and not self.awaited():
            if not self._frames:
                self._start_new_clock()
            elif synchronised := self._synchronised(self._frames.popleft()):
                return synchronised
        return None

    def has_scans(self, until_ns: int) -> bool:
        return any(scan.stamp_ns <= until_ns for scan in self._scans)

    def take_scans(self, until_ns: int) -> list[Scan]:
        """Those of the last few seconds that have not been taken yet."""
        due = [scan for scan in self._scans if 0 <= until_ns - scan.stamp_ns <= MEMORY_NS]
        self._scans = deque(scan for scan in self._scans if scan.stamp_ns > until_ns)
        self._points = sum(len(scan.points) for scan in self._scans)
        return due

    def _admit(self, events: list[Event | None]) -> None:
        for event in events:
            if event is None or self._after_reset:
                self._after_reset.append(event)
            elif isinstance(event, Frame):
                self._add_frame(event)
            elif isinstance(event, PairFrame):
                self._pairs.add(event)
                self._newest_ns[STEREO] = event.stamp_ns
            elif isinstance(event, Scan):
                self._add_scan(event)
            else:
                self._add_odometry(event)

    def _start_new_clock(self) -> None:
        log.warning("the stamps jumped back, so a new session starts")
        _, *events = self._after_reset
        self._after_reset.clear()
        self._clear()
        self._broken = True
        self._admit(events)

    def _synchronised(self, frame: Frame) -> SynchronisedFrame | None:
        pose = self.track.at(frame.stamp_ns)
        while self._jumps and self._jumps[0][1] <= frame.stamp_ns:
            self._broken, self._unbroken_ns = True, self._jumps.popleft()[1]
        mid_jump = bool(self._jumps) and self._jumps[0][0] < frame.stamp_ns
        if self._needs_odometry and (pose is None or mid_jump):
            # One sensor is always heard first, so a frame just before all odometry is no fault.
            early_ns = (self.track.first_ns or 0) - frame.stamp_ns
            if not 0 < early_ns <= MEMORY_NS:
                self.dropped["frames with no odometry at their stamp"] += 1
            return None
        while self._scans and self._scans[0].stamp_ns < frame.stamp_ns - MEMORY_NS:
            self._points -= len(self._scans.popleft().points)
        self.track.forget_before(max(frame.stamp_ns - MEMORY_NS, self._unbroken_ns))
        samples = []
        while self._samples and self._samples[0].stamp_ns <= frame.stamp_ns:
            samples.append(self._samples.popleft())
        broken, self._broken = self._broken, False
        pair, unseen_m = self._pairs.take(frame.stamp_ns), self._gaps.unseen_m(frame.stamp_ns)
        if pose is not None and frame.lags_ns:
            frame = self._placed(frame, pose)
        if isinstance(pair, DepthFrame) and pair.lag_ns:
            pair = replace(pair, lag_motion=self._lag_motion(pair))
        follows_gap = False
        while self._resumptions_ns and self._resumptions_ns[0] <= frame.stamp_ns:
            self._resumptions_ns.popleft()
            follows_gap = True
        unseen_m = 0.0 if broken else unseen_m
        return SynchronisedFrame(frame, pose, pair, samples, broken, unseen_m, follows_gap)

    def _placed(self, frame: Frame, odom_from_base: Pose) -> Frame:
        """Mount each camera where the odometry says that it was at its own stamp."""
        mounts = []
        for camera, lag_ns in zip(frame.mounted(self._rig), frame.lags_ns, strict=True):
            then, mount = self.track.at(frame.stamp_ns + lag_ns), camera.mount
            if lag_ns and then is not None:
                moved = poses.invert(odom_from_base) @ then @ camera.base_from_camera
                mount = tuple(poses.to_xyz_quat(moved).tolist())
            mounts.append(mount)
        return replace(frame, mounts=tuple(mounts))

    def _lag_motion(self, pair: DepthFrame) -> Pose | None:
        """The odometry may not have reached a later depth, so the motion before it stands in."""
        now, before = (self.track.at(pair.stamp_ns - ago_ns) for ago_ns in (0, abs(pair.lag_ns)))
        if now is None or before is None:
            return None
        step: Pose = poses.invert(before) @ now
        return step if pair.lag_ns > 0 else poses.invert(step)

    def _add_scan(self, scan: Scan) -> None:
        self._scans.append(scan)
        self._points += len(scan.points)
        self._newest_ns[scan.sensor] = scan.stamp_ns
        while len(self._scans) > MAX_SCANS or self._points > MAX_POINTS:
            self._points -= len(self._scans.popleft().points)

    def _add_odometry(self, sample: OdometrySample) -> None:
        last_ns = self.track.last_ns or 0
        continuity = self._breaks.add(sample.stamp_ns, sample.xyz_quat)
        if continuity.fault:
            self.dropped[continuity.fault] += 1
            return
        self.track.add(sample.stamp_ns, sample.xyz_quat)
        self._newest_ns[ODOMETRY] = sample.stamp_ns
        self._gaps.add(sample)
        if continuity.break_reason:
            log.warning("the odometry %s, so a new session starts", continuity.break_reason)
            self._jumps.append((last_ns, sample.stamp_ns))
        elif sample.step_covariance is not None:
            self._samples.append(sample)
        if continuity.follows_gap:
            log.warning("no odometry came for %.1f s", (sample.stamp_ns - last_ns) / 1e9)
            self._resumptions_ns.append(sample.stamp_ns)
        if len(self.track) > MAX_SAMPLES and not self._frames:  # No frames are coming.
            self.track.forget_before(sample.stamp_ns - MEMORY_NS)

    def _add_frame(self, frame: Frame) -> None:
        if frame.stamp_ns <= self._last_frame_ns:
            self.dropped["frames that came out of order"] += 1
            return
        self._last_frame_ns = frame.stamp_ns
        # A sensor's fixed pattern of noise has corners, and they would match wherever it is dark.
        images = tuple(0 * image if blankness(image) else image for image in frame.images)
        self._frames.append(replace(frame, images=images))
        if len(self._frames) > MAX_FRAMES:
            self._frames.popleft()
            self.dropped["frames that waited too long for odometry on the same clock"] += 1
