"""The first stage: synchronise the sensors, choose keyframes and describe them."""

import secrets
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from catslam_ros.appearance.features import FeatureExtractor
from catslam_ros.appearance.patch_queue import PatchQueue
from catslam_ros.appearance.quantiser import KeyframeMaker
from catslam_ros.appearance.reflections import RimReflections
from catslam_ros.appearance.vocabulary import Vocabulary
from catslam_ros.arrays import Pose
from catslam_ros.config import Config
from catslam_ros.geometry import poses
from catslam_ros.geometry.clouds import Cloud
from catslam_ros.mapping import dense_stereo
from catslam_ros.mapping.colouring import colour
from catslam_ros.odometry.drift import Drift
from catslam_ros.odometry.gathering import gather, gather_latest
from catslam_ros.odometry.sources import source_of
from catslam_ros.records.events import Frame, MaskUpdate, RectifiedPair, Sensors
from catslam_ros.records.keyframes import Keyframe, Landmarks
from catslam_ros.records.stages import DescribedFrame, Serial
from catslam_ros.runtime.faults import optional
from catslam_ros.runtime.timing import Costs, timed
from catslam_ros.sensors.masking import Masking
from catslam_ros.sensors.synchroniser import SynchronisedFrame, Synchroniser
from catslam_ros.verification.visual import stereo
from catslam_ros.verification.visual.mount_check import MountCheck

PARKED_NS = 10**9


class WordQuantiser:
    """The stage that turns sensor events into frames with a pose, some of which are keyframes.

    Add events to `synchroniser`, and then take `frames`.
    """

    def __init__(
        self, config: Config, vocabulary: Vocabulary, sensors: Sensors, patches: PatchQueue
    ) -> None:
        self._source = source_of(config)
        self.synchroniser = Synchroniser(sensors, needs_odometry=self._source.is_metric)
        self.wants_rectified_pairs = False
        """Whether a keyframe with no laser cloud is to come with its pair, for dense stereo."""
        self.is_keyframe_wanted = False
        """Set it to make the next frame a keyframe, even if the robot has not moved."""
        self._rangeless_ns: int | None = None
        """The stamp of the last keyframe, if it had nothing from which to draw the map."""
        self._sensors, self._patches = sensors, patches
        self._quantiser = KeyframeMaker(config, vocabulary, sensors.rig)
        self._extractor = FeatureExtractor(config.words.features)
        self._masking = Masking(config.mask_images, sensors)
        self._vocabulary = vocabulary
        self._reflections = RimReflections(self._extractor, sensors.rig)
        self._odometry = None if self._source.is_metric else self._source(config, sensors)
        """A metric source runs before this stage, and its samples come as events."""
        self._drift, self._unseen_m = Drift(), 0.0
        self._mount_check = MountCheck(sensors.rig)
        self._serial = Serial(source=secrets.randbits(62))

    def frames(self) -> Iterator[DescribedFrame]:
        """One for each frame that is ready."""
        while synchronised := self.synchroniser.take():
            costs: Costs = {}
            mask_updates: tuple[MaskUpdate, ...] = ()
            pose, keyframe, pair = self._pose(synchronised, costs), None, None
            if synchronised.broken:
                self._quantiser.start_session()
            self._unseen_m += synchronised.unseen_m
            stamp_ns, last = synchronised.frame.stamp_ns, self._serial
            self._serial = Serial(last.source, last.breaks + synchronised.broken, last.frame + 1)
            if (
                synchronised.broken
                or synchronised.follows_gap
                or not self._source.measures_motion
                or self._quantiser.is_due(stamp_ns, pose)
                or self._is_owed(synchronised)
            ):
                self.is_keyframe_wanted = False
                self._rangeless_ns = None if self._has_ranges(synchronised) else stamp_ns
                with timed(costs, "words"):
                    mask_updates = self._masking.learn(synchronised)
                    synchronised = self._masking.applied(synchronised)
                    keyframe = self._keyframe(synchronised, pose)
                    pair = self._rectified_pair(synchronised, keyframe)
            frame = DescribedFrame(
                stamp_ns,
                pose,
                keyframe,
                costs=costs,
                serial=self._serial,
                rectified_pair=pair,
                stereo_masks=self._masking.stereo_masks,
                mask_updates=mask_updates,
            )
            self._patches.add(frame, synchronised.frame)
            yield from self._patches.ready()
        yield from self._patches.ready()

    def _is_owed(self, synchronised: SynchronisedFrame) -> bool:
        """A parked robot's first keyframe may precede its first scan, and would leave no map."""
        since_ns, now_ns = self._rangeless_ns, synchronised.frame.stamp_ns
        is_bare = since_ns is not None and now_ns - since_ns > PARKED_NS
        return self.is_keyframe_wanted or (is_bare and self._has_ranges(synchronised))

    def _has_ranges(self, synchronised: SynchronisedFrame) -> bool:
        has_pair = self.wants_rectified_pairs and synchronised.pair is not None
        return has_pair or self.synchroniser.has_scans(synchronised.frame.stamp_ns)

    def _pose(self, synchronised: SynchronisedFrame, costs: Costs) -> Pose:
        for sample in synchronised.samples:
            assert sample.step_covariance is not None
            self._drift.add(poses.from_xyz_quat(sample.xyz_quat), sample.step_covariance)
        if synchronised.odom_from_base is not None:
            return synchronised.odom_from_base
        assert self._odometry
        with timed(costs if self._source.measures_motion else {}, "odometry"):
            motion = self._odometry.add(replace(synchronised.frame, masks=self._masking.rig_masks))
        assert motion
        return motion.odom_from_base

    def _keyframe(self, synchronised: SynchronisedFrame, pose: Pose) -> Keyframe:
        keyframe = self._quantiser.describe(synchronised.frame, pose, self._source.label)
        self._patches.start(keyframe, synchronised.frame)
        reflected = self._reflections.descriptors(synchronised.frame.images, self._masking.rims)
        if len(reflected):
            words = np.union1d(keyframe.words, self._vocabulary.quantise(reflected))
            keyframe = replace(keyframe, words=words)
        covariance, self._drift = self._drift.at(pose), Drift()
        landmarks, cloud = None, None
        self._mount_check.add(keyframe)
        with optional("stereo triangulation"):
            landmarks = self._landmarks(synchronised, keyframe)
        with optional("joining the laser scans"):
            cloud = self._cloud(synchronised.frame, pose)
        unseen_m, self._unseen_m = self._unseen_m, 0.0
        return replace(
            keyframe,
            motion_covariance=covariance,
            landmarks=landmarks,
            cloud=cloud,
            unseen_m=unseen_m,
            follows_gap=synchronised.follows_gap,
        )

    def _cloud(self, frame: Frame, pose: Pose) -> Cloud | None:
        scans = self.synchroniser.take_scans(frame.stamp_ns)
        if self._source.is_metric:
            cloud = gather(scans, self.synchroniser.track.at, pose)
        else:
            cloud = gather_latest(scans, frame.stamp_ns)
        return colour(cloud, frame.mounted(self._sensors.rig), frame.coloured()) if cloud else None

    def _rectified_pair(
        self, synchronised: SynchronisedFrame, keyframe: Keyframe
    ) -> RectifiedPair | None:
        if not self.wants_rectified_pairs or keyframe.cloud or keyframe.motion != "metric":
            return None
        camera, pair = self._sensors.stereo, synchronised.pair
        if (
            camera is None
            or pair is None
            or (then := self.synchroniser.track.at(pair.stamp_ns)) is None
        ):
            return None
        then = pair.carrier_at(then, camera.left)
        return dense_stereo.reduce(camera, pair, poses.invert(keyframe.odom_from_base) @ then)

    def _landmarks(self, synchronised: SynchronisedFrame, keyframe: Keyframe) -> Landmarks | None:
        camera, pair = self._sensors.stereo, synchronised.pair
        if camera is None or pair is None:
            return None
        then: Pose | None = keyframe.odom_from_base
        if pair.stamp_ns != keyframe.stamp_ns:
            then = self.synchroniser.track.at(pair.stamp_ns)
        if then is None:
            return None
        then = pair.carrier_at(then, camera.left)
        shared = self._sensors.left_is_rig and pair.stamp_ns == keyframe.stamp_ns
        features = (
            keyframe.features if shared else self._extractor.extract([pair.left], pair.masks[:1])
        )
        return stereo.measure(camera, pair, features, poses.invert(keyframe.odom_from_base) @ then)
