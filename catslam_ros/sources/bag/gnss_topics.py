"""Which of a bag's NavSatFix topics to use, and its fixes."""

from dataclasses import replace

import numpy as np

from catslam_ros.config import NO_GNSS, RosConfig
from catslam_ros.errors import CatslamError
from catslam_ros.records.events import GnssFix
from catslam_ros.records.findings import name_fault
from catslam_ros.sensors.calibration import Calibration
from catslam_ros.sensors.kinds.gnss import GNSS, fault_of
from catslam_ros.sources.bag.survey import BagSurvey, Topic

MAX_CLOCK_OFFSET_S = 2.0
"""A receiver may take a second over a fix."""
_ESTIMATES = "filtered", "corrected"
"""In the names of topics that some filter has made from the odometry."""


def choose_gnss(bag: BagSurvey, ros: RosConfig) -> Topic | None:
    """The named one, or else the receiver with the most sound fixes."""
    if ros.gnss == [NO_GNSS]:
        return None
    found = {topic.name.strip("/"): topic for topic in bag.of_type(*GNSS.types)}
    if not ros.gnss:
        own = (t for t in found.values() if not any(word in t.name for word in _ESTIMATES))
        return max(own, key=lambda t: sum(not fault_of(fix) for fix in t.fixes), default=None)
    if (name := ros.gnss[0].strip("/")) not in found:
        fix = f"choose from {', '.join(found)}" if found else "it has none, so unset it"
        raise CatslamError(f"ros.gnss names '{name}', which is not in {bag.path}; {fix}")
    return found[name]


def gnss_fixes(
    topic: Topic, pacer: Topic, calibration: Calibration, ros: RosConfig
) -> list[list[GnssFix]]:
    """For each segment. A receiver's stamps may jump, so the order of the file decides which."""
    stretches = pacer.timeline.stretches
    if fault := topic.clock_fault(pacer, MAX_CLOCK_OFFSET_S):
        name_fault("gnss_fixes", f"dropped all {topic.count} GNSS fixes: {fault}")
        return [[] for _ in stretches]
    mount = calibration.antenna_mount(topic.name, topic.frame, ros.gnss_antenna_m)
    positions = np.array(pacer.positions)
    segments = np.searchsorted([positions[each].min() for each in stretches[1:]], topic.positions)
    fixes: list[list[GnssFix]] = [[] for _ in stretches]
    for segment, fix in zip(segments.tolist(), topic.fixes, strict=True):
        fixes[segment].append(replace(fix, mount=mount))
    return fixes
