"""The first stage: synchronise the sensors, choose keyframes and describe them."""

import logging
import secrets
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from catslam_ros.appearance.features import FeatureExtractor
from catslam_ros.appearance.patch_queue import PatchQueue
from catslam_ros.appearance.quantiser import ImageDescriber
from catslam_ros.appearance.repeats import RimReflections
from catslam_ros.appearance.vocabulary import Vocabulary
from catslam_ros.arrays import Pose
from catslam_ros.config import Config
from catslam_ros.geometry import poses
from catslam_ros.mapping import dense_stereo
from catslam_ros.odometry.keyframe_selector import KeyframeSelector
from catslam_ros.odometry.one_camera.witness import CameraWitness
from catslam_ros.odometry.protocol import CovarianceChain
from catslam_ros.odometry.sources import source_of
from catslam_ros.records.events import (
    DepthFrame,
    DepthImage,
    Frame,
    Gravity,
    MaskUpdate,
    PairFrame,
    RectifiedPair,
    Sensors,
)
from catslam_ros.records.findings import Findings
from catslam_ros.records.keyframes import Keyframe, UnaryFactor
from catslam_ros.records.stages import DescribedFrame, Serial
from catslam_ros.runtime.faults import optional
from catslam_ros.runtime.timing import Costs, timed
from catslam_ros.sensors.depth_units import once
from catslam_ros.sensors.kinds.depth_cameras import DEPTH_CAMERA
from catslam_ros.sensors.kinds.gnss import GNSS
from catslam_ros.sensors.kinds.kind import Context
from catslam_ros.sensors.kinds.lasers import LASER
from catslam_ros.sensors.masking import Masking
from catslam_ros.sensors.synchroniser import SynchronisedFrame, Synchroniser
from catslam_ros.verification.visual.mount_check import MountCheck

log = logging.getLogger(__name__)

PARKED_NS = 10**9
DOUBTED_UNIT_WARNING = (
    "the floor seems far below the base, so the depth draws no map until a short drive has checked "
    "its unit; check depth_unit_m, and the camera's height on TF"
)


def _is_doubted(pair: PairFrame) -> bool:
    return isinstance(pair, DepthFrame) and pair.is_unit_doubted


class WordQuantiser:
    """The stage that turns sensor events into frames with a pose, some of which are keyframes.

    Add events to `synchroniser`, and then take `frames`.
    """

    def __init__(
        self,
        config: Config,
        vocabulary: Vocabulary,
        sensors: Sensors,
        patches: PatchQueue,
        is_live: bool = False,
    ) -> None:
        self._source = source_of(config)
        self.synchroniser = Synchroniser(sensors, self._source.is_metric, is_live)
        self.findings = Findings()
        """What the camera has found out about the robot's odometry, and about its own mount."""
        self.wants_rectified_pairs = False
        """Whether a keyframe is to come with its pair, for dense stereo."""
        self.is_keyframe_wanted = False
        """Set it to make the next frame a keyframe, even if the robot has not moved."""
        self._rangeless_ns: int | None = None
        """The stamp of the last keyframe, if it had nothing from which to draw the map."""
        self._undrawn = {camera.name for camera in sensors.depth_cameras}
        """The further depth cameras that no keyframe has had an image of."""
        self._tried_ns = 0
        """When their images were last decoded."""
        self._warn = once(log.warning)
        self._fix_ns: int | None = None
        """The stamp of the last keyframe that had a fix, or that was made for one."""
        self._fix_wait_ns = 2 * PARKED_NS
        """It doubles, so that a parked robot averages its fixes in few keyframes."""
        self._sensors = sensors
        self._patches = patches
        # A depth camera's view is as narrow as any camera's, so a laser's spacing would leave gaps.
        has_camera = bool(sensors.rig or sensors.depth_cameras) or not self._source.needs_scans
        self._selector = KeyframeSelector(config, has_camera, self._source.needs_lidar)
        self.describer = ImageDescriber(config, vocabulary, sensors.rig)
        self._extractor = FeatureExtractor(config.words.features)
        self._masking = Masking(config.mask_images, sensors)
        self._vocabulary = vocabulary
        self._reflections = RimReflections(self._extractor, sensors.rig)
        self._odometry = None if self._source.is_metric else self._source(config, sensors)
        """A metric source runs before this stage, and its samples come as events."""
        self._covariance = CovarianceChain()
        self._unseen_m = 0.0
        self._mount_check = MountCheck(sensors.rig)
        self._gravity: Gravity | None = None
        self._is_checked = False
        self._witness = CameraWitness(config.odometry, self.findings)
        self._serial = Serial(source=secrets.randbits(62))

    def frames(self) -> Iterator[DescribedFrame]:
        """One for each frame that is ready."""
        while synchronised := self.synchroniser.take():
            costs: Costs = {}
            mask_updates: tuple[MaskUpdate, ...] = ()
            keyframe = None
            pairs: list[RectifiedPair] = []
            pose = self._pose(synchronised, costs)
            if synchronised.broken:
                self.describer.start_session()
                self._gravity = None
                self._witness.start_session()
            self._unseen_m += synchronised.unseen_m
            stamp_ns = synchronised.frame.stamp_ns
            last = self._serial
            self._serial = Serial(last.source, last.breaks + synchronised.broken, last.frame + 1)
            if (
                synchronised.broken
                or synchronised.follows_gap
                or not self._source.measures_motion
                or self._selector.is_due(stamp_ns, pose, self.describer.parallax.rad_per_m)
                or self._is_requested(synchronised)
                or self._witness.wants_keyframe(stamp_ns, pose)
            ):
                self.is_keyframe_wanted = False
                self._rangeless_ns = None if self._has_ranges(synchronised) else stamp_ns
                with timed(costs, "words"):
                    mask_updates = self._masking.learn(synchronised)
                    synchronised = self._masking.applied(synchronised)
                    keyframe = self._keyframe(synchronised, pose)
                    if pair := self._rectified_pair(synchronised, keyframe):
                        pairs.append(pair)
                    pairs += self._depth_views(keyframe)
            frame = DescribedFrame(
                stamp_ns,
                pose,
                keyframe,
                costs=costs,
                serial=self._serial,
                rectified_pairs=tuple(pairs),
                stereo_masks=self._masking.stereo_masks,
                mask_updates=mask_updates,
            )
            self._patches.add(frame, synchronised.frame)
            yield from self._patches.ready()
        yield from self._patches.ready()

    def _is_requested(self, synchronised: SynchronisedFrame) -> bool:
        """By a caller, or as a parked robot's first keyframe may precede any scan or fix."""
        since_ns = self._rangeless_ns
        now_ns = synchronised.frame.stamp_ns
        needs_ranges = since_ns is not None and now_ns - since_ns > PARKED_NS
        awaits_fix = self._fix_ns is None or now_ns - self._fix_ns > self._fix_wait_ns
        if awaits_fix and self.synchroniser.holds(GNSS, now_ns):
            self._fix_wait_ns *= 1 if self._fix_ns is None else 2
            self._fix_ns = now_ns
            return True
        if self.is_keyframe_wanted or (needs_ranges and self._has_ranges(synchronised)):
            return True
        if not self._undrawn or abs(now_ns - self._tried_ns) <= PARKED_NS:
            return False
        # Trying them also keeps a fault on show while no keyframes are made.
        return any(it.view() for it in self._depth_images(now_ns) if it.sensor in self._undrawn)

    def _depth_images(self, stamp_ns: int) -> list[DepthImage]:
        """The last of each further depth camera, if the odometry can place it."""
        self._tried_ns = stamp_ns
        if not self.wants_rectified_pairs:
            return []
        images = self.synchroniser.events_of(DEPTH_CAMERA, stamp_ns)
        placed = {it.sensor: it for it in images if self.synchroniser.track.values_at(it.stamp_ns)}
        return [placed[it.name] for it in self._sensors.depth_cameras if it.name in placed]

    def _depth_views(self, keyframe: Keyframe) -> Iterator[RectifiedPair]:
        for image in self._depth_images(keyframe.stamp_ns):
            then = self.synchroniser.track.at(image.stamp_ns)
            if then is not None and (view := image.view()):
                self._undrawn.discard(image.sensor)
                with optional(f"using the depth on {image.sensor}"):
                    keyframe_from_then = poses.invert(keyframe.odom_from_base) @ then
                    yield dense_stereo.reduce_depth(view, keyframe_from_then)

    def _has_ranges(self, synchronised: SynchronisedFrame) -> bool:
        pair = synchronised.pair
        has_pair = self.wants_rectified_pairs and pair is not None and not _is_doubted(pair)
        return has_pair or self.synchroniser.holds(LASER, synchronised.frame.stamp_ns)

    def _pose(self, synchronised: SynchronisedFrame, costs: Costs) -> Pose:
        for sample in synchronised.samples:
            assert sample.step_covariance is not None
            self._covariance.add(sample.xyz_quat, sample.step_covariance)
            self._gravity = sample.gravity
            self._is_checked = sample.is_checked
        if synchronised.odom_from_base is not None:
            return synchronised.odom_from_base
        assert self._odometry
        with timed(costs if self._source.measures_motion else {}, "odometry"):
            motion = self._odometry.add(replace(synchronised.frame, masks=self._masking.rig_masks))
        assert motion
        return motion.odom_from_base

    def _keyframe(self, synchronised: SynchronisedFrame, pose: Pose) -> Keyframe:
        frame = synchronised.frame
        track = self.synchroniser.track
        keyframe = replace(
            self._selector.select(frame.stamp_ns, pose, self._source.label),
            motion_covariance=self._covariance.at(pose),
            unseen_m=self._unseen_m,
            follows_gap=synchronised.follows_gap,
        )
        if self._gravity:
            up = self._gravity.up_in_odom @ pose[:3, :3]
            keyframe = replace(
                keyframe, factors=(UnaryFactor.gravity(up, self._gravity.sigma_rad),)
            )
        self._covariance = CovarianceChain()
        self._unseen_m = 0.0
        if frame.images:
            keyframe = self._described(keyframe, frame)
        keyframe = self._witnessed(keyframe)
        context = Context(self._sensors, frame, synchronised.pair, track, self._extractor)
        for kind, events in self.synchroniser.take_events(frame.stamp_ns):
            assert kind.attach
            with optional(f"using the {kind.name} data"):
                keyframe = kind.attach(keyframe, events, context)
        self._fix_ns = keyframe.stamp_ns if keyframe.gnss else self._fix_ns
        return keyframe

    def _described(self, keyframe: Keyframe, frame: Frame) -> Keyframe:
        keyframe = self.describer.describe(keyframe, frame)
        self._mount_check.add(keyframe)
        if not len(reflected := self._reflections.descriptors(frame.images, self._masking.rims)):
            return keyframe
        words = np.union1d(keyframe.words, self._vocabulary.quantise(reflected))
        return replace(keyframe, words=words)

    def _witnessed(self, keyframe: Keyframe) -> Keyframe:
        if not self._source.is_external or self._is_checked:
            self._witness.start_session()
            return keyframe
        with optional("checking the odometry by the camera"):
            mending = self._witness.add(keyframe, self.describer.matches, self.synchroniser.track)
            return replace(keyframe, mending=mending)
        return keyframe

    def _rectified_pair(
        self, synchronised: SynchronisedFrame, keyframe: Keyframe
    ) -> RectifiedPair | None:
        if not self.wants_rectified_pairs or keyframe.motion != "metric":
            return None
        camera = self._sensors.stereo
        pair = synchronised.pair
        then = self.synchroniser.track.at(pair.stamp_ns) if pair else None
        if camera is None or pair is None or then is None:
            return None
        if _is_doubted(pair):
            self._warn(DOUBTED_UNIT_WARNING)
            return None
        then = pair.carrier_at(then, camera.left)
        return dense_stereo.reduce(camera, pair, poses.invert(keyframe.odom_from_base) @ then)
