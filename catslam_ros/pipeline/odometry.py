"""The odometry stage: wheels, a stereo or depth camera, lasers and an IMU in, one pose out."""

import logging
import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace

from catslam_ros.appearance.static_mask import StaticMask
from catslam_ros.config import Config
from catslam_ros.geometry.clouds import Scan
from catslam_ros.geometry.stereo import StereoCamera
from catslam_ros.odometry.fusion.fusion import Fusion
from catslam_ros.odometry.sources import source_of
from catslam_ros.records.events import Event, OdometrySample, PairFrame
from catslam_ros.records.findings import Findings
from catslam_ros.runtime.timing import Costs, timed
from catslam_ros.sensors.masking import given_left_mask
from catslam_ros.sensors.sequencer import SILENCE_NS, Guide, Item, Measurement, Sequencer

log = logging.getLogger(__name__)

CAMERA_WARNINGS = {
    "lost": "stereo odometry was lost: too few corners can be followed; coasting",
    "bridged": "stereo odometry was lost: too few corners can be followed; {} bridge the gap",
    "unscaled": "the scale is only assumed: no depth is in view, and there are no wheels",
}
LASER_WARNINGS = {
    "bridged": "no scan matches, so {} carry the pose; check that the laser runs, is level "
    "and sees walls",
    "lost": "no scan matches and there are no wheels, so the pose is a guess; check that the laser "
    "is level and sees walls",
    "carried": "the robot was carried: the scans show another place, or the wheels jumped alone",
}
LEVEL_ADVICE, LIDAR_ADVICE = "is level and sees walls", "gives metres and is not covered"
NO_LIDAR_WARNING = (
    "{} is not taken for a 3D lidar: its points are few, flat, or as narrow and near as a depth "
    "camera's; check that it is not covered, and have its driver time each point"
)
LIDAR_WARNING = "the lidar's scene is degenerate in {}, as in a tunnel or an open field, so {}"


class OdometryStage:
    """The stage that puts our own odometry in place of the robot's, and deskews the scans."""

    def __init__(
        self,
        config: Config,
        has_pairs: bool = False,
        has_imu: bool = False,
        is_patient: bool = False,
    ) -> None:
        """Unless it `is_patient`, it soon stops waiting for a stream that has fallen silent."""
        source = source_of(config)
        self._config = config
        self._is_lidar = source.needs_lidar
        self._uses = source.needs_scans, has_pairs and source.has_own_node
        self._fusion = Fusion(config, *self._uses, has_imu)
        self._given: list[Event] = []
        self._sequencer = Sequencer(*self._uses, is_patient, self._given.append, source.needs_lidar)
        self.findings = Findings()
        self.warnings: dict[str, str] = {}
        """What is wrong with the tracking now, by sensor."""
        self.costs: Costs = {}
        """Of the last step."""
        self.dropped = self._fusion.wheels.dropped = self._sequencer.dropped
        """By what they were, and why."""
        self._counts: Counter[tuple[str, str]] = Counter()
        self._sent_ns = self._scan_ns = -math.inf
        self._unused_ns = math.inf
        """The stamp of the first scan that was no lidar's."""

    def use_camera(self, camera: StereoCamera) -> None:
        """Track afresh with this calibration, from the last pose."""
        if not self._uses[1]:
            return
        self._run(self._sequencer.flush() if self._sequencer.holds_pairs else ())
        mask = StaticMask(given_left_mask(self._config.mask_images, camera))
        self._fusion.use_camera(camera, mask)

    def substitute(self, event: Event) -> list[Event]:
        """The events for the later stages. Images pass at once, and may wait there for a pose."""
        if not self._sequencer.takes(event):
            if self._is_lidar and isinstance(event, Scan) and self._scan_ns == -math.inf:
                self._unused_ns = min(self._unused_ns, event.stamp_ns)
                if event.stamp_ns - self._unused_ns > SILENCE_NS:
                    self.warnings["lidar"] = NO_LIDAR_WARNING.format(event.sensor)
            return [event]
        assert isinstance(event, Guide | Measurement)
        self._run(self._sequencer.add(event))
        return [*self._taken(), event] if isinstance(event, PairFrame) else self._taken()

    def hurry(self) -> list[Event]:
        """The same, for what waits only for a stream that is far behind."""
        self._run(self._sequencer.hurry())
        return self._taken()

    def flush(self) -> list[Event]:
        """The same, for all that waits."""
        self._run(self._sequencer.flush())
        return self._taken()

    def log_losses(self) -> None:
        """Sum up a run. A node warns of each loss as it happens."""
        for (sensor, state), count in (+self._counts).items():
            if sensor == "camera":
                fix = "" if state == "bridged" else "; give --odometry to bridge them"
                log.warning("in %d frames, %s%s", count, self._warning(sensor, state), fix)
            elif state != "carried":
                log.warning("at %d scans, %s", count, self._warning(sensor, state))

    def _taken(self) -> list[Event]:
        given = self._given.copy()
        self._given.clear()
        return given

    def _run(self, items: Iterable[Item]) -> None:
        fusion = self._fusion
        for item in items:
            if isinstance(item, Guide):
                fusion.add_guide(item)
            elif item is None:
                log.warning("the stamps jumped back, so tracking starts afresh")
                fusion.restart()
                self._sent_ns = self._scan_ns = -math.inf
            else:
                with timed(self.costs, "odometry"):
                    self._step(item)
                if findings := fusion.take_findings():
                    self.findings.update(findings)
                    self._sequencer.lookahead_ns = fusion.lookahead_ns

    def _step(self, item: Measurement | int) -> None:
        fusion = self._fusion
        if isinstance(item, Scan):
            sample, scan = fusion.add_scan(item)
            self._scan_ns = item.stamp_ns
            self._note("laser", fusion.laser_state)
            self._note("lidar", ", ".join(fusion.unmeasured) or "tracking")
            self._send(sample)
            self._given.append(scan)
            return
        if isinstance(item, int):
            self._send(fusion.coast(item))
            stamp_ns = item
        else:
            stamp_ns = item.stamp_ns
            self._send(fusion.add_pair(item, self._sequencer.has_scan_at(stamp_ns)))
            self._note("camera", fusion.camera_state)
        if stamp_ns - self._scan_ns >= SILENCE_NS:
            self._note("laser", fusion.laser_state, is_counted=False)

    def _send(self, sample: OdometrySample | None) -> None:
        """A second laser's scan of the same stamp gives no sample, unless it shows a break."""
        if sample and sample.stamp_ns <= self._sent_ns:
            is_news = sample.is_unrelated
            sample = replace(sample, stamp_ns=int(self._sent_ns) + 1) if is_news else None
        if sample:
            self._sent_ns = sample.stamp_ns
            self._given.append(sample)

    def _note(self, sensor: str, state: str, is_counted: bool = True) -> None:
        if state == "tracking":
            self.warnings.pop(sensor, None)
        else:
            self.warnings[sensor] = self._warning(sensor, state)
            self._counts[sensor, state] += is_counted

    def _warning(self, sensor: str, state: str) -> str:
        has_wheels = len(self._fusion.wheels.track) > 0
        if sensor == "camera":
            return CAMERA_WARNINGS[state].format("wheels" if has_wheels else "the IMU's samples")
        others = "the wheels" if has_wheels else "the other sensors"
        if sensor == "lidar":
            is_guided = has_wheels or self._uses[1]
            result = (
                f"{others} carry that" if is_guided else "that is a guess; add wheels or stereo"
            )
            return LIDAR_WARNING.format(state, result)
        text = LASER_WARNINGS[state].format(others)
        return text.replace(LEVEL_ADVICE, LIDAR_ADVICE) if self._is_lidar else text
