"""From what the sensors give to steps, some of which hold a keyframe."""

import secrets
from collections.abc import Iterator
from dataclasses import replace

from catslam_ros.appearance.features import FeatureExtractor
from catslam_ros.appearance.quantiser import WordQuantiser
from catslam_ros.appearance.vocabulary import Vocabulary
from catslam_ros.arrays import Pose
from catslam_ros.config import Config
from catslam_ros.geometry import poses
from catslam_ros.geometry.clouds import Cloud
from catslam_ros.mapping import dense_stereo
from catslam_ros.mapping.colouring import colour
from catslam_ros.odometry.drift import Drift
from catslam_ros.odometry.gathering import gather, gather_latest
from catslam_ros.odometry.scanline import ScanlineOdometry
from catslam_ros.records import (
    Frame,
    Keyframe,
    Landmarks,
    MotionSource,
    Sensors,
    Serial,
    Step,
    StereoView,
)
from catslam_ros.sensors.intake import Intake, Moment
from catslam_ros.timing import Costs, timed
from catslam_ros.verification.visual import stereo


class FrontEnd:
    """Add events to `intake`, then take `steps`."""

    def __init__(self, config: Config, vocabulary: Vocabulary, sensors: Sensors) -> None:
        self.intake = Intake(sensors, needs_odometry=config.is_metric)
        self.wants_views = False
        """Whether a keyframe with no laser cloud is to come with its pair, for dense stereo."""
        self._sensors = sensors
        self._quantiser = WordQuantiser(config, vocabulary, sensors.rig)
        self._extractor = FeatureExtractor(config.words.features)
        uses_scanline = config.odometry_source == "scanline"
        self._scanline = ScanlineOdometry(sensors.rig[0]) if uses_scanline else None
        self._motion: MotionSource = (
            "metric" if config.is_metric else "scanline" if uses_scanline else "steps"
        )
        self._drift = Drift()
        self._serial = Serial(source=secrets.randbits(62))

    def steps(self) -> Iterator[Step]:
        """One for each frame that is ready."""
        while moment := self.intake.take():
            costs: Costs = {}
            pose, keyframe, view = self._pose(moment, costs), None, None
            stamp_ns, last = moment.frame.stamp_ns, self._serial
            self._serial = Serial(last.source, last.breaks + moment.broken, last.frame + 1)
            if moment.broken or self._motion == "steps" or self._quantiser.is_due(stamp_ns, pose):
                with timed(costs, "words"):
                    keyframe = self._keyframe(moment, pose)
                    view = self._view(moment, keyframe)
            yield Step(stamp_ns, pose, keyframe, costs=costs, serial=self._serial, view=view)

    def _pose(self, moment: Moment, costs: Costs) -> Pose:
        for sample in moment.samples:
            assert sample.step_covariance is not None
            self._drift.add(poses.from_xyz_quat(sample.xyz_quat), sample.step_covariance)
        if moment.odom_from_base is not None:
            return moment.odom_from_base
        if self._scanline is None:
            return poses.from_planar(self._serial.frame, 0, 0)
        with timed(costs, "odometry"):
            return self._scanline.update(moment.frame.images[0])

    def _keyframe(self, moment: Moment, pose: Pose) -> Keyframe:
        keyframe = self._quantiser.describe(moment.frame, pose, self._motion)
        covariance, self._drift = self._drift.at(pose), Drift()
        return replace(
            keyframe,
            motion_covariance=covariance,
            landmarks=self._landmarks(moment, keyframe),
            cloud=self._cloud(moment.frame, pose),
        )

    def _cloud(self, frame: Frame, pose: Pose) -> Cloud | None:
        scans = self.intake.take_scans(frame.stamp_ns)
        if self._motion == "metric":
            cloud = gather(scans, self.intake.track.at, pose)
        else:
            cloud = gather_latest(scans, frame.stamp_ns)
        return colour(cloud, self._sensors.rig, frame.coloured()) if cloud else None

    def _view(self, moment: Moment, keyframe: Keyframe) -> StereoView | None:
        if not self.wants_views or keyframe.cloud or keyframe.motion != "metric":
            return None
        camera, pair = self._sensors.stereo, moment.pair
        if camera is None or pair is None or (then := self.intake.track.at(pair.stamp_ns)) is None:
            return None
        return dense_stereo.reduce(camera, pair, poses.invert(keyframe.odom_from_base) @ then)

    def _landmarks(self, moment: Moment, keyframe: Keyframe) -> Landmarks | None:
        camera, pair = self._sensors.stereo, moment.pair
        if camera is None or pair is None:
            return None
        then: Pose | None = keyframe.odom_from_base
        if pair.stamp_ns != keyframe.stamp_ns:
            then = self.intake.track.at(pair.stamp_ns)
        if then is None:
            return None
        shared = self._sensors.left_is_rig and pair.stamp_ns == keyframe.stamp_ns
        features = keyframe.features if shared else self._extractor.extract([pair.left])
        return stereo.measure(camera, pair, features, poses.invert(keyframe.odom_from_base) @ then)
