"""The checks that the nodes make of each camera, for a run in one process."""

import logging

from catslam_ros.geometry.depth import DepthCamera
from catslam_ros.records.events import Event, Frame, Sensors, StereoFrame
from catslam_ros.sensors.depth_units import once
from catslam_ros.sensors.image_checks import ImageCheck, SideCheck
from catslam_ros.sensors.masking import named_cameras

log = logging.getLogger(__name__)


class InputChecks:
    """Each fault is logged when it is first met, and counted at the end."""

    def __init__(self, sensors: Sensors) -> None:
        warn = once(log.warning)
        self._stereo = None if isinstance(sensors.stereo, DepthCamera) else sensors.stereo
        self._checks = [(f"of {name}", ImageCheck(warn)) for name in named_cameras(sensors)]
        self._sides = SideCheck(warn)

    def add(self, event: Event) -> None:
        if isinstance(event, Frame):
            lags_ns = event.lags_ns or (0,) * len(event.images)
            for (where, check), image, lag_ns in zip(
                self._checks, event.images, lags_ns, strict=False
            ):
                check.add(event.stamp_ns + lag_ns, image, where)
        elif isinstance(event, StereoFrame) and self._stereo:
            pair = event.left, event.right
            self._sides.add(self._stereo, *pair)
            for (where, check), image in zip(self._checks[-2:], pair, strict=True):
                check.add(event.stamp_ns, image, where)

    def log_counts(self) -> None:
        for where, check in self._checks:
            for fault, count in check.faults.items():
                log.warning("%d of the %d images %s were %s", count, check.images, where, fault)
