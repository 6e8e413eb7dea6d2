"""Which of a bag's IMU topics to use, and their samples. No fault of theirs refuses the bag."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from os.path import commonpath

import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.config import NO_IMU, RosConfig
from catslam_ros.records.findings import name_fault
from catslam_ros.sensors.calibration import Calibration
from catslam_ros.sensors.kinds.imu import IMU
from catslam_ros.sources.bag.survey import BagSurvey, Topic
from catslam_ros.sources.imu_track import NEAR_NS, ImuTrack
from catslam_ros.sources.timing import is_heard_at

GRAVITIES, GRAVITY_TOLERANCE = (9.81, 1.0), 0.2
"""In m/s² and in g. A filter may have taken gravity out of the acceleration."""
MAX_LATENCY_S = 0.5
"""An IMU whose stamps are further than this from the other clocks has a clock of its own."""


@dataclass(frozen=True, eq=False)
class _Candidate:
    """What decides whether an IMU topic is used."""

    topic: Topic
    has_gyro: bool
    has_accel: bool
    has_gravity: bool
    heard: float
    """The share of the frames at which it has samples."""


def choose_imu(
    bag: BagSurvey, ros: RosConfig, pacer: Topic, calibration: Calibration
) -> list[Topic]:
    """None, one, or a gyro's topic and an accelerometer's."""
    if ros.imu == [NO_IMU]:
        return []
    topics = _named(bag, ros) if ros.imu else bag.of_type(*IMU.types)
    faults = {topic: topic.fault or _fault(topic, pacer) for topic in topics}
    candidates = [_candidate(topic, pacer) for topic in topics if not faults[topic]]
    best = candidates
    if not ros.imu:
        gyros = [each for each in candidates if each.has_gyro]
        halves = product(gyros, (each for each in candidates if not each.has_gyro))
        pairs = [[gyro, accel] for gyro, accel in halves if not gyro.has_accel]
        options = [[gyro] for gyro in gyros] + pairs
        best = max(options, key=partial(_merit, pacer, calibration), default=[])
        faults |= {each.topic: "it has no angular velocity; record the gyro" for each in candidates}
    for topic, fault in faults.items():
        if fault and (ros.imu or not best):
            name_fault("imu_unused", f"the IMU {topic.name} is not used: {fault}")
    if not (ros.imu or topics):
        for name in sorted(name for name, kind in bag.storage.empty if kind in IMU.types):
            name_fault(
                "imu_silent", f"the IMU {name} is silent: it has no messages; check its driver"
            )
    return [each.topic for each in best]


def imu_tracks(topic: Topic, pacer: Topic, calibration: Calibration) -> list[ImuTrack]:
    """One for each segment."""
    if lost := topic.count - len(topic.stamps_ns):
        name_fault(
            "imu_samples",
            f"left out {lost} of the {topic.count} samples of the IMU {topic.name}, which are "
            "corrupt, NaN or infinite; check its driver",
        )
    timeline = topic.timeline
    back = sum(np.count_nonzero(np.diff(numbers) < 0) for numbers in timeline.stretches)
    if back and not topic.shuffled:
        name_fault(
            "imu_order",
            f"{back} samples of the IMU {topic.name} are out of order, so they are sorted; "
            "check how its driver stamps them",
        )
    mount = calibration.imu_mount(topic.name, topic.frame)
    whole = ImuTrack(topic.name, mount, timeline.stamps_ns, _values(topic))
    tracks = []
    for segment, numbers in enumerate(timeline.by_segment(pacer.timeline)):
        part = whole.rows(numbers)
        moved = partial(calibration.moved_mount, topic.frame, segment=segment)
        tracks.append(replace(part, moved_mount=moved) if calibration.moves(topic.frame) else part)
    return tracks


def _named(bag: BagSurvey, ros: RosConfig) -> list[Topic]:
    found = {topic.name.strip("/"): topic for topic in bag.of_type(*IMU.types)}
    names = dict.fromkeys(name.strip("/") for name in ros.imu)
    for name in (name for name in names if name not in found):
        fix = f"choose from {', '.join(found)}" if found else "record it, or unset ros.imu"
        name_fault("imu_silent", f"the IMU /{name} is silent: it has no messages; {fix}")
    return [found[name] for name in names if name in found]


def _values(topic: Topic) -> Array:
    return np.reshape(topic.values, (-1, 6))


def _fault(topic: Topic, pacer: Topic) -> str:
    if not _values(topic).any():
        return "it sends only zeros; check its driver"
    is_on_time = abs(topic.latency_s or 0) <= MAX_LATENCY_S
    return "" if is_on_time else topic.clock_fault(pacer, MAX_LATENCY_S)


def _candidate(topic: Topic, pacer: Topic) -> _Candidate:
    turns, forces = np.hsplit(_values(topic), 2)
    force = np.median(np.linalg.norm(forces, axis=1))
    has_gravity = any(abs(force / gravity - 1) < GRAVITY_TOLERANCE for gravity in GRAVITIES)
    heard = is_heard_at(np.sort(topic.timeline.stamps_ns), pacer.timeline.stamps_ns, NEAR_NS).mean()
    return _Candidate(topic, bool(turns.any()), bool(forces.any()), has_gravity, float(heard))


def _merit(pacer: Topic, calibration: Calibration, option: list[_Candidate]) -> tuple[float, ...]:
    """A camera's own IMU shares its clock. A filter may alter what `data_raw` has as measured."""
    topics = [each.topic for each in option]
    gyro = topics[0]
    return (
        round(min(each.heard for each in option), 1),
        option[-1].has_gravity,
        all(calibration.is_placed(topic.frame) for topic in topics),
        not calibration.moves(gyro.frame),
        min(_shared_depth(topic, pacer) for topic in topics),
        len(topics) == 1,
        _shared_depth(gyro, topics[-1]) if len(topics) > 1 else 0,
        "raw" in gyro.name,
        gyro.count,
    )


def _shared_depth(first: Topic, second: Topic) -> int:
    """Of the namespace that two topics have in common."""
    return commonpath([first.name, second.name]).rstrip("/").count("/")
