"""What a node has to say on /diagnostics and /rosout."""

import logging
import re
import threading
import time
from collections import Counter, deque
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from diagnostic_msgs.msg import DiagnosticStatus, KeyValue

from catslam_ros.errors import CatslamError
from catslam_ros.live.backlog import is_behind
from catslam_ros.nodes.base.reader import Batch
from catslam_ros.records.findings import FAULT_PREFIX, Findings

log = logging.getLogger(__name__)

WINDOW_S = 5.0
"""Rates are taken over this long, and a fault stays on show for this long."""
REPEAT_S = 30.0
"""A fault that lasts is logged again this often, with its latest figures."""


class _Fault(NamedTuple):
    """A warning or an error, and when it was last seen and last logged."""

    seen: float
    logged: float
    level: bytes
    text: str
    severity: int
    """In the log."""


class Health:
    """A node's faults, drops and rates. It may be called from any thread."""

    def __init__(self) -> None:
        self._work: deque[tuple[float, float]] = deque(maxlen=2000)
        self._drops: Counter[str] = Counter()
        self._faults: dict[str, _Fault] = {}
        self._shown: dict[str, str] = {}
        self._lasting: list[str] = []
        self._lock = threading.Lock()
        self._numbered = (0, -1)
        self._processed = 0
        self._arrival: float | None = None
        self._backlog = self._shed = 0
        self.expects_backlog = True
        """While starting or in a lossless replay, the log has a backlog only as information."""
        self.has_news = False
        """Whether a fault has appeared since the last status."""

    @property
    def arrival(self) -> float:
        """When the message that the executor is handling arrived, or else now."""
        return self._arrival or time.monotonic()

    def deliver(self, batch: Batch, callback: Callable[[Any], None]) -> None:
        for arrival, message in batch:
            self._arrival = arrival
            callback(message)
        self._arrival = None

    def queued(self, what: str, count: int, oldest_arrived: float, quiet: bool = False) -> None:
        """So many items wait. A status shows the longest queue since the one before."""
        self._backlog = max(self._backlog, count)
        if is_behind(count, oldest_arrived):
            waited_s = time.monotonic() - oldest_arrived
            text = f"a backlog of {count} {what}; the oldest has waited {waited_s:.0f} s"
            self.warn(what, text, quiet=quiet or self.expects_backlog)

    def shed(self) -> None:
        """This node has passed a keyframe on unexamined."""
        self._shed += 1
        text = f"shed {self._shed} so far: late keyframes, which are mapped but can close no loop"
        self.warn("shed", text)

    def worked(self, since: float) -> None:
        """One item, which arrived at `since` on the monotonic clock, is done."""
        now = time.monotonic()
        self._work.append((now, now - since))
        self._processed += 1

    def dropped(self, why: str, count: int = 1, detail: str = "") -> None:
        with self._lock:
            self._drops[why] += count
        self.warn(why, f"dropped {self._drops[why]} so far: {why}" + (detail and f" ({detail})"))

    def report_drops(self, dropped: Counter[str]) -> None:
        """Take over, and clear, what a stage has counted."""
        while dropped:
            self.dropped(*dropped.popitem())

    def count_keyframe(self, source: int, index: int) -> None:
        """Each source numbers its keyframes in order, so a gap is what DDS's queue let go."""
        last_source, last_index = self._numbered
        if source == last_source and index > last_index + 1:
            why = "keyframes lost on their way here, to overload or a long break in the link"
            self.dropped(why, index - last_index - 1)
        self._numbered = source, max(index, last_index) if source == last_source else index

    def show(self, key: str, value: str, is_urgent: bool = True) -> None:
        """Add a value to every status from now on. An urgent one brings the next forward."""
        with self._lock:
            self._shown = self._shown | {key: value}
            self.has_news |= is_urgent

    def show_faults(self, findings: Findings) -> None:
        """Each gets a key, and is a warning for as long as it lasts. `Findings` logs it."""
        if findings.faults or self._lasting:
            named = {FAULT_PREFIX + key: fault.text for key, fault in findings.faults.items()}
            with self._lock:
                self.has_news |= not named.keys() <= self._shown.keys()
                self._shown = self._shown | named
                self._lasting = [each.text for each in findings.latest.values() if each.fix]

    def warn(
        self, subject: str, text: str, cause: BaseException | None = None, quiet: bool = False
    ) -> None:
        """What is `quiet` is usual, as while starting, so the log has it only as information."""
        self._note(subject, logging.INFO if quiet else logging.WARNING, text, cause)

    def clear(self, subject: str) -> None:
        with self._lock:
            self.has_news |= self._faults.pop(subject, None) is not None

    def fail(self, text: str, cause: BaseException | None = None) -> None:
        """The traceback of a `cause` goes to the log, unless it is an error that we expect."""
        self._note(re.sub(r"\b[0-9]+\b", "", text), logging.ERROR, text, cause)

    def _note(self, subject: str, severity: int, text: str, cause: BaseException | None) -> None:
        now = time.monotonic()
        level = DiagnosticStatus.ERROR if severity == logging.ERROR else DiagnosticStatus.WARN
        with self._lock:
            last = self._faults.get(subject)
            is_known = last is not None and last.severity >= severity
            logged = last.logged if last and is_known and now - last.logged < REPEAT_S else now
            self._faults[subject] = _Fault(now, logged, level, text, severity)
            self.has_news |= not is_known
        if logged == now:
            log.log(severity, text, exc_info=None if isinstance(cause, CatslamError) else cause)

    def status(self, name: str, state: str, waiting_for: list[str]) -> DiagnosticStatus:
        oldest = time.monotonic() - WINDOW_S
        latencies = [latency for ended, latency in list(self._work) if ended > oldest]
        with self._lock:
            self._faults = {key: f for key, f in self._faults.items() if f.seen > oldest}
            faults = sorted(self._faults.values(), key=lambda fault: fault.level, reverse=True)
            dropped = self._drops.total()
            self.has_news = False
        backlog = self._backlog
        self._backlog = 0
        values = {
            "state": state,
            "rate_hz": f"{len(latencies) / WINDOW_S:.1f}",
            "latency_ms": f"{1e3 * np.mean(latencies or [0]):.1f}",
            "processed": str(self._processed),
            "backlog": str(backlog),
            "shed": str(self._shed),
            "dropped": str(dropped),
            "waiting_for": ", ".join(waiting_for),
            **self._shown,
        }
        level = DiagnosticStatus.WARN if self._lasting else DiagnosticStatus.OK
        return DiagnosticStatus(
            name=name,
            hardware_id="catslam_ros",
            level=faults[0].level if faults else level,
            message=" | ".join(dict.fromkeys([*(f.text for f in faults), *self._lasting])) or state,
            values=[KeyValue(key=key, value=value) for key, value in values.items()],
        )


class RosLog(logging.Handler):
    """A handler that sends the core's logging to /rosout, and its faults to /diagnostics too."""

    def __init__(self, node: Any) -> None:
        super().__init__()
        self.setFormatter(logging.Formatter())
        self._node = node
        self._logger = node.get_logger()

    def emit(self, record: logging.LogRecord) -> None:
        if self._node.is_interrupted:
            return
        if record.levelno >= logging.WARNING and record.name != log.name:
            # Health logs it in turn, at a limited rate.
            cause = record.exc_info[1] if record.exc_info else None
            if record.levelno == logging.WARNING:
                self._node.health.warn(str(record.msg), record.getMessage(), cause)
            else:
                self._node.health.fail(record.getMessage(), cause)
        # rclpy allows one severity for each line of source that logs.
        elif record.levelno >= logging.ERROR:
            self._logger.error(self.format(record))
        elif record.levelno >= logging.WARNING:
            self._logger.warning(self.format(record))
        else:
            self._logger.info(self.format(record))
