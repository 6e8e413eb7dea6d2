"""Stereo odometry and the front end together, as one process runs them."""

import logging
from collections import Counter
from collections.abc import Callable, Iterator

from catslam_ros.appearance.patch_queue import PatchQueue
from catslam_ros.appearance.vocabulary import Vocabulary
from catslam_ros.config import Config
from catslam_ros.odometry.sources import source_of
from catslam_ros.pipeline.stereo_odometry import StereoOdometry
from catslam_ros.pipeline.word_quantiser import WordQuantiser
from catslam_ros.records.events import Event, PairFrame, Sensors
from catslam_ros.records.stages import DescribedFrame
from catslam_ros.runtime.faults import TRACKING_WARNINGS
from catslam_ros.sensors.input_checks import InputChecks
from catslam_ros.storage.model_file import load_model

log = logging.getLogger(__name__)


class Sensing:
    """The stages before detection: sensor events in, frames with poses and keyframes out."""

    def __init__(
        self,
        config: Config,
        vocabulary: Vocabulary,
        sensors: Sensors,
        dense: bool = False,
        on_event: Callable[[Event], None] = lambda _: None,
    ) -> None:
        """With `dense`, keyframes come with their pairs for dense stereo, unless localising.

        `on_event` sees what the front end is given, which includes our own odometry.
        """
        is_tracked = sensors.stereo and source_of(config).has_own_node
        self._odometry = StereoOdometry(config, sensors.stereo) if is_tracked else None
        self._word_quantiser = WordQuantiser(
            config, vocabulary, sensors, PatchQueue(load_model(config), is_live=False)
        )
        self._word_quantiser.wants_rectified_pairs = dense and not config.localize
        self._on_event = on_event
        self._checks = InputChecks(sensors)
        self._tracking_states: Counter[str] = Counter()

    def add(self, event: Event) -> Iterator[DescribedFrame]:
        self._checks.add(event)
        for given in self._odometry.substitute(event) if self._odometry else [event]:
            self._word_quantiser.synchroniser.add(given)
            self._on_event(given)
        if self._odometry and isinstance(event, PairFrame):
            self._tracking_states[self._odometry.state] += 1
        return self._frames()

    def flush(self) -> Iterator[DescribedFrame]:
        self._word_quantiser.synchroniser.flush()
        return self._frames()

    def log_losses(self) -> None:
        self._checks.log_counts()
        for state, text in TRACKING_WARNINGS.items():
            if count := self._tracking_states[state]:
                fix = "" if state == "bridged" else "; give --odometry to bridge them"
                log.warning("in %d frames, %s%s", count, text, fix)
        dropped = self._word_quantiser.synchroniser.dropped
        if tracking := self._odometry:
            dropped = dropped + tracking.dropped
        for what, count in dropped.items():
            log.warning("dropped %d: %s", count, what)

    def _frames(self) -> Iterator[DescribedFrame]:
        for frame in self._word_quantiser.frames():
            frame.costs.update(self._odometry.costs if self._odometry else {})
            yield frame
