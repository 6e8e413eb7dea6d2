"""What the sensors have found out about each other."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

log = logging.getLogger(__name__)

FAULT_PREFIX = "fault_"
"""Of a fault's key on /diagnostics."""
MAX_OF_ONE_KEY = 5
"""Of the faults that readers name, such as one for each gap."""


@dataclass(frozen=True)
class Finding:
    """One measured error of one sensor. It is a fault if it has a `fix`."""

    key: str
    """The sensor and the error, such as `wheels_veer`."""
    measured: str
    """A clause that names the sensor, with the error's size."""
    fix: str = ""

    def named_if(self, is_fault: object) -> "Finding":
        """Without its fix, unless it is a fault."""
        return self if is_fault else Finding(self.key, self.measured)

    @property
    def text(self) -> str:
        return f"{self.measured}; {self.fix}" if self.fix else self.measured


class Findings:
    """The latest finding of each key. A fault is logged once, and stays on record if it ends."""

    def __init__(self) -> None:
        self.latest: dict[str, Finding] = {}
        self.faults: dict[str, Finding] = {}
        """All that there have been, each as it was last measured."""
        self.of_readers: set[str] = set()
        """The keys that `name_fault` gave. A reader sees a whole recording, so its word stands."""

    def update(self, findings: Iterable[Finding]) -> None:
        for finding in findings:
            if any(finding.key in each.of_readers for each in _collecting):
                continue
            if finding.fix and finding.key not in self.faults:
                _log(finding.text)
            for each in self, *_collecting:
                each.latest[finding.key] = finding
                if finding.fix:
                    each.faults[finding.key] = finding


_collecting: list[Findings] = []


@contextmanager
def collected(earlier: Findings | None = None, is_quiet: bool = False) -> Iterator[Findings]:
    """All that any reader or stage of this process finds meanwhile, added to what was `earlier`.

    If it `is_quiet`, the faults are not logged.
    """
    was_quiet = log.disabled
    log.disabled |= is_quiet
    _collecting.append(findings := earlier or Findings())
    try:
        yield findings
    finally:
        _collecting.remove(findings)
        log.disabled = was_quiet


def name_fault(key: str, text: str) -> None:
    """Log a fault of the input that the user must mend. Further texts of one key are numbered."""
    _log(text)
    keys = [key, *(f"{key}_{number + 1}" for number in range(1, MAX_OF_ONE_KEY))]
    for findings in _collecting:
        is_known = any(fault.text == text for fault in findings.faults.values())
        if not is_known and (free := next((it for it in keys if it not in findings.faults), "")):
            keep_fault(free, text)
            findings.of_readers.add(free)


def keep_fault(key: str, text: str) -> None:
    """Give `collected` a fault that has been logged already, as by a node."""
    measured, _, fix = text.partition("; ")
    for findings in _collecting:
        if key not in findings.of_readers:
            findings.latest[key] = findings.faults[key] = Finding(key, measured, fix)


def _log(text: str) -> None:
    # It comes formatted, since a node logs only one line of each format at a time.
    log.warning(text)
