"""Puts the odometry's input in order, so that its result depends on stamps and not on arrival."""

import math
from bisect import insort
from collections import Counter, deque
from collections.abc import Callable, Iterator
from typing import TypeAlias

from catslam_ros.geometry import poses
from catslam_ros.geometry.clouds import Scan
from catslam_ros.records.events import Event, ImuSample, OdometrySample, PairFrame
from catslam_ros.sensors.clock import ClockGuard

PATIENCE_NS = 500_000_000
"""A stream that is further behind is not waited for. The wheels fill so long a gap."""
SILENCE_NS = 3 * 10**9
"""After so long with no scan or pair, the wheels' samples are no longer held back for one."""
MIN_PERIOD_NS = 15_000_000
"""Of the wheels' stamps that fill a gap."""
SLOW_PERIODS, MAX_LEAD_NS = 2.5, 10**9
MAX_UNUSED = 10_000
WHEELS, PAIRS = "odometry", "pairs"

Guide: TypeAlias = OdometrySample | ImuSample
Measurement: TypeAlias = Scan | PairFrame
Item: TypeAlias = Guide | Measurement | int | None
"""A stamp is one of the wheels', to which to coast. None is a reset of the clock."""


class Sequencer:
    """The queue of scans and pairs. The guides, which are the wheels and the IMU, pass at once.

    A scan or a pair waits until the guides have passed it, and the other lasers and the camera
    have reached it.
    """

    def __init__(
        self,
        has_laser: bool,
        has_camera: bool,
        is_patient: bool = False,
        on_late: Callable[[Scan], None] = lambda _: None,
        is_lidar: bool = False,
    ) -> None:
        """If it `is_patient`, it stops waiting for a stream only in `hurry`."""
        self.dropped: Counter[str] = Counter()
        """By what they were, and why."""
        self.lookahead_ns = 0
        """How far beyond a stamp the wheels and the IMU are needed."""
        self._has_laser = has_laser
        self._has_camera = has_camera
        self._lidars: set[str] | None = set() if is_lidar else None
        self._is_paced_by_wheels = not (has_laser or has_camera)
        self._is_patient = is_patient
        self._on_late = on_late
        self._clock = ClockGuard[Guide | Measurement]((), self.dropped)
        self._clear()

    def _clear(self) -> None:
        self._queue: list[tuple[int, str, Measurement | None]] = []
        """Of equal stamps the pair is first. None stands for a sample of the wheels."""
        self._newest_ns: dict[str, int] = {}
        self._guides_ns: dict[str, int] = {}
        self._periods_ns: dict[str, int] = {}
        self._given_up: set[str] = set()
        self._came_ns: dict[str, int] = {}
        """The newest stamp of any scan or pair when each stream was last heard."""
        self._wheel_stamps_ns: deque[int] = deque(maxlen=MAX_UNUSED)
        """Those after the last item that was given."""
        self._sent_ns = self._measured_ns = -math.inf
        self._gap_ns: float = PATIENCE_NS
        """A longer time after the last scan or pair is a gap."""
        self._heard_ns: int | None = None
        """The wheels' stamp when a scan or a pair last came, or else their first."""
        self._lag_ns = 0
        """How far that was behind them."""
        self._latest_ns = 0

    def takes(self, event: Event) -> bool:
        """Whether it is the odometry's input. A lidar stays one while it is covered."""
        if not isinstance(event, Scan):
            return isinstance(event, Guide) or (self._has_camera and isinstance(event, PairFrame))
        if self._lidars is None:
            return self._has_laser and event.is_planar
        if event.sensor not in self._lidars and event.is_lidar:
            self._lidars.add(event.sensor)
        return event.sensor in self._lidars

    def add(self, event: Guide | Measurement) -> Iterator[Item]:
        stream = WHEELS if isinstance(event, OdometrySample) else getattr(event, "sensor", PAIRS)
        return self._take(self._clock.add(stream, event.stamp_ns, event))

    def hurry(self) -> Iterator[Item]:
        """Stop waiting for the streams that are far behind, until they are heard again."""
        return self._ready(is_patient=False)

    def flush(self) -> Iterator[Item]:
        yield from self._take(self._clock.release())
        yield from self._drained()

    @property
    def holds_pairs(self) -> bool:
        return any(event and not stream for _, stream, event in self._queue)

    @property
    def _may_coast(self) -> bool:
        """A camera's odometry starts at its first pair, and a laser's at the wheels' origin."""
        return self._has_laser or self._measured_ns > -math.inf

    def has_scan_at(self, stamp_ns: int) -> bool:
        return bool(self._queue) and self._queue[0][0] == stamp_ns

    def _take(self, events: list[Guide | Measurement | None]) -> Iterator[Item]:
        for event in events:
            if event is None:
                yield from self._drained()
                self._clear()
                yield None
            elif isinstance(event, OdometrySample | ImuSample):
                self._add_guide(event)
                yield event
            else:
                self._add_measurement(event)
            if self._queue or isinstance(event, OdometrySample):
                yield from self._ready(self._is_patient)

    def _add_guide(self, sample: Guide) -> None:
        stamp_ns = sample.stamp_ns
        is_wheels = isinstance(sample, OdometrySample)
        stream = WHEELS if isinstance(sample, OdometrySample) else sample.sensor
        if stamp_ns <= self._guides_ns.get(stream, -math.inf):
            if not is_wheels:
                self.dropped["samples of the IMU that came out of order"] += 1
            return
        if isinstance(sample, OdometrySample) and not poses.is_pose(sample.xyz_quat):
            return
        self._guides_ns[stream] = stamp_ns
        self._came_ns[stream] = self._latest_ns
        self._given_up.discard(stream)
        if is_wheels and self._is_paced_by_wheels:
            self._newest_ns[""] = stamp_ns
            self._queue.append((stamp_ns, "", None))
        elif is_wheels:
            self._wheel_stamps_ns.append(stamp_ns)
            self._heard_ns = stamp_ns if self._heard_ns is None else self._heard_ns

    def _add_measurement(self, event: Measurement) -> None:
        stamp_ns = event.stamp_ns
        stream, what = (event.sensor, "scans") if isinstance(event, Scan) else ("", PAIRS)
        if (wheels_ns := self._guides_ns.get(WHEELS)) is not None:
            self._heard_ns = wheels_ns
            self._lag_ns = max(wheels_ns - stamp_ns, 0)
        last_ns = self._newest_ns.get(stream)
        if last_ns is not None and stamp_ns <= last_ns:
            self.dropped[f"{what} that came out of order"] += 1
            return
        if last_ns is not None:
            self._periods_ns[stream] = min(stamp_ns - last_ns, SILENCE_NS)
        self._newest_ns[stream] = stamp_ns
        self._came_ns[stream] = self._latest_ns = max(self._newest_ns.values())
        if last_ns is None:  # Its clock may be ahead, which does not make the others silent.
            self._came_ns = dict.fromkeys(self._came_ns, self._latest_ns)
        self._given_up.discard(stream)
        if stamp_ns > self._sent_ns or (stream and stamp_ns == self._sent_ns):
            insort(self._queue, (stamp_ns, stream, event), key=lambda each: each[:2])
            return
        self.dropped[f"{what} that came too late for the odometry"] += 1
        if isinstance(event, Scan):
            self._on_late(event)

    def _ready(self, is_patient: bool) -> Iterator[Item]:
        while self._queue and not self._must_wait(is_patient):
            yield from self._release()
        if not self._queue and not is_patient:
            yield from self._bridge_silence()

    def _must_wait(self, is_patient: bool) -> bool:
        stamp_ns, _, event = self._queue[0]
        needed_ns = stamp_ns + self.lookahead_ns
        if isinstance(event, Scan):
            needed_ns += round(1e9 * event.span_s[1])
        behind = [(name, ns) for name, ns in self._guides_ns.items() if ns < needed_ns]
        behind += [(name, ns) for name, ns in self._newest_ns.items() if ns < stamp_ns]
        if self._has_camera and "" not in self._newest_ns:
            behind.append(("", stamp_ns))
        if not (behind := [each for each in behind if each[0] not in self._given_up]):
            return False
        if is_patient:
            return True
        now_ns = max(self._newest_ns.values())
        is_overdue = now_ns - stamp_ns >= PATIENCE_NS + self.lookahead_ns
        if backed_ns := [ns for name, ns in behind if self._is_backed(name)]:
            if stamp_ns - max(backed_ns) > MAX_LEAD_NS:
                what = "scans" if self._queue.pop(0)[1] else PAIRS
                self.dropped[f"{what} that are stamped over a second ahead of the rest"] += 1
            return True
        for name, newest_ns in behind:
            patience_ns = max(PATIENCE_NS, SLOW_PERIODS * self._periods_ns.get(name, 0))
            if now_ns - newest_ns >= patience_ns:
                self._given_up.add(name)
            elif not is_overdue:
                return True
        return False

    def _is_backed(self, stream: str) -> bool:
        """Whether a camera or a laser still sends, on the same clock as a guide that does."""
        live = {name for name, ns in self._came_ns.items() if self._latest_ns - ns < PATIENCE_NS}
        return stream in live & self._newest_ns.keys() and any(
            name in live and abs(ns - self._newest_ns[stream]) < PATIENCE_NS
            for name, ns in self._guides_ns.items()
        )

    def _release(self) -> Iterator[Item]:
        stamp_ns, stream, event = self._queue.pop(0)
        if stamp_ns - self._measured_ns > self._gap_ns and self._may_coast:
            yield from self._coast(stamp_ns - MIN_PERIOD_NS)
        usual_ns = 0.0 if stream else min(self._gap_ns, stamp_ns - self._measured_ns)
        if not stream and self._measured_ns == -math.inf:
            usual_ns = SILENCE_NS
        self._gap_ns = max(PATIENCE_NS, SLOW_PERIODS * usual_ns)
        self._sent_ns = self._measured_ns = stamp_ns
        while self._wheel_stamps_ns and self._wheel_stamps_ns[0] <= stamp_ns:
            self._wheel_stamps_ns.popleft()
        yield event or stamp_ns

    def _bridge_silence(self) -> Iterator[Item]:
        stamps_ns = self._wheel_stamps_ns
        if len(stamps_ns) < 2 or self._heard_ns is None or not self._may_coast:
            return
        if stamps_ns[-1] - self._heard_ns > SILENCE_NS:
            yield from self._coast(
                stamps_ns[-2] - MIN_PERIOD_NS - max(self.lookahead_ns, self._lag_ns)
            )
            return
        until_ns = stamps_ns[-2] - self._lag_ns - PATIENCE_NS // 2
        if until_ns > self._measured_ns + self._gap_ns:
            yield from self._coast(until_ns)

    def _drained(self) -> Iterator[Item]:
        while self._queue:
            yield from self._release()
        if not self._has_camera or any(self._newest_ns):
            yield from self._coast(math.inf)

    def _coast(self, until_ns: float) -> Iterator[Item]:
        while self._wheel_stamps_ns and self._wheel_stamps_ns[0] <= until_ns:
            stamp_ns = self._wheel_stamps_ns.popleft()
            is_last = not self._wheel_stamps_ns and stamp_ns > self._sent_ns
            if stamp_ns >= self._sent_ns + MIN_PERIOD_NS or is_last:
                self._sent_ns = stamp_ns
                yield stamp_ns
