"""Laser odometry as a stage."""

from collections import Counter

from catslam_ros.config import Config
from catslam_ros.records.events import Event
from catslam_ros.runtime.timing import Costs


class LaserOdometryStage:
    """The stage that turns scans into odometry, and bridges their gaps with the wheels."""

    def __init__(self, config: Config, is_patient: bool = False) -> None:
        """Unless it `is_patient`, it soon stops waiting for a stream that has fallen silent."""
        self.warning = ""
        """What is wrong with the tracking now, if anything is."""
        self.costs: Costs = {}
        self.dropped: Counter[str] = Counter()

    def substitute(self, event: Event) -> list[Event]:
        """The events for the later stages: our odometry for the wheels', and scans deskewed."""
        return [event]

    def flush(self) -> list[Event]:
        """The same, for all that still waits for another stream."""
        return []

    def log_losses(self) -> None:
        """Sum up a run."""
