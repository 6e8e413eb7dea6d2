"""Stereo odometry as a stage."""

from catslam_ros.arrays import Pose
from catslam_ros.config import Config
from catslam_ros.geometry import poses
from catslam_ros.geometry.stereo import StereoCamera
from catslam_ros.odometry.track import OdometryTrack
from catslam_ros.odometry.visual.stereo import StereoOdometry
from catslam_ros.records import OdometrySample, StereoFrame
from catslam_ros.timing import Costs, timed


class Tracking:
    def __init__(
        self, config: Config, camera: StereoCamera, wheels: OdometryTrack, start: Pose | None = None
    ) -> None:
        """`start` is `odom_from_base` at the first pair, if that is not the origin."""
        self._odometry = StereoOdometry(camera, config.seed, wheel_noise=config.odometry)
        self.wheels, self._start = wheels, start
        self.state = "tracking"
        self.costs: Costs = {}
        """Of the last pair."""

    def process(self, pair: StereoFrame) -> OdometrySample:
        with timed(self.costs, "odometry"):
            wheels = self.wheels.at(pair.stamp_ns)
            estimate = self._odometry.update(pair.stamp_ns, pair.left, pair.right, wheels)
        self.state = estimate.state
        pose = estimate.odom_from_base
        pose = pose if self._start is None else self._start @ pose
        xyz_quat = tuple(poses.to_xyz_quat(pose).tolist())
        return OdometrySample(pair.stamp_ns, xyz_quat, estimate.step_covariance)
