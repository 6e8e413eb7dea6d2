"""Holds each frame until the other sensors have caught up with it.

What goes with a frame depends on stamps alone, never on the order of arrival.
"""

import logging
from collections import Counter, deque
from dataclasses import dataclass, replace

from catslam_ros.arrays import Pose
from catslam_ros.geometry.clouds import Scan
from catslam_ros.odometry.track import OdometryTrack
from catslam_ros.records import Event, Frame, OdometrySample, Sensors, StereoFrame
from catslam_ros.sensors.exposure import blankness
from catslam_ros.sensors.jumps import JumpWatch, has_looped
from catslam_ros.sensors.recent_pairs import RecentPairs

log = logging.getLogger(__name__)

ODOMETRY, STEREO = "odometry", "stereo"
MEMORY_NS = 4 * 10**9
"""Scans and odometry older than this, before the frame in hand, are forgotten."""
MAX_LOST_NS = 500_000_000
"""Odometry that is no pose for longer than this may have missed some motion."""
MAX_FRAMES, MAX_SCANS, MAX_SAMPLES = 40, 3000, 20_000
MAX_POINTS = 20_000_000


@dataclass(frozen=True, eq=False)
class SynchronisedFrame:
    frame: Frame
    odom_from_base: Pose | None
    pair: StereoFrame | None
    """The last one up to the frame, if it is recent."""
    samples: list[OdometrySample]
    """Those with a covariance, since the previous frame."""
    broken: bool
    """Whether the odometry or the clock has jumped since the previous frame."""


class Synchroniser:
    def __init__(self, sensors: Sensors, needs_odometry: bool) -> None:
        self.track = OdometryTrack()
        self.dropped: Counter[str] = Counter()
        """By what they were, and why."""
        self._lost = False
        self._watch = JumpWatch()
        self._jumps: deque[tuple[int, int]] = deque(maxlen=MAX_FRAMES)
        self._broken, self._unbroken_ns = False, 0
        self._needs_odometry = needs_odometry
        streams = [*sensors.lasers, *[STEREO] * bool(sensors.stereo), *[ODOMETRY] * needs_odometry]
        self._newest_ns: dict[str, float] = dict.fromkeys(streams, float("-inf"))
        self._last_frame_ns = float("-inf")
        self._frames: deque[Frame] = deque()
        self._pairs = RecentPairs()
        self._scans: deque[Scan] = deque()
        self._points = 0
        self._samples: deque[OdometrySample] = deque(maxlen=MAX_SAMPLES)

    def add(self, event: Event) -> None:
        if isinstance(event, Frame):
            self._add_frame(event)
        elif isinstance(event, StereoFrame):
            self._pairs.add(event)
            self._newest_ns[STEREO] = event.stamp_ns
        elif isinstance(event, Scan):
            self._add_scan(event)
        elif self._needs_odometry:
            self._add_odometry(event)

    def awaited(self) -> list[str]:
        """The streams that the oldest frame is waiting for."""
        if not self._frames:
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
        while self._frames and not self.awaited():
            frame = self._frames.popleft()
            pose = self.track.at(frame.stamp_ns)
            while self._jumps and self._jumps[0][1] <= frame.stamp_ns:
                self._broken, self._unbroken_ns = True, self._jumps.popleft()[1]
            mid_jump = bool(self._jumps) and self._jumps[0][0] < frame.stamp_ns
            if self._needs_odometry and (pose is None or mid_jump):
                self.dropped["frames with no odometry at their stamp"] += 1
                continue
            while self._scans and self._scans[0].stamp_ns < frame.stamp_ns - MEMORY_NS:
                self._points -= len(self._scans.popleft().points)
            self.track.forget_before(max(frame.stamp_ns - MEMORY_NS, self._unbroken_ns))
            samples = []
            while self._samples and self._samples[0].stamp_ns <= frame.stamp_ns:
                samples.append(self._samples.popleft())
            broken, self._broken = self._broken, False
            return SynchronisedFrame(frame, pose, self._pairs.take(frame.stamp_ns), samples, broken)
        return None

    def take_scans(self, until_ns: int) -> list[Scan]:
        """Those of the last few seconds that have not been taken yet."""
        due = [scan for scan in self._scans if 0 <= until_ns - scan.stamp_ns <= MEMORY_NS]
        self._scans = deque(scan for scan in self._scans if scan.stamp_ns > until_ns)
        self._points = sum(len(scan.points) for scan in self._scans)
        return due

    def _add_scan(self, scan: Scan) -> None:
        self._scans.append(scan)
        self._points += len(scan.points)
        self._newest_ns[scan.sensor] = scan.stamp_ns
        while len(self._scans) > MAX_SCANS or self._points > MAX_POINTS:
            self._points -= len(self._scans.popleft().points)

    def _add_odometry(self, sample: OdometrySample) -> None:
        last_ns = self.track.last_ns
        if has_looped(last_ns, sample.stamp_ns):
            # The frames may be paused, and never show the jump themselves.
            self._broken |= has_looped(self._last_frame_ns, sample.stamp_ns)
            self.track, self._watch, self._unbroken_ns = OdometryTrack(), JumpWatch(), 0
            self._samples.clear()
            self._jumps.clear()
            last_ns = None
        if last_ns is not None and sample.stamp_ns <= last_ns:
            self.dropped["odometry that came out of order"] += 1
            return
        was_lost, self._lost = self._lost, not self.track.add(sample.stamp_ns, sample.xyz_quat)
        if self._lost:
            self.dropped["odometry that is NaN or has a zero quaternion"] += 1
            return
        self._newest_ns[ODOMETRY] = sample.stamp_ns
        if self._watch.has_jumped(sample.stamp_ns, sample.xyz_quat) and last_ns is not None:
            log.warning("the odometry jumped or was reset, so a new session starts")
            self._jumps.append((last_ns, sample.stamp_ns))
        elif was_lost and last_ns is not None and sample.stamp_ns - last_ns > MAX_LOST_NS:
            log.warning("the odometry was lost and is back, so a new session starts")
            self._jumps.append((last_ns, sample.stamp_ns))
        elif sample.step_covariance is not None:
            self._samples.append(sample)
        if len(self.track) > MAX_SAMPLES and not self._frames:  # No frames are coming.
            self.track.forget_before(sample.stamp_ns - MEMORY_NS)

    def _add_frame(self, frame: Frame) -> None:
        if has_looped(self._last_frame_ns, frame.stamp_ns):
            log.warning("the stamps jumped back, so a new session starts")
            self.dropped += Counter({"frames from before the stamps jumped": len(self._frames)})
            self._frames.clear()
            self._scans.clear()
            self._broken, self._points = True, 0
        elif frame.stamp_ns <= self._last_frame_ns:
            self.dropped["frames that came out of order"] += 1
            return
        self._last_frame_ns = frame.stamp_ns
        # A sensor's fixed pattern of noise has corners, and they would match wherever it is dark.
        images = tuple(0 * image if blankness(image) else image for image in frame.images)
        self._frames.append(replace(frame, images=images))
        if len(self._frames) > MAX_FRAMES:
            self._frames.popleft()
            self.dropped["frames that waited too long for odometry on the same clock"] += 1
