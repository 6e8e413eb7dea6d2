"""What the sensors have found out about each other."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass

log = logging.getLogger(__name__)

FAULT_PREFIX = "fault_"
"""Of a fault's key on /diagnostics."""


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

    def update(self, findings: Iterable[Finding]) -> None:
        for finding in findings:
            self.latest[finding.key] = finding
            if finding.fix:
                if finding.key not in self.faults:
                    # Formatted here, since a node logs only one line of each format at a time.
                    text = finding.text
                    log.warning(text)
                self.faults[finding.key] = finding
