"""What a node has to say on /diagnostics."""

import logging
import time
from collections import Counter, deque

import numpy as np
from diagnostic_msgs.msg import DiagnosticStatus, KeyValue

log = logging.getLogger(__name__)

WINDOW_S = 5.0
"""Rates are taken over this long, and a fault stays on show for this long."""


class Health:
    def __init__(self) -> None:
        self._work: deque[tuple[float, float]] = deque(maxlen=2000)
        self._drops: Counter[str] = Counter()
        self._faults: dict[str, tuple[float, bytes, str]] = {}

    def worked(self, since: float) -> None:
        """One item, which arrived at `since` on the monotonic clock, is done."""
        now = time.monotonic()
        self._work.append((now, now - since))

    def dropped(self, why: str, count: int = 1) -> None:
        self._drops[why] += count
        self.warn(why, f"dropped {self._drops[why]} so far: {why}")

    def warn(self, subject: str, text: str) -> None:
        self._note(subject, DiagnosticStatus.WARN, text)

    def fail(self, text: str) -> None:
        self._note(text, DiagnosticStatus.ERROR, text)

    def _note(self, subject: str, level: bytes, text: str) -> None:
        if subject not in self._current():
            log.log(logging.ERROR if level == DiagnosticStatus.ERROR else logging.WARNING, text)
        self._faults[subject] = time.monotonic(), level, text

    def _current(self) -> dict[str, tuple[float, bytes, str]]:
        oldest = time.monotonic() - WINDOW_S
        self._faults = {
            key: fault for key, fault in list(self._faults.items()) if fault[0] > oldest
        }
        return self._faults

    def status(self, name: str, state: str, waiting_for: list[str]) -> DiagnosticStatus:
        oldest = time.monotonic() - WINDOW_S
        latencies = [latency for ended, latency in list(self._work) if ended > oldest]
        faults = sorted(self._current().values(), key=lambda fault: fault[1], reverse=True)
        values = {
            "state": state,
            "rate_hz": f"{len(latencies) / WINDOW_S:.1f}",
            "latency_ms": f"{1e3 * np.mean(latencies or [0]):.1f}",
            "dropped": str(self._drops.total()),
            "waiting_for": ", ".join(waiting_for),
        }
        return DiagnosticStatus(
            name=name,
            hardware_id="catslam_ros",
            level=faults[0][1] if faults else DiagnosticStatus.OK,
            message="; ".join(fault[2] for fault in faults) or state,
            values=[KeyValue(key=key, value=value) for key, value in values.items()],
        )
