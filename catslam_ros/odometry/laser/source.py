"""Planar odometry from one or more level line scanners, with the wheels as a loose prior."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

from catslam_ros.arrays import Array
from catslam_ros.config import Config
from catslam_ros.geometry.clouds import Scan
from catslam_ros.odometry.protocol import Motion, Odometry
from catslam_ros.records.events import Event, Sensors

State: TypeAlias = Literal["tracking", "bridged", "lost", "carried"]


@dataclass(frozen=True, eq=False)
class LaserMotion(Motion):
    """The motion to one scan's stamp, and what it rests on."""

    state: State
    scan: Scan
    """Deskewed: as if every point had been measured at the stamp."""


class LaserOdometry(Odometry):
    """Scan-to-map matching."""

    is_metric = has_own_node = needs_scans = is_planar = True

    def __init__(self, config: Config, sensors: Sensors | None = None) -> None:
        self._config = config

    def add(
        self, event: Event, guess: Motion | None = None, sweep: Array | None = None
    ) -> LaserMotion | None:
        return None
